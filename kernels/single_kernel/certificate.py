"""Bounds on F(Θ) − optimum, and the best answer so far.

The package's ``certificate.py`` has the theory, and ``Answers.record`` the rule for keeping an
answer. Both must change together with this.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import INF, epsilon, gap_from_delta, sign_of
from .block import (
    PENALTY,
    POINT,
    PRECISION,
    Block,
    S,
    add_to_diagonal,
    diagonal,
    fetch,
    keep,
    largest,
    product,
    total,
)

_ROUNDING = tl.constexpr(rules.ROUNDING)
_UNBOUNDED = tl.constexpr(rules.UNBOUNDED)


class Answer(NamedTuple):
    """The numbers of the best precision so far, which itself is in the slot PRECISION."""

    linear: tl.tensor  # tr(SΘ) + ΣΛ∘|Θ|
    objective: tl.tensor
    gap: tl.tensor  # Of the whole matrix; inf where there is no bound.
    unbounded: tl.tensor


class Goal(NamedTuple):
    gap: tl.tensor
    max_iter: tl.tensor


@triton.jit
def is_settled(answer: Answer, goal: Goal) -> tl.tensor:
    return (answer.gap <= goal.gap) | answer.unbounded


@triton.jit
def linear_terms(block: Block, precision: tl.tensor) -> tl.tensor:
    """Return tr(SΘ) + ΣΛ∘|Θ|."""
    return total(fetch(block, S) * precision + fetch(block, PENALTY) * tl.abs(precision))


@triton.jit
def rounding(own_diagonal: tl.tensor) -> tl.tensor:
    """Return the allowance for rounding in δ, and in an objective, from Θ's diagonal."""
    return (tl.sum(own_diagonal) * epsilon(own_diagonal.dtype) * _ROUNDING).to(tl.float64)


@triton.jit
def is_unbounded(block: Block, entries: tl.tensor, linear: tl.tensor) -> tl.tensor:
    """Say whether a positive definite Θ shows that the problem has no solution.

    Its largest entry is on the diagonal, so ``entries`` may be that or all of Θ.
    """
    return linear <= largest(entries) * block.p * epsilon(entries.dtype) * _UNBOUNDED


@triton.jit
def _gap_from_residual(block: Block, own: tl.tensor, offset: tl.tensor) -> tl.tensor:
    """Return the bound from δ² = tr((ΘW′ − I)²) for W′ = S + U, or inf if δ ≥ 1."""
    precision = fetch(block, POINT)
    slack = total((fetch(block, PENALTY) * sign_of(precision) - offset) * precision)
    residual = add_to_diagonal(block, product(block, POINT, fetch(block, S) + offset), -1.0)
    # E's entries can be far larger than δ. Each is out by about eps·Θᵢᵢ, and the sum cancels.
    lost = largest(own) * tl.sqrt(tl.sum(residual * residual)) * epsilon(own.dtype) * _ROUNDING
    delta = tl.sqrt(tl.abs(total(residual * tl.trans(residual))) + lost) + rounding(own)
    return tl.where(slack < INF, gap_from_delta(delta) + slack, INF)


@triton.jit
def submit(
    block: Block,
    goal: Goal,
    answer: Answer,
    precision: tl.tensor,
    logdet: tl.tensor,
    offset: tl.tensor,
    logdet_dual: tl.tensor,
) -> tuple[Answer, tl.tensor]:
    """Certify Θ by W′ = S + U, and keep it if it is the best so far. Return its gap too.

    Either may be indefinite, with a log-determinant of −inf. W′'s may also be −inf for unknown.
    Θ is left in the slot POINT.
    """
    keep(block, POINT, precision)
    own = diagonal(block, POINT)
    allowance = rounding(own)
    linear = linear_terms(block, precision)
    objective = linear - logdet
    valid = tl.abs(objective) < INF
    # W′ may be far worse conditioned than Θ, but only by as much as the gap itself is large.
    gap = tl.maximum(objective - logdet_dual - block.p, 0.0) * 1.01 + allowance
    gap = tl.where(valid, tl.minimum(gap, _gap_from_residual(block, own, offset)), INF)

    passes = gap <= goal.gap
    unbounded = valid & is_unbounded(block, own, linear) & ~passes
    # Compare objectives, or gaps where rounding hides which objective is lower.
    gain = answer.objective - objective
    tied = tl.abs(gain) <= allowance * 2
    if (tl.where(tied, gap <= answer.gap, gain > 0) & valid) | passes | unbounded:
        keep(block, PRECISION, fetch(block, POINT))
        answer = Answer(linear, objective, gap, unbounded)
    else:
        # The bound for a precision also holds for a better one.
        least = tl.where(tied, answer.gap, tl.minimum(answer.gap, gap))
        answer = Answer(answer.linear, answer.objective, least, answer.unbounded)
    return answer, gap
