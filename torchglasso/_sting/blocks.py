"""Solve the blocks, and keep their non-zeros: lines 11–27 of Algorithm 1.

On a CPU the solver is ``glasso``, whose working sets are the selective updates of Section 4.3.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._foundations.errors import UnboundedError
from .._foundations.host import to_device
from .._foundations.linalg import nonzero_entries
from .._problem.layout import Layout, batches_of
from .._problem.settings import Settings
from .._solve import run_quietly
from .columns import Columns

_BATCH_ENTRIES = 2**22


class Part(NamedTuple):
    """Some blocks' share of the answer, on the host."""

    places: np.ndarray  # Row · p + column.
    values: np.ndarray
    linear: float  # tr(SΘ) + ΣΛ∘|Θ|
    gap: float  # Of the blocks, and not per variable.
    n_iter: int
    solver: str


def solve_blocks(
    columns: Columns, layouts: list[Layout], alpha: float, settings: Settings, entries: float
) -> Iterator[tuple[Part, int]]:
    """Yield the answer of each batch of blocks, and the number of variables in it."""
    settings = replace(settings, on_error="nan", progress=None, device=None, dtype=None)
    for layout in batches_of(layouts, min(entries, _BATCH_ENTRIES)):
        variables, real = layout.variables, layout.real
        S = columns.covariances(*(to_device(x, columns.device) for x in (variables, real)))
        result, _ = run_quietly(S, alpha, settings)
        del S
        gaps, linear = (x.cpu().double().numpy() for x in (result.gap, result._linear))
        if np.isnan(gaps).any():
            first = int(np.isnan(gaps).argmax())
            raise UnboundedError(
                f"The problem has no solution: S is singular (in {columns.dtype}) on the block of "
                f"{layout.size[first]} variables that has "
                f"{columns.labels.variable(variables[first, 0])}. A larger alpha helps."
            )
        (block, row, column), values = nonzero_entries(result.precision)
        kept = real[block, row]
        places = variables[block, row] * columns.p + variables[block, column]
        part = Part(
            places[kept],
            values[kept],
            linear.sum() - (~real).sum(),  # Padding adds 1 a variable.
            gaps.sum() * variables.shape[1],
            int(result.n_iter.max()),
            result.solver,
        )
        del result
        yield part, int(layout.size.sum())


def solve_isolated(columns: Columns, isolated: np.ndarray, diagonal: np.ndarray) -> Part:
    """Return Θᵢᵢ = 1 / (Sᵢᵢ + Λᵢᵢ) for the variables that are in no block."""
    count = len(isolated)
    values = torch.from_numpy(1 / diagonal[isolated]).to(columns.dtype).numpy()
    gap = count * (4 * torch.finfo(columns.dtype).eps) ** 2  # From rounding 1 / x.
    return Part(isolated * (columns.p + 1), values, count, gap, 0, "sting")
