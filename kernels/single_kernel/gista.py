"""G-ISTA: Guillot, Rajaratnam, Rolfs, Maleki and Wong (2012).

Proximal gradient descent, with Barzilai–Borwein step lengths and backtracking.
"""

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import constant, gista_point, least_subgradient
from .block import INVERSE, PENALTY, POINT, Block, S, diagonal, fetch, keep, total
from .certificate import Answer, Goal, is_settled, rounding
from .primal import Iterate, certify, evaluate, first_iterate, runs_away
from .watch import is_due, observe, rescheduled, start_watch

_ATTEMPTS = tl.constexpr(rules.GISTA_ATTEMPTS)
_MAX_STEP = tl.constexpr(rules.GISTA_MAX_STEP)


@triton.jit
def gista(
    block: Block, goal: Goal, answer: Answer, n_iter: tl.tensor, patience: tl.tensor
) -> tuple[Answer, tl.tensor]:
    """Iterate until the answer is settled, the method stalls or the iterations are spent."""
    now = first_iterate(block)
    gradient = fetch(block, S) - now.covariance
    subgradient, _ = least_subgradient(now.precision, gradient, fetch(block, PENALTY))
    estimate = tl.sum(subgradient * subgradient) / 2
    length = constant(1, estimate)
    progress, schedule = start_watch(n_iter, estimate)
    improved = True
    stuck = False
    going = True
    while going:
        progress, stalled = observe(progress, estimate, improved, patience)
        leaving = stuck | stalled | (n_iter >= goal.max_iter)
        if leaving | is_due(schedule, estimate, goal, n_iter):
            answer, gap = certify(block, goal, answer, now)
            schedule = rescheduled(schedule, estimate, gap, n_iter)
        going = ~(leaving | is_settled(answer, goal))
        if going:
            keep(block, POINT, now.precision)
            keep(block, INVERSE, now.covariance)
            objective, allowance = now.objective, rounding(diagonal(block, POINT))
            now, step = _line_search(block, now, length, allowance)
            move = now.precision - fetch(block, POINT)
            distance = tl.sum(move * move)
            curvature = tl.sum((fetch(block, INVERSE) - now.covariance) * move)
            secant = tl.minimum(distance / curvature, constant(_MAX_STEP, step))
            length = tl.where(curvature > 0, secant, step)
            # The move over its step length tends to the minimum-norm subgradient.
            estimate = distance / (step * step * 2)
            improved = now.objective < objective - allowance
            stuck = (step == 0) | runs_away(block, now)
            n_iter += 1
    return answer, n_iter


@triton.jit
def _line_search(
    block: Block, now: Iterate, length: tl.tensor, allowance: tl.tensor
) -> tuple[Iterate, tl.tensor]:
    """Step from Θ in POINT and W in INVERSE. The step is zero if no other will do."""
    logdet, step = now.logdet, length * 2
    attempt = 0
    accepted = False
    while ~accepted:
        step = tl.where(attempt < _ATTEMPTS, step / 2, 0.0)
        gradient = fetch(block, S) - fetch(block, INVERSE)
        now = evaluate(
            block, gista_point(fetch(block, POINT), gradient, fetch(block, PENALTY), step)
        )
        # f(Θ + D) ≤ f(Θ) + ⟨S − W, D⟩ + ‖D‖² / 2t, in which S cancels.
        move = now.precision - fetch(block, POINT)
        excess = logdet - now.logdet + total(move * (fetch(block, INVERSE) - move / (step * 2)))
        accepted = (excess <= allowance / 4) | (attempt == _ATTEMPTS)
        attempt += 1
    return now, step
