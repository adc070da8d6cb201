"""The moments of a batch, and the running ones that a layer keeps for evaluation."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.team import Team
from .._samples.covariance import weighted_moments
from .._samples.pooling import pooled_centre, pooled_second_moment


class Moments(NamedTuple):
    weights: Tensor  # (K,)
    means: Tensor  # (K, p)
    covariances: Tensor  # (K, p, p)


def moments(X: Tensor, responsibilities: Tensor | None, team: Team | None = None) -> Moments:
    """Return the share, mean and covariance of each component of ``(n, p)`` samples.

    An empty one gets those of all of X. With no ``(n, K)`` responsibilities, X is ``(..., n, p)``
    and each of its sets is a component.
    """
    mass = X.new_ones(X.shape[:-1]) if responsibilities is None else responsibilities.T + 1e-10
    totals = mass.sum(-1) if team is None else team.sum(mass.sum(-1))
    weights, shares = totals / totals.sum(), (mass / totals.unsqueeze(-1)).unsqueeze(-1)
    if team is None:
        return Moments(weights, *weighted_moments(X, shares))
    means, centred = pooled_centre(team, X, shares)
    return Moments(weights, means.squeeze(-2), pooled_second_moment(team, centred, shares))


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
    share = (momentum * new.weights / weights).view(-1, 1)
    move = new.means - old.means
    between = (share * (1 - share)).unsqueeze(-1) * (move.unsqueeze(-1) * move.unsqueeze(-2))
    within = old.covariances * (1 - share.unsqueeze(-1)) + new.covariances * share.unsqueeze(-1)
    return Moments(weights, old.means + share * move, within + between)


@torch.no_grad()
def track(
    running: Moments, count: Tensor, batch: Moments, momentum: float | None, usable: Tensor
) -> None:
    """Pool a batch into the running moments, in place, and count it: unless it is not ``usable``.

    The first batch replaces them. With no momentum, all the batches count alike.
    """
    share = 1 / (count + 1).to(batch.means.dtype)
    if momentum is not None:
        share = share.where(count == 0, momentum)
    old = Moments(*(part.to(share.dtype) for part in running))
    new = blend(old, batch, share)
    # One bad batch must not spoil all later ones.
    usable = usable & new.covariances.to(running.covariances.dtype).isfinite().all()
    for buffer, before, after in zip(running, old, new, strict=True):
        buffer.copy_(after.where(usable, before))
    count.add_(usable)
