"""The densities of points under Gaussians, or Student's t, that are given by their precisions."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from ..fused.formulas import INF
from .pieces import COLUMNS, ROWS, RUN, launch, no_sums, own_tile, run_from, tiles_for, wide

_DISTANCES, _JOINT, _MIXTURE = map(tl.constexpr, range(3))  # ``Output`` in density.h.
# A form is trusted while its diagonal terms are at most this many times what it should be near.
_CANCELLATION = tl.constexpr(100)


def density(
    points: Tensor,
    weights: Tensor,
    means: Tensor,
    precisions: Tensor,
    logdets: Tensor,
    output: int,
    df: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the output, the ``(K, n)`` squared distances, and a mixture's posterior."""
    count, (n, p) = weights.numel(), points.shape[-2:]
    centred = _centred(points, means)
    products = centred @ precisions.view(count, p, p)
    is_mixture = output == _MIXTURE.value
    out = points.new_empty((n,) if is_mixture else (*weights.shape, n))
    distances = points.new_empty(count, n)
    joint = points.new_empty(count, n) if is_mixture else out
    constant = -p * math.log(2 * math.pi) / 2
    if df:
        constant = math.lgamma((df + p) / 2) - math.lgamma(df / 2) - p * math.log(df * math.pi) / 2
    span = count if is_mixture else 1
    arrays = out, distances, joint, centred, products, precisions, weights, logdets
    numbers = n, p, span, int(output), float(df), constant
    launch(score_kernel, tiles_for(points, count, span), *arrays, *numbers)
    return out, distances, joint if is_mixture else distances


