"""The density of a Gaussian mixture. Nothing here holds state."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.gaussian import Factor, log_density
from ._statistics import pieces


class Components(NamedTuple):
    weights: Tensor  # Exactly 0 for a component that has been dropped.
    means: Tensor
    factor: Factor

    def joint(self, X: Tensor) -> Tensor:
        """Return log πₖ + log N(x | μₖ, Θₖ⁻¹), as ``(K, n)``."""
        means, dropped = self.means.to(X.dtype).unsqueeze(1), self.weights == 0
        parts = [self.factor.squared_distances(part - means) for part in pieces(X, 0, means)]
        distances = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        # The logarithm of 0 would make the gradient NaN.
        prior = self.weights.masked_fill(dropped, 1).log().masked_fill(dropped, -torch.inf)
        return log_density(distances, self.factor.logdet + 2 * prior, X.shape[-1])


def without(weights: Tensor, dropped: Tensor) -> Tensor:
    """Give some components no weight at all, so that they lend no density to an outlier."""
    weights = weights.masked_fill(dropped, 0)
    return weights / weights.sum()
