"""The arithmetic of a Gaussian mixture: moments in, densities out. Nothing here holds state."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.gaussian import Factor, log_density
from .._foundations.linalg import diagonal
from .._foundations.team import Team
from ._statistics import moments

# A component with less than this share of an even split counts as empty.
EMPTY = 1e-3


def strength(weights: Tensor) -> Tensor:
    """Return the factor on each component's penalty, ``(K, 1, 1)``: 1 for an even share.

    It is what a fixed penalty on the mean log-likelihood comes to in the M-step.
    """
    return (len(weights) * weights).clamp_min(EMPTY).reciprocal().view(-1, 1, 1)


class Components(NamedTuple):
    weights: Tensor
    means: Tensor
    precisions: Tensor

    def joint(self, X: Tensor) -> Tensor:
        """Return log πₖ + log N(x | μₖ, Θₖ⁻¹), as ``(n, K)``."""
        factor = Factor.of(self.precisions)
        distances = factor.squared_distances(X - self.means.to(X.dtype).unsqueeze(1))
        return self.weights.to(X.dtype).log() + log_density(distances, factor.logdet, X.shape[-1]).T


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
