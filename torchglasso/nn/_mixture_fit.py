"""What ``fit`` does around EM: it reads the data set, and gives each run its start."""

import itertools
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._foundations.arrays import ArrayLike, column_names, in_order, with_names
from .._foundations.errors import check_count
from .._foundations.matching import by_rows
from .._foundations.random import seed_from
from .._samples.covariance import checked_samples, checked_weights
from . import _batches, _starts
from ._mixture_batches import Mixture, require_room

_TABLES = 8  # The (n, K) arrays that k-means or a step of EM holds.


class DataSet(NamedTuple):
    """The samples that have any weight."""

    points: Tensor
    weights: Tensor  # Their mean is 1.
    size: Tensor  # The sum of the weights as they were given.
    given_starts: list[Tensor]

    def starts(self, n_components: int, n_init: int, seed: int | None) -> Iterator[Tensor]:
        """Return each run's first responsibilities. Those of k-means are made when needed."""
        random = np.random.RandomState(seed_from(seed) % 2**32)
        drawn = (
            _starts.k_means(self.points, n_components, random, self.weights)
            for _ in range(n_init - len(self.given_starts))
        )
        return itertools.chain(self.given_starts, drawn)


def check_options(n_init: int, max_iter: int, tol: float, supervised: bool, labels: object) -> None:
    check_count("n_init", n_init, 1)
    check_count("max_iter", max_iter, 1)
    if not (isinstance(tol, numbers.Real) and tol >= 0):
        raise ValueError(f"tol is {tol!r}: use a number, at least 0, such as 1e-4")
    if supervised and (labels is None or n_init > 1):
        raise ValueError("supervised=True needs labels, and has one start: leave n_init at 1.")


def read(
    mixture: Mixture, X: ArrayLike, sample_weights: ArrayLike, labels: ArrayLike, means: ArrayLike
) -> DataSet:
    names, count = column_names(X), mixture.n_components
    samples = with_names(checked_samples(X, None, None)[0][...], names)
    points = _batches.read_points(mixture, samples, mixture.means)
    weights = points.new_ones(len(points))
    if sample_weights is not None:
        weights = checked_weights(by_rows(sample_weights, "sample_weights", X), points).squeeze(-1)
    if points.ndim != 2 or weights.ndim != 1 or weights.count_nonzero() < count:
        raise ValueError(
            f"X must be (n, p), with a sample for each of {count} components, not counting "
            "those of weight zero."
        )
    require_room(mixture, points, _TABLES, "Fitting", "Fit to a part of the samples.")
    if means is not None:
        means = in_order(means, "means", names)
    given = _starts.given(by_rows(labels, "labels", X), means, count, points)
    if sample_weights is None:
        return DataSet(points, weights, weights.sum(), given)
    kept = weights > 0
    scaled = weights[kept] / weights[kept].mean()
    return DataSet(points[kept], scaled, weights.sum(), [start[kept] for start in given])
