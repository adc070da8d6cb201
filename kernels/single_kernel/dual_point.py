"""Find a point of the dual, |U| ≤ Λ with S + U positive definite, near the best precision."""

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import INF, clip, constant, epsilon, pin_and_clip
from .block import (
    INVERSE,
    OFFSET,
    PENALTY,
    PRECISION,
    Block,
    S,
    fetch,
    invert,
    keep,
    largest,
    somewhere,
)
from .certificate import Answer, Goal, submit

_SINGULAR = tl.constexpr(rules.SINGULAR)
# The guesses at U. Each takes S towards a target: the earlier dual point, the precision's inverse,
# or the identity. Clipping gets closer to the target. Shrinking stays positive definite, if S is
# semidefinite and Λ has no zeros.
_CLIP_TO_EARLIER, _CLIP_TO_INVERSE, _SHRINK_TO_INVERSE, _SHRINK_TO_IDENTITY, _CLIP_TO_IDENTITY = (
    map(tl.constexpr, range(5))
)
_GOOD_GAP = tl.constexpr(0.125)  # A guess that proves this much leaves little for others to gain.


@triton.jit
def certify_start(block: Block, goal: Goal, answer: Answer) -> Answer:
    """Certify the best precision by the best of a few guesses, and leave that in OFFSET."""
    earlier = fetch(block, OFFSET)
    guess = tl.where(somewhere(earlier != earlier), _CLIP_TO_INVERSE, _CLIP_TO_EARLIER)
    if answer.objective == block.p:  # The cold start, which is its own inverse.
        guess = tl.where(guess == _CLIP_TO_EARLIER, guess, _SHRINK_TO_IDENTITY)
        keep(block, INVERSE, fetch(block, PRECISION))
    else:
        keep(block, INVERSE, invert(block, fetch(block, PRECISION))[0])

    best = constant(-INF, answer.objective)
    while tl.condition(
        (guess <= _CLIP_TO_IDENTITY) & (answer.objective - best - block.p > _GOOD_GAP),
        disable_licm=True,
    ):
        offset = _guess(block, guess)
        _, logdet, least_pivot = invert(block, fetch(block, S) + offset)
        logdet = tl.where(is_definite(least_pivot), logdet, -INF)
        if logdet >= best:
            keep(block, OFFSET, offset)
            best = logdet
        guess += 1
    logdet = answer.linear - answer.objective
    precision, offset = fetch(block, PRECISION), fetch(block, OFFSET)
    return submit(block, goal, answer, precision, logdet, offset, best)[0]


@triton.jit
def is_definite(least_pivot: tl.tensor) -> tl.tensor:
    """A singular matrix can have positive pivots by luck of rounding."""
    return least_pivot > epsilon(least_pivot.dtype) * _SINGULAR


@triton.jit
def _guess(block: Block, guess: tl.tensor) -> tl.tensor:
    penalty = fetch(block, PENALTY)
    wanted = tl.where(guess <= _SHRINK_TO_INVERSE, fetch(block, INVERSE), 0.0) - fetch(block, S)
    wanted = tl.where(guess == _CLIP_TO_EARLIER, fetch(block, OFFSET), wanted)
    wanted = tl.where(block.on_diagonal, 0.0, wanted)
    if (guess == _SHRINK_TO_INVERSE) | (guess == _SHRINK_TO_IDENTITY):
        # Scale by the largest t ≤ 1 that fits it in the box.
        wanted /= tl.maximum(largest(tl.where(wanted == 0, 0.0, tl.abs(wanted) / penalty)), 1.0)
    pinned = pin_and_clip(wanted, fetch(block, PRECISION), penalty)
    return tl.where(guess <= _CLIP_TO_INVERSE, pinned, clip(wanted, penalty))
