"""The moments of a batch, and the running ones that a layer keeps for evaluation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.scaling import Scale, target
from .._foundations.arithmetic import full_precision
from .._foundations.linalg import symmetric_part
from .._foundations.team import Team
from .._samples.covariance import weighted_moments
from .._samples.pooling import pooled_centre, pooled_second_moment
from ._reruns import first_run

REWEIGHTINGS = 2  # Of a batch, under Student's t. Each costs a solve.
_FLOOR = 1e-10  # The responsibility that an empty component is given for each sample.
_CPU_PIECE, _DEVICE_PIECE = 2**18, 2**26  # Entries.


class Moments(NamedTuple):
    weights: Tensor  # (K,)
    means: Tensor  # (K, p)
    covariances: Tensor  # (K, p, p)


class Tails(NamedTuple):
    """Student's t gives each sample the weight (df + p) / (df + its squared distance)."""

    weights: Tensor  # (K, n)
    # Finegold and Drton (2011) divide the weighted scatter by the samples' number. Where α or the
    # shrinkage follows the variances nothing then holds the scale, so the weights' sum is used.
    by_number: bool

    @classmethod
    def of(cls, squared_distances: Tensor, df: float, p: int, by_number: bool) -> "Tails":
        return cls((df + p) / (df + squared_distances), by_number)


def moments(
    X: Tensor, responsibilities: Tensor | None, team: Team | None = None, tails: Tails | None = None
) -> Moments:
    """Return the share, mean and covariance of each component of ``(n, p)`` samples.

    An empty one gets those of all of X. With no ``(n, K)`` responsibilities, X is ``(..., n, p)``
    and each of its sets is a component.
    """

    def total(mass: Tensor) -> Tensor:
        return mass.sum(-1, keepdim=True) if team is None else team.sum(mass.sum(-1, keepdim=True))

    if responsibilities is None:
        mass = X.new_ones(X.shape[:-1])
    else:
        mass = responsibilities.T.contiguous()
        mass = mass.add(total(mass.detach()) < 1e-6, alpha=_FLOOR)
    totals = total(mass)
    weights, shares = (totals / totals.sum()).squeeze(-1), mass / totals
    if tails is not None:
        mean_weight = total(shares * tails.weights)
        shares = shares * tails.weights / mean_weight
    if team is not None:
        means, centred = pooled_centre(team, X, shares.unsqueeze(-1))
        covariances = pooled_second_moment(team, centred, shares.unsqueeze(-1))
        means = means.squeeze(-2)
    elif responsibilities is None:
        means, covariances = weighted_moments(X, shares.unsqueeze(-1))
    else:
        means, covariances = _of_shared_samples(X, shares)
    if tails is not None and tails.by_number:
        covariances = covariances * mean_weight.unsqueeze(-1)
    return Moments(weights, means, covariances)


def _of_shared_samples(X: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the means and covariances of the same samples under ``(K, n)`` shares."""
    first = X[0].detach()
    origin = first + (X.detach() - first).mean(0)  # A constant becomes exactly zero.
    columns = (X - origin).T.contiguous()
    with full_precision(X):
        means = shares @ columns.T

        def scatter(part: Tensor, own: Tensor) -> Tensor:
            centred = part - means.unsqueeze(-1)
            return (centred * own.unsqueeze(1)) @ centred.mT

        parts = map(scatter, *(pieces(x, -1, means) for x in (columns, shares)))
        return means + origin, symmetric_part(functools.reduce(torch.add, parts))


def pieces(samples: Tensor, dim: int, means: Tensor) -> Sequence[Tensor]:
    """Split samples so that their differences from all the means stay in the CPU's cache."""
    if torch.compiler.is_compiling():
        return [samples]
    rows = max(256, (_CPU_PIECE if samples.is_cpu else _DEVICE_PIECE) // means.numel())
    return [samples] if samples.shape[dim] <= 2 * rows else samples.split(rows, dim)


def with_ridge(S: Tensor, ridge: Tensor | float, scale: Scale, like: Tensor) -> Tensor:
    """Add to the diagonal. Unless the scale is absolute, the ridge is in the units of ``like``."""
    if scale != "absolute":
        ridge = ridge * target(like, scale).unsqueeze(-1)
    return S + ridge * torch.eye(S.shape[-1], dtype=S.dtype, device=S.device)


@torch.no_grad()
def pooled(sets: Moments) -> Moments:
    """Return the moments of all the sets' samples together, as one component."""
    p = sets.means.shape[-1]
    shares = sets.weights.reshape(1, -1, 1)
    mean, between = weighted_moments(sets.means.reshape(1, -1, p), shares)
    within = (shares.unsqueeze(-1) * sets.covariances.reshape(1, -1, p, p)).sum(1)
    return Moments(shares.new_ones(1), mean, within + between)


def blend(old: Moments, new: Moments, momentum: Tensor) -> Moments:
    """Return the moments of a pool in which ``new`` has the share ``momentum`` of the samples."""
    weights = torch.lerp(old.weights, new.weights, momentum)
    share = (momentum * new.weights / weights).where(weights != 0, 0).view(-1, 1)
    move = new.means - old.means
    between = (share * (1 - share)).unsqueeze(-1) * (move.unsqueeze(-1) * move.unsqueeze(-2))
    within = old.covariances * (1 - share.unsqueeze(-1)) + new.covariances * share.unsqueeze(-1)
    return Moments(weights, old.means + share * move, within + between)


@torch.no_grad()
def track(
    running: Moments,
    count: Tensor,
    batch: Moments,
    momentum: float | None,
    usable: Tensor,
    sizes: tuple[Tensor | None, Tensor],
) -> Tensor:
    """Pool a batch into the running moments, in place, and count it: unless it is not ``usable``.

    The first batch replaces them. With no momentum, all the batches count alike. Return whether it
    was counted, which a checkpoint's second run never is. ``sizes`` are the running
    statistics' effective number of samples, if that is kept, and the batch's.
    """
    share = 1 / (count + 1).to(batch.means.dtype)
    if momentum is not None:
        share = share.where(count == 0, momentum)
    old = Moments(*(part.to(share.dtype) for part in running))
    new = blend(old, batch, share)
    # One bad batch must not spoil all later ones.
    usable = usable & first_run(batch.means)
    usable = usable & new.covariances.to(running.covariances.dtype).isfinite().all()
    for buffer, before, after in zip(running, old, new, strict=True):
        buffer.copy_(after.where(usable, before))
    if (kept := sizes[0]) is not None:
        pool = 1 / ((1 - share).square() / kept + share.square() / sizes[1])
        kept.copy_(pool.where(usable, kept))
    count.add_(usable)
    return usable
