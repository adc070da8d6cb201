"""The backward pass by Triton's sweeps: settle the weakest edges, and then sweep for V."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.adjoint import MAX_STEPS, NEAR_GAP, RTOL, gradient_rtol
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import every, put, rows_of, some, to_host
from ..._foundations.linalg import diagonal, invert_definite, symmetric_part
from ..._kernels import dispatch, rules
from ..._kernels.reference import outer
from ..dense_adjoint import dense_adjoint
from .sweeps import BUDGET, Run, rule_for

_PATIENCE = 2 * rules.PATIENCE["glasso"]  # Dense algebra is a poorer substitute here.


def sweeps_adjoint(
    precision: Tensor,
    S: Tensor,
    alpha: Tensor,
    upstream: Tensor,
    settings: Settings,
    dual: Tensor,
    gap: Tensor,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return V, the optimum's signs, and the errors of any problems that dense algebra took.

    Those are the ones that are far from their optimum, too dense, or stalled. With ``wait=False``
    all stay here, and one that has not settled is differentiated where the solve left it.
    """
    valid = ~gap.flatten().isnan()
    start = WarmStart(precision, dual if dual.shape == precision.shape else None)
    if not settings.wait:
        state, settled = _settle(S, alpha, start, valid, settings)
        _invert_in_place(state, precision.where(valid[:, None, None], 0), settled, valid)
        return *_sweep(state, upstream, valid, settings)[:2], None

    state, settled = _settle(S, alpha, start, gap.flatten() <= NEAR_GAP, settings)
    solution, sign, error = _sweep(state, upstream, settled, settings)
    left = to_host(valid & ~(settled & (error <= RTOL[S.dtype])))[0] > 0
    if not some(left):
        return solution, sign, None
    del state
    precision, S, alpha, upstream = (rows_of(x, left) for x in (precision, S, alpha, upstream))
    own, signs, errors = dense_adjoint(precision, S, alpha, upstream, settings)
    (index,) = left.nonzero()
    return put(solution, index, own), put(sign, index, signs), errors


def _settle(
    S: Tensor, alpha: Tensor, start: WarmStart, wanted: Tensor, settings: Settings
) -> tuple[Any, Tensor]:
    """Resume the forward sweeps until no edge is in doubt. Say which problems got near enough."""
    run, budget = Run(S, alpha, settings.penalize_diagonal, 1), settings.budget(BUDGET)
    run.kernels.problem.exclude(run.state, ~wanted)
    rule = rule_for(gradient_rtol(settings, S.dtype) ** 2 / 2, S.shape[-1], not settings.wait)
    run.begin(start, rule._replace(settles=True))
    run.sweep(4)  # Fewer are seldom enough.
    _repeat(lambda: run.sweep(2), run.state.running, None if settings.wait else budget // 8, 2)
    return run.state, run.kernels.adjoint.is_settled(run.state, NEAR_GAP, rule.densest)


def _invert_in_place(state: Any, given: Tensor, settled: Tensor, valid: Tensor) -> None:
    """Make W the inverse of Θ, which is the given one where the sweeps have not settled."""
    diagonal(given.div_(outer(state.scale))).add_(~valid[:, None])
    torch.where(settled[:, None, None], state.precision, given, out=state.precision)
    with full_precision(given):
        state.dual.copy_(invert_definite(state.precision)[0])


def _sweep(
    state: Any, upstream: Tensor, wanted: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    """Return V, the signs and the relative errors. A problem that is not wanted gets zeros."""
    kernels, budget = dispatch.sweeps().adjoint, settings.budget(BUDGET)
    support = kernels.support(state) & wanted[:, None, None]
    rhs = symmetric_part(upstream).mul_(outer(state.scale)).masked_fill_(~support, 0)
    size = torch.linalg.vector_norm(rhs, math.inf, (-2, -1), keepdim=True)
    kernels.begin(state, support, rhs.div_(size), size.flatten() > 0)
    limits = gradient_rtol(settings, rhs.dtype), _PATIENCE if settings.wait else budget
    sweep = functools.partial(kernels.sweep, state, rhs, *limits)
    _repeat(sweep, state.running, None if settings.wait else budget, 5)

    own, error = kernels.solution(state)
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    solution = torch.add(own, own.mT, out=rhs).mul_(size / 2).mul_(outer(state.scale))
    sign = state.precision.sign_()
    return solution.masked_fill_(~support, 0), sign.masked_fill_(~support, 0), error


def _repeat(sweep: Callable[[], None], running: Tensor, count: int | None, burst: int) -> None:
    """Queue so many sweeps, or with no count, bursts of them until every problem has stopped."""
    for number in range(1, 1 + (MAX_STEPS if count is None else count)):
        sweep()
        if count is None and number % burst == 0 and every(to_host(running)[0] == 0):
            return
