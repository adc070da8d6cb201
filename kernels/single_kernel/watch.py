"""Decide when to pay for a certificate and when to give up, as the stepped ``Schedule`` does."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import INF, constant
from .certificate import Goal

_LOOKAHEAD = tl.constexpr(rules.LOOKAHEAD)
_FIRST_RATIO = tl.constexpr(rules.FIRST_RATIO)
_MAX_UNCERTIFIED = tl.constexpr(rules.MAX_UNCERTIFIED)
_MAX_IDLE = tl.constexpr(rules.MAX_IDLE)


class Progress(NamedTuple):
    """What the estimates of the gap have done so far."""

    best: tl.tensor
    idle: tl.tensor  # The iterations since any gain.
    milestone: tl.tensor  # The estimate when it last fell tenfold.
    since_milestone: tl.tensor


class Schedule(NamedTuple):
    ratio: tl.tensor  # Of the gap to its estimate, at the last certificate.
    certified_at: tl.tensor


@triton.jit
def start_watch(n_iter: tl.tensor, like: tl.tensor) -> tuple[Progress, Schedule]:
    unknown, zero = constant(INF, like), constant(0, n_iter)
    return Progress(unknown, zero, unknown, zero), Schedule(constant(_FIRST_RATIO, like), n_iter)


@triton.jit
def observe(
    progress: Progress, estimate: tl.tensor, improved: tl.tensor, patience: tl.tensor
) -> tuple[Progress, tl.tensor]:
    """Take in one iteration, and say whether the method has stalled."""
    record = estimate < progress.best * 0.9
    tenfold = estimate < progress.milestone * 0.1
    progress = Progress(
        tl.where(record, estimate, progress.best),
        tl.where(record | improved, 0, progress.idle + 1),
        tl.where(tenfold, estimate, progress.milestone),
        tl.where(tenfold, 0, progress.since_milestone + 1),
    )
    return progress, (progress.idle >= _MAX_IDLE) | (progress.since_milestone >= patience)


@triton.jit
def is_due(schedule: Schedule, estimate: tl.tensor, goal: Goal, n_iter: tl.tensor) -> tl.tensor:
    near = estimate * schedule.ratio <= goal.gap * _LOOKAHEAD
    return near | (n_iter - schedule.certified_at >= _MAX_UNCERTIFIED)


@triton.jit
def rescheduled(
    schedule: Schedule, estimate: tl.tensor, gap: tl.tensor, n_iter: tl.tensor
) -> Schedule:
    known = (gap < INF) & (estimate > 0)
    return Schedule(tl.where(known, gap.to(estimate.dtype) / estimate, schedule.ratio), n_iter)
