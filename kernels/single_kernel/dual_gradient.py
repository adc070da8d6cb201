"""Projected gradient ascent on the dual: maximise logdet(S + U) over |U| ≤ Λ.

The package's ``dual_gradient.py`` explains the method, and the shift μ with which it starts where
no positive definite S + U is at hand.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import (
    INF,
    Lengths,
    clip,
    constant,
    dual_point,
    epsilon,
    next_step_length,
    off_boundary,
)
from .block import (
    INVERSE,
    OFFSET,
    PENALTY,
    POINT,
    Block,
    S,
    add_to_diagonal,
    diagonal,
    diagonal_product,
    fetch,
    infinity_norm,
    invert,
    keep,
    largest,
)
from .certificate import Answer, Goal, is_settled, is_unbounded, linear_terms, rounding, submit
from .dual_point import is_definite
from .watch import is_due, observe, rescheduled, start_watch

_ATTEMPTS = tl.constexpr(rules.DUAL_ATTEMPTS)
_MEMORY = tl.constexpr(rules.DUAL_MEMORY)
_HISTORY = tl.constexpr(triton.next_power_of_2(rules.DUAL_MEMORY))
_SUFFICIENT = tl.constexpr(rules.DUAL_SUFFICIENT)
_CENTRED = tl.constexpr(rules.DUAL_CENTRED)
_ROUNDING = tl.constexpr(rules.ROUNDING)


class Iterate(NamedTuple):
    """U is in the slot OFFSET, and the gradient Θ = (S + U + μI)⁻¹ in INVERSE."""

    shift: tl.tensor  # μ
    logdet: tl.tensor


@triton.jit
def dual_gradient(
    block: Block,
    goal: Goal,
    answer: Answer,
    n_iter: tl.tensor,
    patience: tl.tensor,
    wide: tl.tensor,
) -> tuple[Answer, tl.tensor]:
    """Go on from the slot OFFSET. If ``wide``, invert in float64 whatever the problem's type."""
    now = _first_iterate(block, wide)
    shifted = now.shift > 0
    places = tl.arange(0, _HISTORY)
    history = tl.where(places < _MEMORY, now.logdet, INF)
    record = now.logdet
    unknown = constant(INF, now.shift)
    lengths = Lengths(constant(1, unknown), constant(0.5, unknown), unknown, unknown)
    progress, schedule = start_watch(n_iter, unknown)
    improved = True
    stuck = False
    going = True
    while going:
        unwanted = _unwanted(block)
        estimate = tl.sum(unwanted * unwanted) / 2
        disproved = False
        if shifted:
            ray = _ray(block)
            disproved = is_unbounded(block, ray, linear_terms(block, ray))

        progress, stalled = observe(progress, estimate, improved, patience)
        leaving = stuck | stalled | disproved | (n_iter >= goal.max_iter)
        if leaving | is_due(schedule, estimate, goal, n_iter):
            answer, gap = _certify(block, goal, answer, now, disproved, leaving)
            schedule = rescheduled(schedule, estimate, gap, n_iter)
        going = ~(leaving | is_settled(answer, goal))
        if going:
            lowering = constant(0, now.shift)
            if now.shift > 0:
                lowering = _room_to_lower(block, now, estimate)
            own = diagonal(block, INVERSE)
            allowance = rounding(own.to(tl.float64)) if wide else rounding(own)
            floor = tl.min(history) - allowance / 4
            now, lengths, stuck = _step(block, now, lengths, lowering, floor, wide)

            history = tl.where(places == n_iter % _MEMORY, now.logdet, history)
            if lowering > 0:  # A new μ is a new function: earlier values say nothing about it.
                history = tl.where(places < _MEMORY, now.logdet, INF)
            improved = (now.logdet > record + allowance) | (lowering > 0)
            record = tl.where(improved, now.logdet, record)
            n_iter += 1
    return answer, n_iter


@triton.jit
def _unwanted(block: Block) -> tl.tensor:
    return off_boundary(fetch(block, OFFSET), fetch(block, INVERSE), fetch(block, PENALTY))


