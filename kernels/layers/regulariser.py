"""The problem that a layer solves: pooled, shrunk, with a ridge, and with α in its units.

A program takes one component. The launches are the same whichever of those are asked for.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from ..fused.formulas import INF, constant
from .pieces import RUN, launch, no_sums, run_from, wide

_NO_SPREAD = tl.constexpr(1e-10)  # Of the pooled variance.


def regularise(
    covariances: Tensor, weights: Tensor | None, alpha: Tensor, *recipe: float
) -> tuple[Tensor, Tensor]:
    """``recipe`` holds the fields of ``Recipe`` in regulariser.h."""
    out = torch.empty_like(covariances)
    penalties = covariances.new_empty((*covariances.shape[:-2], 1, 1))
    arguments = _arguments(covariances, weights, alpha, recipe)
    launch(forward_kernel, penalties.numel(), out, penalties, *arguments)
    return out, penalties


def regularise_backward(
    covariances: Tensor,
    weights: Tensor | None,
    alpha: Tensor,
    upstream: Tensor,
    of_penalties: Tensor | None,
    *recipe: float,
) -> tuple[Tensor, Tensor, Tensor]:
    count, p = covariances.shape[:-2].numel(), covariances.shape[-1]
    to_pooled, out = torch.empty_like(covariances), torch.empty_like(covariances)
    to_weights, to_alpha = covariances.new_empty(count), torch.empty_like(alpha)
    numbers = covariances.new_empty((count, 3), dtype=torch.float64)
    given = (
        upstream,
        upstream if of_penalties is None else of_penalties,
        int(of_penalties is not None),
    )
    arguments = _arguments(covariances, weights, alpha, recipe)
    launch(pooled_kernel, count, to_pooled, numbers, *given, *arguments)
    launch(unpool_kernel, count, out, to_weights, to_alpha, to_pooled, numbers, *arguments[:3], p)
    return out, to_weights, to_alpha


def _arguments(
    covariances: Tensor, weights: Tensor | None, alpha: Tensor, recipe: tuple[float, ...]
) -> tuple[object, ...]:
    """Matrices with no weights are not a mixture's components, so the count of those is 0."""
    mixed = (covariances, 0) if weights is None else (weights, len(weights))
    return covariances, *mixed, covariances.shape[-1], alpha, *map(float, recipe)


class _Member(NamedTuple):
    covariances: tl.tensor
    weights: tl.tensor
    count: tl.tensor
    p: tl.tensor
    pooling: tl.tensor


class _Shrunk(NamedTuple):
    trace: tl.tensor  # Of the pooled covariance.
    whole_trace: tl.tensor
    share: tl.tensor
    square: tl.tensor  # The mean square of S over its unit.
    slope: tl.tensor  # The share's derivative in that.


@triton.jit
def _area(p: tl.tensor) -> tl.tensor:
    return p.to(tl.int64) * p


@triton.jit
def _trace(matrices: tl.tensor, p: tl.tensor) -> tl.tensor:
    """Return that of this program's matrix."""
    total = no_sums()
    for first in range(0, p, RUN):
        i, exists = run_from(first, p)
        total += wide(matrices + tl.program_id(0) * _area(p) + i * (p + 1), exists)
    return tl.sum(total)


@triton.jit
def _unit(trace: tl.tensor, p: tl.tensor) -> tl.tensor:
    """Constant data has no scale."""
    return tl.where(trace > 0, trace / p, 1.0)


@triton.jit
def _pooled(member: _Member, at: tl.tensor, exists: tl.tensor) -> tl.tensor:
    area = _area(member.p)
    total = (1 - member.pooling) * wide(member.covariances + tl.program_id(0) * area + at, exists)
    for k in range(tl.where(member.pooling != 0, member.count, 0)):
        share = member.pooling * tl.load(member.weights + k)
        total += share * wide(member.covariances + k * area + at, exists)
    return total


