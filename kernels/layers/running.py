"""Pooling a batch into running statistics, unless its solve found it invalid.

One launch moves the covariances. The next moves all that the first has read.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from .pieces import RUN, launch, no_sums, run_from, wide


def track(
    running: Sequence[Tensor | None],
    batch: Sequence[Tensor],
    gaps: Tensor,
    n: int,
    momentum: float | None,
    least_weight: float,
) -> None:
    """``running`` holds the fields of ``Running`` in nn/_running.py, and ``batch`` is its moments.

    A component that gets no samples loses its running weight once that is below the least.
    """
    batches, seen, samples, stale, weights, means, covariances = running
    assert covariances is not None
    (count, p), area = batch[1].shape, batch[1].shape[1] ** 2
    # A kernel's first argument must be a fresh allocation.
    shares = torch.empty_like(batch[0])
    # What is absent is passed as a stand-in and a flag, so that one compiled kernel serves all.
    optional = [shares if x is None else x for x in (weights, samples, stale)]
    flags = [int(x is not None) for x in (weights, samples, stale)]
    common = batches, seen, optional[0], flags[0], means, batch[0], batch[1], gaps, gaps.numel()
    numbers = count, p, n, -1.0 if momentum is None else float(momentum)
    kept = covariances.numel() // area
    programs = kept * triton.cdiv(area, RUN.value)
    launch(covariances_kernel, programs, shares, covariances, batch[2], kept, *common, *numbers)
    launch(rest_kernel, 1, shares, *optional[1:], *flags[1:], least_weight, *common, *numbers)


@triton.jit
def _is_usable(gaps: tl.tensor, n_gaps: tl.tensor, means: tl.tensor, size: tl.tensor) -> tl.tensor:
    """A mean must leave room for the square of its distance from another."""
    poison = no_sums()
    for first in range(0, n_gaps, RUN):
        at, exists = run_from(first, n_gaps)
        gap = wide(gaps + at, exists)
        poison += tl.where(gap == gap, 0.0, gap)
    for first in range(0, size, RUN):
        at, exists = run_from(first, size)
        mean = tl.load(means + at, exists, 0.0)
        poison += (mean * mean * 16 * 0).to(tl.float64)
    return tl.sum(poison) == 0


@triton.jit
def _counted(batches: tl.tensor, seen: tl.tensor, n: tl.tensor) -> tl.tensor:
    """Return the samples so far. Batches of unknown size count as large as this one."""
    return tl.where(tl.load(seen) > 0, tl.load(seen), tl.load(batches) * n)


@triton.jit
def _pace(batches: tl.tensor, seen: tl.tensor, n: tl.tensor, momentum: tl.tensor) -> tl.tensor:
    """Return the batch's share of the pool."""
    evenly = n.to(tl.float64) / (_counted(batches, seen, n) + n)
    return tl.where((momentum < 0) | (tl.load(batches) == 0), evenly, momentum)


@triton.jit
def _blend(old: tl.tensor, incoming: tl.tensor, pace: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return a component's new weight, and the batch's share of that."""
    weight = (1 - pace) * old + pace * incoming
    return weight, tl.where(weight != 0, pace * incoming / weight, 0.0)


@EntryPoint
def covariances_kernel(
    shares: tl.tensor,
    covariances: tl.tensor,
    batch_covariances: tl.tensor,
    kept: tl.int32,
    batches: tl.tensor,
    seen: tl.tensor,
    weights: tl.tensor,
    has_weights: tl.int32,
    means: tl.tensor,
    batch_weights: tl.tensor,
    batch_means: tl.tensor,
    gaps: tl.tensor,
    n_gaps: tl.int32,
    count: tl.int32,
    p: tl.int32,
    n: tl.int64,
    momentum: tl.float64,
) -> None:
    """It also writes the batch's share of each component. Tied components have one covariance."""
    area, span = p.to(tl.int64) * p, count // kept
    runs = tl.cdiv(area, RUN)
    component = tl.program_id(0) // runs
    at, exists = run_from(tl.program_id(0) % runs * RUN, area)
    i, j, pace = at // p, at % p, _pace(batches, seen, n, momentum)
    between, within = no_sums(), pace
    for k in range(component, component + span):
        old = tl.load(weights + k, has_weights != 0, 1.0).to(tl.float64)
        weight, share = _blend(old, tl.load(batch_weights + k).to(tl.float64), pace)
        down = wide(batch_means + k * p + i, exists) - wide(means + k * p + i, exists)
        across = wide(batch_means + k * p + j, exists) - wide(means + k * p + j, exists)
        between += share * (1 - share) * tl.where(span > 1, weight, 1.0) * (down * across)
        within = tl.where(span > 1, pace, share)
        if tl.program_id(0) % runs == 0:
            tl.store(shares + k, share)
    new = batch_covariances + component * area
    new = (wide(new + at, exists) + wide(new + j * p + i, exists)) / 2
    before = wide(covariances + component * area + at, exists)
    value = (1 - within) * before + within * new + between
    is_usable = _is_usable(gaps, n_gaps, batch_means, count * p)
    tl.debug_barrier()
    tl.store(covariances + component * area + at, value, exists & is_usable)


@EntryPoint
def rest_kernel(
    shares: tl.tensor,
    samples: tl.tensor,
    stale: tl.tensor,
    has_samples: tl.int32,
    has_stale: tl.int32,
    least_weight: tl.float64,
    batches: tl.tensor,
    seen: tl.tensor,
    weights: tl.tensor,
    has_weights: tl.int32,
    means: tl.tensor,
    batch_weights: tl.tensor,
    batch_means: tl.tensor,
    gaps: tl.tensor,
    n_gaps: tl.int32,
    count: tl.int32,
    p: tl.int32,
    n: tl.int64,
    momentum: tl.float64,
) -> None:
    if _is_usable(gaps, n_gaps, batch_means, count * p):
        pace, so_far = _pace(batches, seen, n, momentum), _counted(batches, seen, n)
        for first in range(0, count * p, RUN):
            at, exists = run_from(first, count * p)
            mean = wide(means + at, exists)
            mean += wide(shares + at // p, exists) * (wide(batch_means + at, exists) - mean)
            tl.debug_barrier()
            tl.store(means + at, mean, exists)
        for first in range(0, count * has_weights, RUN):
            k, exists = run_from(first, count)
            incoming = wide(batch_weights + k, exists)
            weight, _ = _blend(wide(weights + k, exists), incoming, pace)
            tl.debug_barrier()
            is_dropped = (weight < least_weight) & (incoming == 0)
            tl.store(weights + k, tl.where(is_dropped, 0.0, weight), exists)
        size, before = tl.load(samples, has_samples != 0, 1.0).to(tl.float64), tl.load(batches)
        tl.debug_barrier()
        tl.store(samples, 1 / ((1 - pace) * (1 - pace) / size + pace * pace / n), has_samples != 0)
        tl.store(stale, 1.0, has_stale != 0)
        tl.store(batches, before + 1)
        tl.store(seen, so_far + n)