def density_backward(
    points: Tensor,
    weights: Tensor,
    means: Tensor,
    precisions: Tensor,
    distances: Tensor,
    posterior: Tensor,
    covariances: Tensor,
    upstream: Tensor,
    output: int,
    df: float,
    refinements: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The covariances are Θ⁻¹, once so many steps of W ← 2W − WΘW have refined them."""
    (count, n), p = distances.shape, points.shape[-1]
    slopes, to_weights = points.new_empty(count, n, 1), torch.empty_like(weights)
    levels = points.new_empty(count, 1, 1)
    arrays = slopes, levels, to_weights, upstream, distances, posterior, weights
    launch(slopes_kernel, count, *arrays, n, p, int(output), float(df))

    theta, inverse = precisions.view(count, p, p), covariances.view(count, p, p)
    for _ in range(refinements):
        inverse = torch.baddbmm(inverse, inverse, theta @ inverse, beta=2, alpha=-1)
    centred = _centred(points, means)
    weighted = centred * slopes
    to_precisions = (inverse * levels).baddbmm_(weighted.mT, centred, beta=0.5, alpha=0.5)
    del centred
    pulls = weighted @ theta
    to_points = pulls.sum(0) if points.ndim < means.ndim + 1 else pulls.view_as(points)
    to_means = pulls.sum(1).neg_().view_as(means)
    return to_points, to_weights, to_means, to_precisions.view_as(precisions)


def _centred(points: Tensor, means: Tensor) -> Tensor:
    return (points - means.unsqueeze(-2)).view(-1, *points.shape[-2:])


@triton.jit
def _distances(
    centred: tl.tensor, products: tl.tensor, precision: tl.tensor, exists: tl.tensor, p: tl.tensor
) -> tl.tensor:
    """Return dᵀΘd for some rows. What has cancelled in float32 is summed again in float64."""
    form = tl.zeros((ROWS, COLUMNS), tl.float64)
    terms = tl.zeros((ROWS, COLUMNS), tl.float64)
    for left in range(0, p, COLUMNS):
        columns = left + tl.arange(0, COLUMNS).to(tl.int64)[None, :]
        inside = exists[:, None] & (columns < p)
        offsets = wide(centred[:, None] + columns, inside)
        form += offsets * wide(products[:, None] + columns, inside)
        terms += offsets * offsets * wide(precision + columns * (p + 1), columns < p)
    found = tl.sum(form, 1)
    if precision.dtype.element_ty == tl.float32:  # noqa: SIM102  The first is a constant.
        if tl.max(tl.sum(terms, 1) - (found + 1) * _CANCELLATION) > 0:
            form = tl.zeros((ROWS, COLUMNS), tl.float64)
            for i in range(p):
                offsets = wide(centred + i, exists)[:, None]
                row = precision + tl.cast(i, tl.int64) * p
                for left in range(0, p, COLUMNS):
                    columns = left + tl.arange(0, COLUMNS).to(tl.int64)[None, :]
                    others = wide(centred[:, None] + columns, exists[:, None] & (columns < p))
                    form += offsets * wide(row + columns, columns < p) * others
            found = tl.sum(form, 1)
    return tl.where(found < 0, 0.0, found)


@EntryPoint
def score_kernel(
    out: tl.tensor,
    distances: tl.tensor,
    joint: tl.tensor,
    centred: tl.tensor,
    products: tl.tensor,
    precisions: tl.tensor,
    weights: tl.tensor,
    logdets: tl.tensor,
    n: tl.int32,
    p: tl.int32,
    span: tl.int32,
    output: tl.int32,
    df: tl.float64,
    constant: tl.float64,
) -> None:
    """A mixture's ``joint`` ends as its posterior."""
    first, rows = own_tile(n, span)
    exists, largest = rows < n, tl.full((ROWS,), -INF, tl.float64)
    for k in range(first, first + span):
        at = k * n + rows
        score = _distances(centred + at * p, products + at * p, precisions + k * p * p, exists, p)
        tl.store(distances + at, score, exists)
        if output != _DISTANCES:
            level = (
                constant + tl.load(logdets + k) / 2 + tl.log(tl.load(weights + k).to(tl.float64))
            )
            score = level - (score / 2 if df == 0 else (df + p) / 2 * tl.log(1 + score / df))
        tl.store(joint + at, score, exists)
        largest = tl.maximum(largest, score.to(joint.dtype.element_ty).to(tl.float64))
    if output == _MIXTURE:
        tl.debug_barrier()
        largest, total = tl.where(largest > -INF, largest, 0.0), tl.zeros((ROWS,), tl.float64)
        for k in range(first, first + span):
            total += tl.exp(wide(joint + k * n + rows, exists) - largest)
        tl.store(out + rows, largest + tl.log(total), exists)
        for k in range(first, first + span):
            share = tl.exp(wide(joint + k * n + rows, exists) - largest) / total
            tl.debug_barrier()
            tl.store(joint + k * n + rows, share, exists)


@EntryPoint
def slopes_kernel(
    slopes: tl.tensor,
    levels: tl.tensor,
    to_weights: tl.tensor,
    upstream: tl.tensor,
    distances: tl.tensor,
    posterior: tl.tensor,
    weights: tl.tensor,
    n: tl.int32,
    p: tl.int32,
    output: tl.int32,
    df: tl.float64,
) -> None:
    """Write twice the gradient for each distance, and that for the component's level."""
    k, total = tl.program_id(0).to(tl.int64), no_sums()
    for first in range(0, n, RUN):
        rows, exists = run_from(first, n)
        at = k * n + rows
        if output == _MIXTURE:
            pull = wide(upstream + rows, exists) * wide(posterior + at, exists)
        else:
            pull = wide(upstream + at, exists)
        slope = tl.where(df == 0, -pull, -pull * (df + p) / (df + wide(distances + at, exists)))
        tl.store(slopes + at, tl.where(output == _DISTANCES, 2 * pull, slope), exists)
        total += pull
    level, weight = tl.where(output == _DISTANCES, 0.0, tl.sum(total)), tl.load(weights + k)
    tl.store(levels + k, level)
    tl.store(to_weights + k, tl.where(weight != 0, level / weight, 0.0))
