"""The arithmetic of a Gaussian mixture: moments in, densities out. Nothing here holds state."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.linalg import diagonal
from .._foundations.team import Team
from .._samples.covariance import weighted_moments
from .._samples.pooling import pooled_centre, pooled_second_moment

# A component with less than this share of an even split counts as empty.
EMPTY = 1e-3


class Moments(NamedTuple):
    weights: Tensor  # (K,)
    means: Tensor  # (K, p)
    covariances: Tensor  # (K, p, p)

    def strength(self) -> Tensor:
        """Return the factor on each component's penalty, ``(K, 1, 1)``: 1 for an even share.

        It is what a fixed penalty on the mean log-likelihood comes to in the M-step.
        """
        return (len(self.weights) * self.weights).clamp_min(EMPTY).reciprocal().view(-1, 1, 1)


class Components(NamedTuple):
    weights: Tensor
    means: Tensor
    precisions: Tensor

    def joint(self, X: Tensor) -> Tensor:
        """Return log πₖ + log N(x | μₖ, Θₖ⁻¹), as ``(n, K)``."""
        weights, means, precisions = (part.to(X.dtype) for part in self)
        factor = torch.linalg.cholesky_ex(precisions).L
        with full_precision(X):
            distances = ((X - means.unsqueeze(1)) @ factor).square().sum(-1).T
        constant = diagonal(factor).log().sum(-1) - X.shape[-1] * math.log(2 * math.pi) / 2
        return weights.log() + constant - distances / 2


def moments(X: Tensor, responsibilities: Tensor, team: Team | None = None) -> Moments:
    """Return each component's share, mean and covariance. An empty one gets those of all of X."""
    mass = responsibilities.T + 1e-10
    totals = mass.sum(1) if team is None else team.sum(mass.sum(1))
    weights, shares = totals / totals.sum(), (mass / totals[:, None]).unsqueeze(-1)
    if team is None:
        return Moments(weights, *weighted_moments(X, shares))
    means, centred = pooled_centre(team, X, shares)
    return Moments(weights, means.squeeze(-2), pooled_second_moment(team, centred, shares))


def slices(X: Tensor, count: int, team: Team | None) -> Tensor:
    """Return one-hot responsibilities that cut the points across their direction of most variance.

    The slices are equally likely under a Gaussian. Unlike k-means, this never waits for the device.
    """
    _, (mean,), (covariance,) = moments(X, X.new_ones(len(X), 1), team)
    power = covariance
    with full_precision(X):
        for _ in range(4):  # The sixteenth power is nearly a multiple of the direction's projector.
            power = power / power.norm()
            power = power @ power
        direction = power.index_select(0, diagonal(power).argmax(0, keepdim=True))[0]
        scores = (X - mean) @ direction / (direction @ covariance @ direction).sqrt()
    labels = (count * (1 + (scores / math.sqrt(2)).erf()) / 2).nan_to_num(0).floor()
    return (labels.clamp_max(count - 1)[:, None] == torch.arange(count, device=X.device)).to(
        X.dtype
    )


def blend(old: Moments, new: Moments, momentum: Tensor) -> Moments:
    """Return the moments of a pool in which ``new`` has the share ``momentum`` of the samples."""
    weights = torch.lerp(old.weights, new.weights, momentum)
    share = (momentum * new.weights / weights).view(-1, 1)
    move = new.means - old.means
    between = (share * (1 - share)).unsqueeze(-1) * (move.unsqueeze(-1) * move.unsqueeze(-2))
    within = old.covariances * (1 - share.unsqueeze(-1)) + new.covariances * share.unsqueeze(-1)
    return Moments(weights, old.means + share * move, within + between)
