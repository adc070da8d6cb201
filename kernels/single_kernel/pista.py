"""pISTA: Shalom, Treister and Yavneh (2022), Algorithm 4.1. Equation numbers are theirs."""

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import constant, least_subgradient, pista_point
from .block import (
    INVERSE,
    PENALTY,
    POINT,
    Block,
    S,
    diagonal,
    diagonal_product,
    fetch,
    infinity_norm,
    invert,
    keep,
    sandwich,
    symmetric_part,
)
from .certificate import Answer, Goal, is_settled, rounding
from .primal import Iterate, certify, evaluate, first_iterate, runs_away
from .watch import is_due, observe, rescheduled, start_watch

_DIRECTION = INVERSE  # Θ is in POINT during a step, and W is not needed.
_HALVINGS = tl.constexpr(rules.PISTA_HALVINGS)
_ATTEMPTS = tl.constexpr(rules.PISTA_HALVINGS + rules.PISTA_SAFE_HALVINGS)


@triton.jit
def pista(
    block: Block, goal: Goal, answer: Answer, n_iter: tl.tensor, patience: tl.tensor
) -> tuple[Answer, tl.tensor]:
    """Iterate until the answer is settled, the method stalls or the iterations are spent."""
    now = first_iterate(block)
    progress, schedule = start_watch(n_iter, now.precision)
    improved = True
    stuck = False
    going = True
    while going:
        # The free set (4.1)–(4.2) and sign guess (4.16), as sign = G∘M, and R = (g + Λ∘G)∘M.
        gradient = fetch(block, S) - now.covariance
        subgradient, sign = least_subgradient(now.precision, gradient, fetch(block, PENALTY))
        # ΘRΘ is the first two terms of B in (4.15), and ⟨R, ΘRΘ⟩ is the certificate's δ².
        keep(block, POINT, now.precision)
        direction = symmetric_part(sandwich(block, POINT, subgradient))
        keep(block, _DIRECTION, direction)
        estimate = tl.sum(subgradient * direction) / 2

        progress, stalled = observe(progress, estimate, improved, patience)
        leaving = stuck | stalled | (n_iter >= goal.max_iter)
        if leaving | is_due(schedule, estimate, goal, n_iter):
            answer, gap = certify(block, goal, answer, now)
            schedule = rescheduled(schedule, estimate, gap, n_iter)
        going = ~(leaving | is_settled(answer, goal))
        if going:
            now, improved, stuck = _line_search(block, now, sign)
            n_iter += 1
    return answer, n_iter


@triton.jit
def _line_search(
    block: Block, now: Iterate, sign: tl.tensor
) -> tuple[Iterate, tl.tensor, tl.tensor]:
    """Return the next iterate, whether it gained more than rounding could, and whether to stop."""
    objective = now.objective
    allowance = rounding(diagonal(block, POINT))
    step = constant(2, sign)
    attempt = 0
    accepted = False
    while ~accepted:
        step = tl.where(attempt < _ATTEMPTS, step / 2, 0.0)
        if attempt == _HALVINGS:
            step = _safe_step(block)
        precision, direction = fetch(block, POINT), fetch(block, _DIRECTION)
        # C (4.14), the last term of B (4.15), and Θ + M∘D with D from (4.13).
        coupling = diagonal_product(block, POINT)
        coupling += tl.where(block.on_diagonal, 0.0, precision * precision)
        threshold = coupling * (step * fetch(block, PENALTY))
        now = evaluate(block, pista_point(precision, direction, sign, threshold, step))
        # (4.17) and (4.18), as far as rounding lets objectives be compared.
        accepted = (now.objective < objective + allowance / 4) | (attempt == _ATTEMPTS)
        attempt += 1
    return now, now.objective < objective - allowance, (step == 0) | runs_away(block, now)


@triton.jit
def _safe_step(block: Block) -> tl.tensor:
    """Section 6: a step of at most (0.9 / cond Θ)². The ∞-norms bound cond Θ from above."""
    covariance, _, _ = invert(block, fetch(block, POINT))
    root = 0.9 / (infinity_norm(fetch(block, POINT)) * infinity_norm(covariance))
    return root * root
