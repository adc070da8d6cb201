"""The density of a mixture. Nothing here holds state."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.gaussian import Factor, log_density


class Components(NamedTuple):
    weights: Tensor  # Exactly 0 for a component that has been dropped.
    means: Tensor
    factor: Factor  # Of K precisions, or of the one that they share.
    df: float | None = None

    def distances(self, X: Tensor) -> Tensor:
        """Return the ``(K, n)`` squared distances."""
        return self.factor.squared_distances(X, self.means.to(X.dtype))

    def joint(self, X: Tensor, distances: Tensor | None = None) -> Tensor:
        """Return log πₖ + log f(x | μₖ, Θₖ), as ``(K, n)``."""
        distances, dropped = (
            self.distances(X) if distances is None else distances,
            self.weights == 0,
        )
        # The logarithm of 0 would make the gradient NaN.
        prior = self.weights.masked_fill(dropped, 1).log().masked_fill(dropped, -torch.inf)
        return log_density(distances, self.factor.logdet + 2 * prior, X.shape[-1], self.df)


def without(weights: Tensor, dropped: Tensor) -> Tensor:
    """Give some components no weight at all, so that they lend no density to an outlier."""
    weights = weights.masked_fill(dropped, 0)
    return weights / weights.sum()
