"""Solve the blocks, and keep their non-zeros: lines 11–27 of Algorithm 1.

On a CPU the solver is ``glasso``, whose working sets are the selective updates of Section 4.3.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._core.layout import Layout, batches_of
from .._core.operation import run_quietly
from .._core.route import Route
from .._core.settings import Settings
from .._core.state import State
from .._foundations.errors import UnboundedError
from .._foundations.host import to_device
from .._foundations.linalg import nonzero_entries
from .._lasso import LASSO
from .._lasso.engines.sparse import SparseBlock, embedded
from .columns import Columns
from .earlier import Earlier

_BATCH_ENTRIES = 2**22
# A dense block starts from a precision by inverting it. A larger one is solved sooner than that.
_LARGEST_STARTED = 256


class Part(NamedTuple):
    """Some blocks' share of the answer, on the host."""

    places: np.ndarray  # Row · p + column.
    values: np.ndarray
    linear: float  # tr(SΘ) + ΣΛ∘|Θ|
    gap: float  # Of the blocks, and not per variable.
    n_iter: int
    solver: str
    route: Route
    dual: csr_array | None = None  # (p, p): W without its diagonal, from the sparse engine.


def solve_blocks(
    columns: Columns,
    layouts: list[Layout],
    alpha: float,
    settings: Settings,
    entries: float,
    init: Earlier | None = None,
) -> Iterator[tuple[Part, int]]:
    """Yield the answer of each batch of blocks, and the number of variables in it."""
    settings = replace(settings, on_error="nan", progress=None, device=None, dtype=None)
    for layout in batches_of(layouts, min(entries, _BATCH_ENTRIES)):
        variables, real = layout.variables, layout.real
        S = columns.covariances(*(to_device(x, columns.device) for x in (variables, real)))
        start = init.blocks(layout, S) if init and S.shape[-1] <= _LARGEST_STARTED else None
        result, _ = run_quietly(LASSO, (S, alpha), replace(settings, init=start))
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
            result.route,
        )
        del result
        yield part, int(layout.size.sum())


def sparse_block(
    columns: Columns,
    variables: np.ndarray,
    ends: np.ndarray,
    alpha: float,
    diagonal: np.ndarray,
    dense_fits: bool,
) -> SparseBlock:
    """``ends`` are those of all the links, in this block or not."""
    size = len(variables)
    slots = np.full(columns.p, -1, np.int32)
    slots[variables] = np.arange(size)
    own = slots[ends[:, slots[ends[0]] >= 0]]

    def vectors() -> Tensor:
        return columns.exact_vectors(to_device(variables, columns.device)).cpu()

    def links() -> csr_array:
        upper = csr_array((np.ones(own.shape[1], dtype=bool), tuple(own)), (size, size))
        return upper + upper.T

    scale, degree = diagonal[variables] ** -0.5, 2 * own.shape[1] / size
    return SparseBlock(vectors, True, np.arange(size), scale, alpha, links, degree, dense_fits)


def sparse_part(columns: Columns, variables: np.ndarray, found: State, route: Route) -> Part:
    entries = found.point.precision.tocoo()
    values = torch.from_numpy(entries.data).to(columns.dtype).numpy()
    places = variables[entries.row] * columns.p + variables[entries.col]
    numbers = found.linear[0], found.gap[0] * len(variables), int(found.n_iter[0])
    dual = embedded(found.point.dual, variables, columns.p)
    return Part(places, values, *numbers, "glasso", route, dual)


def solve_isolated(columns: Columns, isolated: np.ndarray, diagonal: np.ndarray) -> Part:
    """Return Θᵢᵢ = 1 / (Sᵢᵢ + Λᵢᵢ) for the variables that are in no block."""
    count = len(isolated)
    values = torch.from_numpy(1 / diagonal[isolated]).to(columns.dtype).numpy()
    gap = count * (4 * torch.finfo(columns.dtype).eps) ** 2  # From rounding 1 / x.
    return Part(isolated * (columns.p + 1), values, count, gap, 0, "sting", Route())
