"""Put the blocks' non-zeros together, and warn if their gap is above the tolerance."""

import functools
import operator
from typing import Any

import numpy as np
import torch

from .._core.route import joined_names, joined_routes
from .._core.settings import Settings
from .._core.shortfall import shortfall, warn_if_short
from .._foundations.errors import Labels
from .._foundations.host import to_device
from .blocks import Part, solve_isolated
from .columns import Columns
from .result import SparseResult


def assemble(
    columns: Columns,
    parts: list[Part],
    blocks: np.ndarray,
    diagonal: np.ndarray,
    settings: Settings,
    **fields: Any,
) -> SparseResult:
    """``diagonal`` is Sᵢᵢ + Λᵢᵢ, and the ``fields`` are the result's that describe the screen."""
    p, device = columns.p, columns.device
    isolated = np.flatnonzero(np.bincount(blocks)[blocks] == 1)
    places, values, linear, gaps, n_iters, solvers, routes, duals = zip(
        solve_isolated(columns, isolated, diagonal), *parts, strict=True
    )
    flat = np.concatenate(places)
    order = np.argsort(flat, kind="stable")
    gap, n_iter, tol = sum(gaps) / p, max(n_iters), settings.tolerance(columns.dtype)
    numbers = np.array([gap]), np.array([gap <= tol]), np.array([n_iter])

    def growth(_: int) -> float:
        (on_diagonal,) = np.nonzero(flat % (p + 1) == 0)
        return float(np.concatenate(values)[on_diagonal] @ diagonal[flat[on_diagonal] // p]) / p

    known = [dual for dual in duals if dual is not None]
    result = SparseResult(
        precision=torch.sparse_coo_tensor(
            to_device(np.stack(np.divmod(flat[order], p)), device),
            to_device(np.concatenate(values)[order], device),
            (p, p),
            device=device,
            is_coalesced=True,
            check_invariants=False,
        ),
        gap=torch.tensor(gap, dtype=columns.dtype, device=device),
        converged=torch.tensor(bool(gap <= tol), device=device),
        n_iter=torch.tensor(n_iter, device=device),
        solver=joined_names(solvers),
        names=columns.labels.names,
        _linear=torch.tensor(sum(linear), dtype=columns.wide, device=device),
        blocks=to_device(blocks, device),
        _sparse_dual=functools.reduce(operator.add, known) if known else None,
        route=joined_routes((route, None) for route in routes),
        **fields,
    )
    warn_if_short(shortfall(Labels(()), settings, result, *numbers, settings.budget(), growth))
    return result
