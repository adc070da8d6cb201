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
from .._kernels.common.dispatch import Kernels, takes_cpu_route, uses_triton
from .._kernels.common.exchange import LARGEST
from .._kernels.operators import build
from .._kernels.plain.reference import wide_dtype
from .dense_adjoint import dense_adjoint, dense_solution
from .engines.native import native_adjoint
from .engines.single_kernel import single_kernel_adjoint
from .engines.sweeps_adjoint import sweeps_adjoint
from .first_use import single_kernel_adjoint_works, sweeps_adjoint_works, sweeps_work
from .forward import solve_lasso
from .routes import SWEEPS, uses_cpp
from .system import Adjoint, System

_EXACT = 1e-16  # The tolerance of a problem that is solved again.


def solve_system(system: System, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return V and the optimum's signs."""
    like = system.precision
    has_own_adjoint = like.is_cpu or uses_triton(Kernels.SWEEPS, like.device)
    if not has_own_adjoint and uses_cpp(settings, like.device):
        solution, sign = solve_system(system.moved(CPU, like.dtype), settings)
        return solution.to(like.device), sign.to(like.device)
    first, *others = adjoints_for(like)
    solution, sign, solved = first(system, settings)
    if not (settings.wait or takes_cpu_route(like.device)):
        return solution, sign
    if not some(left := _unsolved(solved)):
        return solution, sign

    system = system.flat()
    solution, sign = (x.reshape(system.S.shape) for x in (solution, sign))
    for adjoint in [*others, _in_float64]:
        if not some(left):
            break
        answers, signs, solved = adjoint(system.take(left), settings)
        solution = put(solution, np.flatnonzero(left), answers)
        sign = put(sign, np.flatnonzero(left), signs.to(sign.dtype))
        left[left] = _unsolved(solved)
    return solution, sign


def _unsolved(solved: Tensor | np.ndarray) -> np.ndarray:
    return to_host(solved)[0] == 0 if isinstance(solved, Tensor) else ~solved


def adjoints_for(like: Tensor) -> tuple[Adjoint, ...]:
    """Return the adjoints to try, in the type of ``(B, p, p)`` precisions, before float64."""
    if takes_cpu_route(like.device):
        return (native_adjoint if build.is_available() else dense_adjoint,)
    p = like.shape[-1]
    if p <= LARGEST[like.dtype] and single_kernel_adjoint_works(single_kernel_adjoint, like, p):
        return (single_kernel_adjoint,)
    if not (sweeps_work(SWEEPS, like) and sweeps_adjoint_works(sweeps_adjoint, like)):
        return (dense_adjoint,)
    if like.dtype == torch.float64:
        return (sweeps_adjoint,)
    return sweeps_adjoint, dense_adjoint  # A graph that is too dense to sweep needs no wider type.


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
