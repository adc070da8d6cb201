"""One table of samples, and the matrices of its resamples."""

import numpy as np
from torch import Tensor

from .._arrays import ArrayLike, with_names
from .._errors import warn
from .._host import to_device
from .._samples.correlation import Method, Missing, correlate, usable_samples
from .._samples.covariance import check_room, empirical_covariance, looks_like_covariance
from .._settings import Settings


class Samples:
    """Checks X once. Nothing in a resample raises or warns: an unknown correlation is NaN."""

    def __init__(
        self, X: ArrayLike, method: Method, missing: Missing, standardize: bool, settings: Settings
    ) -> None:
        if not standardize and (method != "pearson" or missing == "pairwise"):
            raise ValueError("Rank and pairwise correlations have no scale: use standardize=True.")
        self.X, labels, self.dtype = usable_samples(
            X, method, missing, settings.device, settings.dtype
        )
        if self.X.ndim != 2:
            raise ValueError(f"X has shape {tuple(self.X.shape)}, but must be one (n, p) table.")
        if looks_like_covariance(self.X):
            warn(
                "X is square and symmetric, as a covariance is, but this takes samples. For a "
                "covariance use select.ebic.",
                UserWarning,
            )
        check_room(self.X, None, self.dtype, copies=12)
        self.n, self.p = self.X.shape
        self._method, self._gaps, self._standardize = method, missing == "pairwise", standardize
        self.S = with_names(self._matrix(self.X), labels.names)

    def rows(self, index: np.ndarray) -> Tensor:
        return self.X[to_device(index, self.X.device)]

    def matrices(self, index: np.ndarray) -> Tensor:
        """Return the matrix of each ``(..., m)`` list of rows."""
        return self._matrix(self.rows(index))

    def _matrix(self, samples: Tensor) -> Tensor:
        if self._standardize:
            return correlate(samples, self._method, self.dtype, self._gaps)
        return empirical_covariance(samples, dtype=self.dtype)
