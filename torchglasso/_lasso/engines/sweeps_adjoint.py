"""The backward pass by Triton's sweeps: settle the weakest edges, and then sweep for V."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.adjoint import MAX_STEPS, NEAR_GAP, RTOL
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import every, put, rows_of, some, to_host
from ..._foundations.linalg import diagonal, invert_definite, symmetric_part
from ..._kernels import rules
from ..._kernels.reference import outer
from ..dense_adjoint import dense_adjoint
from .sweeps import BUDGET, Run, rule_for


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
    p, wait, budget = S.shape[-1], settings.wait, settings.budget(BUDGET)
    # A gap of tol leaves Θ right to about √tol. The gradient is taken a hundred times further.
    rtol = RTOL[S.dtype]
    if S.dtype == torch.float64:
        rtol = min(max(math.sqrt(settings.tolerance(S.dtype)) / 100, 1e-10), rtol)
    valid = ~gap.flatten().isnan()
    run = Run(S, alpha, settings.penalize_diagonal, 1)
    state, kernels = run.state, run.kernels.adjoint
    run.kernels.problem.exclude(state, ~(gap.flatten() <= NEAR_GAP) if wait else ~valid)
    rule = rule_for(rtol**2 / 2, p, not wait)._replace(settles=True)
    run.begin(WarmStart(precision, dual if dual.shape == precision.shape else None), rule)
    run.sweep(min(budget, 4))  # Fewer are seldom enough.
    _repeat(lambda: run.sweep(2), state.running, None if wait else budget // 8, 2)

    units, settled = outer(state.scale), kernels.is_settled(state, NEAR_GAP, rule.densest)
    if not wait:
        given = (precision / units).where(valid[:, None, None], 0)
        diagonal(given).add_(~valid[:, None])
        torch.where(settled[:, None, None], state.precision, given, out=state.precision)
        with full_precision(S):
            state.dual.copy_(invert_definite(state.precision)[0])
    wanted = settled if wait else valid
    support = kernels.support(state) & wanted[:, None, None]
    rhs = symmetric_part(upstream).mul_(units).masked_fill_(~support, 0)
    del units
    size = torch.linalg.vector_norm(rhs, math.inf, (-2, -1), keepdim=True)
    kernels.begin(state, support, rhs.div_(size), size.flatten() > 0)
    patience = 2 * rules.PATIENCE["glasso"] if wait else budget
    _repeat(
        lambda: kernels.sweep(state, rhs, rtol, patience),
        state.running,
        None if wait else budget,
        5,
    )

    own, error = kernels.solution(state)
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    solution = torch.add(own, own.mT, out=rhs).mul_(size / 2).mul_(outer(state.scale))
    solution.masked_fill_(~support, 0)
    sign = state.precision.sign_().masked_fill_(~support, 0)
    if not wait:
        return solution, sign, None
    left = to_host(valid & ~(settled & (error <= RTOL[S.dtype])))[0] > 0
    if not some(left):
        return solution, sign, None
    del run, state, own
    rest = (rows_of(x, left) for x in (precision, S, alpha, upstream))
    *found, errors = dense_adjoint(*rest, settings)
    index = left.nonzero()[0]
    return put(solution, index, found[0]), put(sign, index, found[1]), errors


def _repeat(sweep: Callable[[], None], running: Tensor, count: int | None, burst: int) -> None:
    """Queue so many sweeps, or with no count, bursts of them until every problem has stopped."""
    for number in range(1, 1 + (MAX_STEPS if count is None else count)):
        sweep()
        if count is None and number % burst == 0 and every(to_host(running)[0] == 0):
            return
