"""Put the blocks' non-zeros together, and warn if their gap is above the tolerance."""

import functools
import operator
from typing import Any

import numpy as np
import torch

from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.host import to_device
from .._problem.settings import Settings
from .._problem.sparse_result import SparseResult
from .._solve import chain_for, joined_names, remedy_for
from .blocks import Part, solve_isolated
from .columns import Columns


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
    places, values, linear, gaps, n_iters, solvers, duals = zip(
        solve_isolated(columns, isolated, diagonal), *parts, strict=True
    )
    flat = np.concatenate(places)
    order = np.argsort(flat, kind="stable")
    gap, n_iter, tol = sum(gaps) / p, max(n_iters), settings.tolerance(columns.dtype)
    if not gap <= tol:
        spent = n_iter >= settings.budget(chain_for(settings.solver, device)[0].default_max_iter)
        remedy = "Raise max_iter." if spent else remedy_for(columns.dtype)
        warn(
            f"The solve did not reach tol={tol:g}: the gap is {gap:.2e} after {n_iter} "
            f"iterations. The precision is still positive definite. {remedy}",
            ConvergenceWarning,
        )
    known = [dual for dual in duals if dual is not None]
    return SparseResult(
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
        **fields,
    )