@triton.jit
def _evaluate(
    block: Block, offset: tl.tensor, shift: tl.tensor, wide: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the inverse and log-determinant of S + U + μI, and if it is clearly definite."""
    if offset.dtype == tl.float32 and wide:
        wide_sum = add_to_diagonal(block, fetch(block, S).to(tl.float64) + offset, shift)
        inverse, logdet, wide_pivot = invert(block, wide_sum)
        definite = is_definite(wide_pivot)
    else:
        inverse, logdet, pivot = invert(
            block, add_to_diagonal(block, fetch(block, S) + offset, shift)
        )
        definite = is_definite(pivot)
    return inverse, logdet, definite


@triton.jit
def _first_iterate(block: Block, wide: tl.tensor) -> Iterate:
    offset = fetch(block, OFFSET)
    shift = constant(0, offset)
    inverse, logdet, definite = _evaluate(block, offset, shift, wide)
    if ~definite:
        # Take S as near to diagonal as the box allows, with a μ that makes it dominant.
        offset = clip(-fetch(block, S), fetch(block, PENALTY))
        keep(block, OFFSET, offset)
        shift = infinity_norm(fetch(block, S) + offset)
        inverse, logdet, _ = invert(block, add_to_diagonal(block, fetch(block, S) + offset, shift))
    keep(block, INVERSE, inverse)
    return Iterate(shift, logdet)


@triton.jit
def _step(
    block: Block,
    now: Iterate,
    lengths: Lengths,
    lowering: tl.tensor,
    floor: tl.tensor,
    wide: tl.tensor,
) -> tuple[Iterate, Lengths, tl.tensor]:
    """Move U by a fraction of the step length, or else μ by a fraction of its lowering.

    Return the next iterate and step length, and whether no fraction would do.
    """
    step = tl.where(lowering > 0, 0.0, lengths.step)
    floor = tl.where(lowering > 0, -INF, floor)
    attempt = 0
    accepted = False
    while ~accepted & (attempt < _ATTEMPTS):
        start, gradient = fetch(block, OFFSET), fetch(block, INVERSE)
        metric = diagonal_product(block, INVERSE)
        offset = dual_point(start, gradient, metric, fetch(block, PENALTY), step)
        slope = tl.sum(gradient * (offset - start))
        keep(block, POINT, offset)
        inverse, logdet, _ = _evaluate(block, offset, now.shift - lowering, wide)
        accepted = logdet > floor + slope * _SUFFICIENT
        if accepted:
            now = Iterate(now.shift - lowering, logdet)
            lengths = _accept(block, inverse, lengths)
        step /= 2
        lowering /= 2
        attempt += 1
    return now, lengths, ~accepted


@triton.jit
def _accept(block: Block, inverse: tl.tensor, lengths: Lengths) -> Lengths:
    """Move to POINT. Measure the curvature on the entries that moved, in the metric ΘᵢᵢΘⱼⱼ."""
    move = fetch(block, POINT) - fetch(block, OFFSET)
    change = tl.where(move != 0, fetch(block, INVERSE) - inverse, 0.0)
    keep(block, OFFSET, fetch(block, POINT))
    keep(block, INVERSE, inverse)
    metric = diagonal_product(block, INVERSE)
    moves, changes = tl.sum(move * move * metric), tl.sum(change * change / metric)
    return next_step_length(lengths, moves, tl.sum(move * change), changes)


@triton.jit
def _room_to_lower(block: Block, now: Iterate, estimate: tl.tensor) -> tl.tensor:
    """Return half a lower bound on λmin(S + U + μI), if U has caught up with μ."""
    inverse = fetch(block, INVERSE)
    norm = tl.minimum(tl.sqrt(tl.sum(inverse * inverse)), infinity_norm(inverse))
    centred = estimate * 2 <= block.p.to(estimate.dtype) * _CENTRED
    return tl.where(centred, tl.minimum(0.5 / norm, now.shift), 0.0)


@triton.jit
def _ray(block: Block) -> tl.tensor:
    """Return a positive definite matrix near Θ, which may show that there is no solution."""
    # An entry that costs more than the diagonal does is moved there.
    penalty = fetch(block, PENALTY)
    costly = tl.where(penalty > 1, _unwanted(block), 0.0)
    ray = fetch(block, INVERSE) - costly
    ridge = largest(diagonal(block, INVERSE)) * epsilon(ray.dtype) * _ROUNDING
    return add_to_diagonal(block, ray, tl.sum(tl.abs(costly), 1)[:, None] + ridge)


@triton.jit
def _certify(
    block: Block, goal: Goal, answer: Answer, now: Iterate, disproved: tl.tensor, last: tl.tensor
) -> tuple[Answer, tl.tensor]:
    """Submit Θ, kept only where U is on the boundary with Θ's sign."""
    precision = fetch(block, INVERSE) - _unwanted(block)
    if disproved:
        precision = _ray(block)
    _, logdet, _ = invert(block, precision)
    if last & (logdet == -INF):
        # Adding what each row lost to its diagonal changes Θ by a semidefinite matrix.
        lost = tl.sum(tl.abs(_unwanted(block)), 1)
        precision = add_to_diagonal(block, precision, lost[:, None])
        _, logdet, _ = invert(block, precision)
    bound = tl.where(now.shift == 0, now.logdet, -INF)
    return submit(block, goal, answer, precision, logdet, fetch(block, OFFSET), bound)
