"""Each component's share, mean and covariance, from points and their responsibilities."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from ..fused.formulas import constant, not_a_number
from .pieces import COLUMNS, ROWS, RUN, launch, no_sums, own_tile, run_from, tiles_for, wide

_EMPTY, _FLOOR = tl.constexpr(1e-6), tl.constexpr(1e-10)  # An empty component takes every point.


def moments(
    points: Tensor, responsibilities: Tensor | None, least_share: float
) -> tuple[Tensor, ...]:
    """Return the three, and then the ``(K, n)`` shares and their totals, for the backward pass."""
    n = points.shape[-2]
    given = points.new_ones(n, len(points)) if responsibilities is None else responsibilities
    totals = given.sum(0)
    count = len(totals)
    shares, weights = points.new_empty(count, n), points.new_empty(count)
    programs = count * triton.cdiv(n, RUN.value)
    launch(shares_kernel, programs, shares, weights, given, totals, count, n, least_share)

    origin = points[..., :1, :]  # Measured from a point, a constant feature's mean is exact.
    if points.ndim == 2:
        means = torch.addmm(origin, shares, points - origin)
    else:
        means = torch.baddbmm(origin, shares.unsqueeze(1), points - origin).squeeze(1)
    centred = points - means.unsqueeze(1)
    return weights, means, (centred * shares.unsqueeze(2)).mT @ centred, shares, totals


def moments_backward(
    points: Tensor,
    responsibilities: Tensor | None,
    means: Tensor,
    shares: Tensor,
    totals: Tensor,
    of_weights: Tensor | None,
    of_means: Tensor | None,
    of_covariances: Tensor | None,
    least_share: float,
    needs_responsibilities: bool,
) -> tuple[Tensor, Tensor | None]:
    """The covariances' upstream gradient must be symmetric, as a solve's is."""
    (count, n), p = shares.shape, points.shape[-1]
    centred = points - means.unsqueeze(1)
    products = torch.zeros_like(centred) if of_covariances is None else centred @ of_covariances
    pulls = torch.zeros_like(means) if of_means is None else of_means
    to_points, to_shares = torch.empty_like(points), torch.empty_like(shares)
    span = count if points.ndim == 2 else 1
    arrays = to_points, to_shares, centred, products, pulls, shares
    launch(points_kernel, tiles_for(points, count, span), *arrays, n, p, span)
    if not needs_responsibilities:
        return to_points, None
    out = points.new_empty(n, count)
    of_weights = torch.zeros_like(totals) if of_weights is None else of_weights
    arguments = out, to_shares, shares, totals, of_weights, count, n, least_share
    launch(responsibilities_kernel, count, *arguments)
    return to_points, out


@triton.jit
def _floor_for(total: tl.tensor) -> tl.tensor:
    return tl.where(total < constant(_EMPTY, total), constant(_FLOOR, total), 0.0)


@triton.jit
def _mass(totals: tl.tensor, exists: tl.tensor, n: tl.tensor) -> tl.tensor:
    total = wide(totals, exists)
    return tl.where(exists, total + _floor_for(total) * n, 0.0)


@triton.jit
def _kept(
    totals: tl.tensor, values: tl.tensor, count: tl.tensor, n: tl.tensor, least_share: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the least mass that gets a weight, the sum of those that do, and a mean under them."""
    whole, kept, weighted = no_sums(), no_sums(), no_sums()
    for first in range(0, count, RUN):
        k, exists = run_from(first, count)
        whole += _mass(totals + k, exists, n)
    least = tl.sum(whole) * least_share
    for first in range(0, count, RUN):
        k, exists = run_from(first, count)
        mass = _mass(totals + k, exists, n)
        mass = tl.where(mass < least, 0.0, mass)
        kept += mass
        weighted += mass * wide(values + k, exists)
    return least, tl.sum(kept), tl.sum(weighted) / tl.sum(kept)


@EntryPoint
def shares_kernel(
    shares: tl.tensor,
    weights: tl.tensor,
    given: tl.tensor,
    totals: tl.tensor,
    count: tl.int32,
    n: tl.int32,
    least_share: tl.float64,
) -> None:
    """A negative responsibility gives NaN."""
    runs = tl.cdiv(n, RUN)
    k, first = (tl.program_id(0) // runs).to(tl.int64), tl.program_id(0) % runs * RUN
    at, exists = run_from(first, n)
    total, claim = tl.load(totals + k).to(tl.float64), wide(given + at * count + k, exists)
    mass = total + _floor_for(total) * n
    share = tl.where(claim >= 0, (claim + _floor_for(total)) / mass, not_a_number(claim))
    tl.store(shares + k * n + at, share, exists)
    if first == 0:
        least, kept, _ = _kept(totals, totals, count, n, least_share)
        tl.store(weights + k, tl.where(mass < least, 0.0, mass / kept))


@EntryPoint
def points_kernel(
    to_points: tl.tensor,
    to_shares: tl.tensor,
    centred: tl.tensor,
    products: tl.tensor,
    pulls: tl.tensor,
    shares: tl.tensor,
    n: tl.int32,
    p: tl.int32,
    span: tl.int32,
) -> None:
    """With d = x − μ and μ's gradient g, x gets Σw(2Gd + g), and w gets dᵀ(Gd + g)."""
    first, rows = own_tile(n, span)
    for left in range(0, p, COLUMNS):
        columns = left + tl.arange(0, COLUMNS)[None, :]
        inside = (rows[:, None] < n) & (columns < p)
        total = tl.zeros((ROWS, COLUMNS), to_points.dtype.element_ty)
        for k in range(first, first + span):
            product = tl.load(products + (k * n + rows[:, None]) * p + columns, inside, 0.0)
            pull = tl.load(pulls + k * p + columns, columns < p, 0.0)
            total += tl.load(shares + k * n + rows, rows < n, 0.0)[:, None] * (2 * product + pull)
        tl.store(to_points + (first * n + rows[:, None]) * p + columns, total, inside)
    for k in range(first, first + span):
        terms = tl.zeros((ROWS, COLUMNS), to_points.dtype.element_ty)
        for left in range(0, p, COLUMNS):
            columns = left + tl.arange(0, COLUMNS)[None, :]
            at, inside = (k * n + rows[:, None]) * p + columns, (rows[:, None] < n) & (columns < p)
            pull = tl.load(pulls + k * p + columns, columns < p, 0.0)
            terms += tl.load(centred + at, inside, 0.0) * (
                tl.load(products + at, inside, 0.0) + pull
            )
        tl.store(to_shares + k * n + rows, tl.sum(terms, 1), rows < n)


@EntryPoint
def responsibilities_kernel(
    out: tl.tensor,
    to_shares: tl.tensor,
    shares: tl.tensor,
    totals: tl.tensor,
    of_weights: tl.tensor,
    count: tl.int32,
    n: tl.int32,
    least_share: tl.float64,
) -> None:
    k, terms = tl.program_id(0).to(tl.int64), no_sums()
    for first in range(0, n, RUN):
        at, exists = run_from(first, n)
        terms += wide(shares + k * n + at, exists) * wide(to_shares + k * n + at, exists)
    mean, mass = tl.sum(terms), _mass(totals + k, k < count, n)
    least, kept, mean_of_weights = _kept(totals, of_weights, count, n, least_share)
    by_weight = tl.where(mass < least, 0.0, (tl.load(of_weights + k) - mean_of_weights) / kept)
    for first in range(0, n, RUN):
        at, exists = run_from(first, n)
        gradient = (wide(to_shares + k * n + at, exists) - mean) / mass + by_weight
        tl.store(out + at * count + k, gradient, exists)
