"""The graphs of many resamples of one table: at one penalty, or each at its own best by EBIC."""

import numpy as np
import torch
from torch import Tensor

from .._core.grid import default_grid
from .._core.result import Result
from .._core.settings import Settings
from .._foundations.arrays import ArrayLike, column_names, with_names
from .._foundations.errors import check_choice, warn
from .._foundations.matching import as_matrix
from .._samples.sizes import warn_of_thin_pairs
from .bisection import Bisection
from .criterion import check_gamma, weights_for
from .samples import Samples
from .search import Search, chunks


class Refits:
    """Fits every list of rows by one rule, and counts those that give trouble."""

    def __init__(
        self,
        samples: Samples,
        alpha: ArrayLike,
        gamma: float,
        n_alphas: int,
        min_ratio: float,
        settings: Settings,
    ) -> None:
        self.chooses = isinstance(alpha, str)
        if self.chooses:
            check_choice("alpha", alpha, ["ebic"])
        check_gamma(gamma)
        self.noise = samples.noise
        if self.chooses:
            weights = weights_for(None, samples.S, self.noise)
        else:
            weights = as_matrix(alpha, "alpha", column_names(samples.S))
            warn_of_thin_pairs(samples.S, "A fixed alpha")
        self.samples, self.gamma = samples, gamma
        self.search = Search(samples.S, [1.0], 1, 1, weights, settings)
        self.ratios = default_grid(self.search.alphas[0], n_alphas, min_ratio)

    def of(self, *lists: np.ndarray) -> tuple[Result, Tensor, Tensor]:
        """Fit ``(b, n)`` arrays of rows as one batch.

        Return the results, NaN where there is none; each one's α, or 1 if that was given; and which
        had a constant column.
        """
        p = self.samples.p
        pieces = [x[own] for x in lists for own in chunks(len(x), 8 * p * x.shape[1])]
        parts = list(map(self.samples.matrices, pieces))
        constants = torch.cat(list(map(self.samples.constants, pieces, parts)))
        self.search.note_constants(constants)
        sizes = torch.cat([self.samples.shares[torch.from_numpy(index)].sum(1) for index in lists])
        return *self.fit(torch.cat(parts), sizes), constants.any(1)

    def fit(self, S: Tensor, sizes: Tensor) -> tuple[Result, Tensor]:
        alphas = torch.ones_like(sizes)
        if self.chooses:
            alphas = Bisection(
                self.search, S, sizes, self.gamma, self.ratios, self.noise
            ).best_alphas()
        named = with_names(S[...], column_names(self.samples.S))
        return self.search.fit(named, alphas, self.search.settings), alphas

    def report(self, failed: int, constant: int, count: int, unit: str, fate: str) -> None:
        """Warn of whatever went wrong. ``fate`` is what became of those with no solution."""
        self.search.warn_of_failures(failed, count, unit, fate)
        if constant:
            warn(
                f"In {constant} of {count} {unit}, {self.search.constants()} had no variance, and "
                "so no edges. Drop columns that hardly vary.",
                RuntimeWarning,
            )
        self.search.warn_if_short(unit)
