"""The backward pass by Triton's sweeps: settle the weakest edges, and then sweep for V."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.adjoint import MAX_STEPS, NEAR_GAP, RTOL, aim_for, gradient_rtol
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import every, to_host
from ..._foundations.linalg import diagonal, invert_definite, symmetric_part
from ..._kernels.common import dispatch, rules
from ..._kernels.plain.reference import outer
from ..system import System
from .sweeps import BUDGET, Run, rule_for

_PATIENCE = 2 * rules.PATIENCE["glasso"]  # Dense algebra is a poorer substitute here.


def sweeps_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """It leaves the problems that are far from their optimum, too dense, or stalled.

    With ``wait=False`` it keeps them all, and differentiates one that has not settled where the
    solve left it. It then measures nothing, as nothing could be done about it.
    """
    system = system.flat()
    gap = system.gap.flatten()
    valid = ~gap.isnan()
    if not settings.wait:
        state, densest = _settle(system, valid, settings)
        error, _ = dispatch.sweeps().adjoint.settling(state, densest)
        given = system.precision.where(valid[:, None, None], 0)
        _invert_in_place(state, given, valid & (error.square() / 2 <= NEAR_GAP), valid)
        return *_sweep(state, system.upstream, valid, settings)[:2], valid

    state, densest = _settle(system, gap <= NEAR_GAP, settings)
    error, growth = dispatch.sweeps().adjoint.settling(state, densest)
    accepted = rules.ACCEPTED * aim_for(RTOL[system.S.dtype], growth)
    settled = (gap <= NEAR_GAP) & (error <= accepted)
    solution, sign, error = _sweep(state, system.upstream, settled, settings)
    return solution, sign, ~valid | (settled & (error <= accepted))


def _settle(system: System, wanted: Tensor, settings: Settings) -> tuple[Any, float]:
    """Resume the forward sweeps until no edge is in doubt. Return too the most degree allowed."""
    S = system.S
    run, budget = Run(S, system.alpha, settings.penalize_diagonal, 1), settings.budget(BUDGET)
    run.kernels.problem.exclude(run.state, ~wanted)
    rule = rule_for(gradient_rtol(settings, S.dtype) ** 2 / 2, S.shape[-1], not settings.wait)
    run.begin(WarmStart(system.precision, system.dual), rule._replace(settles=True))
    run.sweep(4)  # Fewer are seldom enough.
    _repeat(lambda: run.sweep(2), run.state.running, None if settings.wait else budget // 8, 2)
    return run.state, rule.densest


def _invert_in_place(state: Any, given: Tensor, settled: Tensor, valid: Tensor) -> None:
    """Make W the inverse of Θ, which is the given one where the sweeps have not settled."""
    diagonal(given.div_(outer(state.scale))).add_(~valid[:, None])
    torch.where(settled[:, None, None], state.precision, given, out=state.precision)
    with full_precision(given):
        state.dual.copy_(invert_definite(state.precision)[0])


def _sweep(
    state: Any, upstream: Tensor, wanted: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Any]:
    """Return V, the signs and, if it may wait, the errors. An unwanted problem gets zeros."""
    kernels, budget = dispatch.sweeps().adjoint, settings.budget(BUDGET)
    support = kernels.support(state) & wanted[:, None, None]
    rhs = symmetric_part(upstream).mul_(outer(state.scale)).masked_fill_(~support, 0)
    size = torch.linalg.vector_norm(rhs, math.inf, (-2, -1), keepdim=True)
    kernels.begin(state, support, rhs.div_(size), size.flatten() > 0)
    limits = gradient_rtol(settings, rhs.dtype), _PATIENCE if settings.wait else budget
    sweep = functools.partial(kernels.sweep, state, rhs, *limits)
    _repeat(sweep, state.running, None if settings.wait else budget, 5)

    solution, error = kernels.solution(state), None
    if settings.wait:
        has_rhs = (size > 0) & (size < math.inf)
        with full_precision(rhs):
            error = kernels.error_of(state, solution, rhs).where(has_rhs.flatten(), 0)
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    solution.mul_(size).mul_(outer(state.scale))
    sign = state.precision.sign_()
    return solution.masked_fill_(~support, 0), sign.masked_fill_(~support, 0), error


def _repeat(sweep: Callable[[], None], running: Tensor, count: int | None, burst: int) -> None:
    """Queue so many sweeps, or with no count, bursts of them until every problem has stopped."""
    for number in range(1, 1 + (MAX_STEPS if count is None else count)):
        sweep()
        if count is None and number % burst == 0 and every(to_host(running)[0] == 0):
            return
