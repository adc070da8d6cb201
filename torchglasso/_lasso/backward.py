"""Solve the backward pass's system by one adjoint after another, until its error is small.

Every adjoint measures the error of its own answer. What the device's fastest leaves goes to dense
algebra in float64. If that cannot decide the edges, the problem is solved again far more exactly.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.adjoint import NEAR_GAP, warn_if_inexact
from .._core.settings import Settings
from .._foundations.host import CPU, moved, put, some, to_host
from .._foundations.linalg import symmetric_part
from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.plain.reference import wide_dtype
from .dense_adjoint import dense_solution
from .plan import adjoints_for
from .stages import solve_lasso
from .system import System

_EXACT = 1e-16  # The tolerance of a problem that is solved again.


def solve_system(system: System, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return V and the optimum's signs."""
    like = system.precision
    first, *others = adjoints_for(like)
    solution, sign, solved = first(system, settings)
    if not (settings.wait or takes_cpu_route(like.device)):
        return solution, sign
    left = to_host(solved)[0] == 0

    for adjoint in [*others, _in_float64]:
        if not some(left):
            break
        own, signs, solved = adjoint(system.take(left), settings)
        solution = put(solution, np.flatnonzero(left), own)
        sign = put(sign, np.flatnonzero(left), signs.to(sign.dtype))
        left[left] = to_host(solved)[0] == 0
    return solution, sign


def _in_float64(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """The last adjoint, whose answers all stand. It warns of those that are inexact."""
    like = system.precision
    device = like.device if wide_dtype(like) == torch.float64 else CPU
    system = system.moved(device, torch.float64)
    solution, sign, errors, solved = dense_solution(system, settings)
    is_solved, gap = to_host(solved, system.gap.flatten())
    if some(again := (is_solved == 0) & (gap <= NEAR_GAP)):
        found = dense_solution(_solved_again(system.take(again), settings), settings)
        solution, sign, errors = (
            put(old, np.flatnonzero(again), new)
            for old, new in zip((solution, sign, errors), found, strict=False)
        )
    if settings.wait:
        warn_if_inexact(errors, torch.float64)
    solution, sign = (moved(x, like.device, like.dtype) for x in (solution, sign))
    return solution, sign, torch.ones(len(like), dtype=torch.bool, device=CPU)


def _solved_again(system: System, settings: Settings) -> System:
    exact = Settings(
        solver="refit" if settings.solver == "refit" else "auto",
        penalize_diagonal=settings.penalize_diagonal,
        tol=_EXACT,
        init=system.precision,
        on_error="nan",
        progress=False,
    )
    found = solve_lasso(symmetric_part(system.S), system.alpha, exact)[0].precision
    return replace(system, precision=found.where(found == found, system.precision))