@triton.jit
def _measure(
    covariances: tl.tensor,
    weights: tl.tensor,
    count: tl.tensor,
    p: tl.tensor,
    is_relative: tl.tensor,
    shrinkage: tl.tensor,
    wanted_pooling: tl.tensor,
    samples: tl.tensor,
) -> tuple[_Member, _Shrunk]:
    whole = no_sums()
    for first in range(0, count.to(tl.int64) * p, RUN):
        at, exists = run_from(first, count.to(tl.int64) * p)
        whole += wide(weights + at // p, exists) * wide(covariances + at * p + at % p, exists)
    whole_trace, trace = tl.sum(whole), _trace(covariances, p)
    # A component of one sample has no units of its own.
    is_flat = (is_relative != 0) & ~(trace > constant(_NO_SPREAD, trace) * whole_trace)
    pooling = tl.where(wanted_pooling != 0, wanted_pooling, is_flat.to(tl.float64))
    member = _Member(covariances, weights, count, p, tl.where(count > 0, pooling, 0.0))
    trace = tl.where(member.pooling != 0, trace + pooling * (whole_trace - trace), trace)
    share, square, slope = shrinkage, constant(0, trace), constant(0, trace)
    if shrinkage < 0:
        squares = no_sums()
        for first in range(0, _area(p), RUN):
            at, exists = run_from(first, _area(p))
            entries = _pooled(member, at, exists) / _unit(trace, p)
            squares += entries * entries
        square, n = tl.sum(squares) / _area(p), samples
        if count > 0:  # Kish's effective size, for the weights that pooling gives.
            in_component = tl.maximum(tl.load(weights + tl.program_id(0)) * samples, 1.0)
            kept = (1 - wanted_pooling) * (1 - wanted_pooling)
            n = 1 / (kept / in_component + (1 - kept) / samples)
        reciprocal = 1 / p.to(tl.float64)
        needed, available = square + 1, (n + 1) * (square - reciprocal)
        share = needed / tl.maximum(available, needed)
        slope = -(n + 1) * (1 + reciprocal) / (available * available)
        slope = tl.where(available > needed, slope, 0.0)
    return member, _Shrunk(trace, whole_trace, share, square, slope)


@EntryPoint
def forward_kernel(
    out: tl.tensor,
    penalties: tl.tensor,
    covariances: tl.tensor,
    weights: tl.tensor,
    count: tl.int32,
    p: tl.int32,
    alpha: tl.tensor,
    is_relative: tl.float64,
    shrinkage: tl.float64,
    pooling: tl.float64,
    ridge: tl.float64,
    samples: tl.float64,
) -> None:
    member, own = _measure(covariances, weights, count, p, is_relative, shrinkage, pooling, samples)
    unit, ridge_unit = (
        _unit(own.trace, p),
        _unit(tl.where(count > 0, own.whole_trace, own.trace), p),
    )
    added = own.share * unit + ridge * tl.where(is_relative != 0, ridge_unit, 1.0)
    for first in range(0, _area(p), RUN):
        at, exists = run_from(first, _area(p))
        value = (1 - own.share) * _pooled(member, at, exists)
        value += tl.where(at % (p + 1) == 0, added, 0.0)
        tl.store(out + tl.program_id(0) * _area(p) + at, value, exists)
    tl.store(penalties + tl.program_id(0), tl.load(alpha) * tl.where(is_relative != 0, unit, 1.0))


@EntryPoint
def pooled_kernel(
    to_pooled: tl.tensor,
    numbers: tl.tensor,
    upstream: tl.tensor,
    of_penalties: tl.tensor,
    has_penalties: tl.int32,
    covariances: tl.tensor,
    weights: tl.tensor,
    count: tl.int32,
    p: tl.int32,
    alpha: tl.tensor,
    is_relative: tl.float64,
    shrinkage: tl.float64,
    pooling: tl.float64,
    ridge: tl.float64,
    samples: tl.float64,
) -> None:
    """Write the gradient for the pooled covariance, and three numbers.

    They are the pooling, and this component's parts of the gradients for α and the whole diagonal.
    """
    member, own = _measure(covariances, weights, count, p, is_relative, shrinkage, pooling, samples)
    k, area, unit = tl.program_id(0), _area(p), _unit(own.trace, p)
    G_trace, level = _trace(upstream, p), tl.load(alpha).to(tl.float64)
    of_penalty = wide(of_penalties + k, (has_penalties != 0) & (level < INF))
    to_ridge = is_relative * ridge * G_trace
    to_unit = own.share * G_trace + tl.where(count > 0, 0.0, to_ridge)
    to_unit += is_relative * tl.where(level < INF, level, 0.0) * of_penalty
    inner = no_sums()
    for first in range(0, tl.where(own.slope != 0, area, 0), RUN):
        at, exists = run_from(first, area)
        inner += wide(upstream + k * area + at, exists) * _pooled(member, at, exists)
    to_square = tl.where(own.slope != 0, own.slope * (unit * G_trace - tl.sum(inner)), 0.0)
    to_unit = tl.where(own.trace > 0, to_unit - 2 * to_square * own.square / unit, 0.0)
    for first in range(0, area, RUN):
        at, exists = run_from(first, area)
        value = (1 - own.share) * wide(upstream + k * area + at, exists)
        if own.slope != 0:
            value += 2 * to_square / (unit * unit * area) * _pooled(member, at, exists)
        value += tl.where(at % (p + 1) == 0, to_unit / p, 0.0)
        tl.store(to_pooled + k * area + at, value, exists)
    tl.store(numbers + 3 * k, member.pooling)
    tl.store(numbers + 3 * k + 1, tl.where(is_relative != 0, unit, 1.0) * of_penalty)
    tl.store(numbers + 3 * k + 2, tl.where(own.whole_trace > 0, to_ridge / p, 0.0))


@triton.jit
def _sum_of(numbers: tl.tensor, count: tl.tensor) -> tl.tensor:
    total = no_sums()
    for first in range(0, count, RUN):
        k, exists = run_from(first, count)
        total += wide(numbers + 3 * k, exists)
    return tl.sum(total)


@EntryPoint
def unpool_kernel(
    out: tl.tensor,
    to_weights: tl.tensor,
    to_alpha: tl.tensor,
    to_pooled: tl.tensor,
    numbers: tl.tensor,
    covariances: tl.tensor,
    weights: tl.tensor,
    count: tl.int32,
    p: tl.int32,
) -> None:
    k, area, inner = tl.program_id(0), _area(p), no_sums()
    weight, to_diagonal = wide(weights + k, count > 0), _sum_of(numbers + 2, count)
    pooled = tl.where(_sum_of(numbers, count) > 0, count, 0)
    for first in range(0, area, RUN):
        at, exists = run_from(first, area)
        to_whole = tl.where(at % (p + 1) == 0, to_diagonal, 0.0)
        for other in range(pooled):
            to_whole += tl.load(numbers + 3 * other) * wide(to_pooled + other * area + at, exists)
        value = (1 - tl.load(numbers + 3 * k)) * wide(to_pooled + k * area + at, exists)
        tl.store(out + k * area + at, value + weight * to_whole, exists)
        inner += to_whole * wide(covariances + k * area + at, exists)
    tl.store(to_weights + k, tl.sum(inner))
    if k == 0:
        tl.store(to_alpha, _sum_of(numbers + 1, tl.num_programs(0)))
