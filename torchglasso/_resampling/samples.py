"""One table of samples, and the matrices of its resamples."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._core.settings import Settings
from .._foundations.arrays import SEQUENCES, ArrayLike, with_names
from .._foundations.host import to_device
from .._foundations.linalg import diagonal
from .._foundations.matching import as_groups, group_members
from .._kernels.plain.reference import outer, wide_dtype
from .._samples.completion import completed, unknown_pairs
from .._samples.correlation import (
    Method,
    Missing,
    correlate,
    usable_samples,
)
from .._samples.covariance import (
    check_room,
    empirical_covariance,
    second_moment,
    unit_diagonal,
)
from .._samples.dependence import with_dependence
from .._samples.em import em_covariance
from .._samples.gaps import row_shares
from .._samples.ordinal import (
    declared_levels,
    ordinal_columns,
    with_levels_read,
    with_shared_levels,
)
from .._samples.origin import with_origin, with_sample_size
from .._samples.sizes import noise_ratios

_BY_MOMENTS = "pearson", "clr"


class Samples:
    """Checks X once. Nothing in a resample raises or warns: an unknown correlation is NaN."""

    def __init__(
        self, X: ArrayLike, method: Method, missing: Missing, standardize: bool, settings: Settings
    ) -> None:
        if not standardize and (method not in _BY_MOMENTS or missing == "pairwise"):
            raise ValueError(
                "Rank, polychoric and pairwise correlations have no scale: use standardize=True."
            )
        X = with_levels_read(X, method)
        self.X, labels, self.dtype = usable_samples(
            X, method, missing, settings.device, settings.dtype
        )
        if self.X.ndim != 2:
            raise ValueError(f"X has shape {tuple(self.X.shape)}, but must be one (n, p) table.")
        check_room(self.X, None, self.dtype, copies=12)
        self.n, self.p = self.X.shape
        self._method, self._standardize = method, standardize
        self._missing: Missing = "raise" if missing == "drop" else missing
        self.shares = row_shares(self.X, missing)
        self.n_samples = float(self.shares.sum())  # As ``correlation`` counts them.
        self._names, self._unknown = labels.names, unknown_pairs(self.X, labels)
        self.take_as_ordinal(ordinal_columns(X, self.X, method))

    def take_as_ordinal(self, ordinal: Tensor | None) -> None:
        """Fix which columns are ordinal, so that every resample is treated alike, and form S."""
        self.ordinal = ordinal
        self.S = with_dependence(
            self._noted(completed(self._matrix(self.X), self._unknown)), self.X
        )
        self.noise = noise_ratios(self.S)

    def _noted(self, S: Tensor) -> Tensor:
        S = with_origin(S, self.X, self._method, self._standardize, self._missing, self.ordinal)
        return with_sample_size(with_names(S, self._names), float(self.shares.sum()))

    def joined(self, other: "Samples") -> "Samples":
        """Return the rows of both, to draw from. Its S is still this one's."""
        both = copy.copy(self)
        vars(both).pop("_centred", None)
        both.X, both.n = torch.cat([self.X, other.X.to(self.X)]), self.n + other.n
        both.shares = torch.cat([self.shares, other.shares])
        both.noise = noise_ratios(both._noted(self.S[...]))
        return both

    def constants(self, index: np.ndarray, matrices: Tensor) -> Tensor:
        """Mark, on the CPU, the columns that are constant in each of several lists of rows."""
        # Such a column has no correlations, which spares looking at most resamples.
        suspects = (matrices.count_nonzero(-1) <= 1).cpu()
        for member in suspects.any(1).nonzero().flatten().tolist():
            rows = self.rows(index[member])
            least = rows.nan_to_num(torch.inf).amin(0)
            suspects[member] &= (least >= rows.nan_to_num(-torch.inf).amax(0)).cpu()
        return suspects

    def rows(self, index: np.ndarray) -> Tensor:
        return self.X[to_device(index, self.X.device)]

    def matrices(self, index: np.ndarray) -> Tensor:
        """Return the matrix of a list of rows, or of each of several."""
        if self._method not in _BY_MOMENTS or self._missing != "raise":
            S = self._matrix(self.rows(index), resampled=True)
            return S if self._unknown is None else S.where(~(self._unknown & S.isnan()), self.S)
        centred, spread = self._centred
        rows = centred[to_device(index, centred.device)]
        moment = second_moment(rows, None)
        covariance = moment - outer(rows.mean(-2))
        varies = diagonal(covariance) > 1e4 * torch.finfo(moment.dtype).eps * diagonal(moment)
        covariance *= outer(varies)
        S = unit_diagonal(covariance) if self._standardize else covariance * outer(spread)
        return S.to(self.dtype)

    def fold(self, train: np.ndarray, test: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the training rows' matrix, and the test rows' about the same mean and scale."""
        known, new = (self.rows(rows).to(wide_dtype(self.X)) for rows in (train, test))
        known, new = known - known[0], new - known[0]
        spread = known.std(0, correction=0)
        new = (new - known.mean(0)) / (spread.where(spread > 0, 1) if self._standardize else 1)
        return self.matrices(train), second_moment(new, None)

    @cached_property
    def _centred(self) -> tuple[Tensor, Tensor]:
        """X less its median, over its spread, and that spread.

        The median is near every resample's mean, so moments about it need only one pass.
        """
        centred = self.X.to(wide_dtype(self.X))
        # median() refuses to run on CUDA under torch.use_deterministic_algorithms(True).
        centred = centred - centred.sort(0).values[(len(centred) - 1) // 2]
        spread = centred.abs().amax(0)
        return centred / spread.where(spread > 0, 1), spread

    def _matrix(self, samples: Tensor, resampled: bool = False) -> Tensor:
        if self._standardize:
            return correlate(
                samples, self._method, self.dtype, self._missing, resampled, self.ordinal
            )
        if self._missing == "em":
            return em_covariance(samples, resampled).to(self.dtype)
        return empirical_covariance(samples, dtype=self.dtype, wait=False)


def read_groups(
    tables: Sequence[ArrayLike],
    titles: Sequence[str] | None,
    method: Method,
    missing: Missing,
    standardize: bool,
    settings: Settings,
) -> list[Samples]:
    """Check each of several tables. An error says which it is about."""
    groups = []
    for k, table in enumerate(tables):
        try:
            groups.append(Samples(table, method, missing, standardize, settings))
        except ValueError as error:
            if len(tables) > 1:
                error.args = (f"In {titles[k] if titles else f'class {k}'}: {error}",)
            raise
    marks = [own.ordinal for own in groups if own.ordinal is not None]
    if any(not torch.equal(own, marks[0]) for own in marks):
        for group in groups:
            group.take_as_ordinal(torch.stack(marks).all(0))
    return groups


def as_tables(groups: ArrayLike, method: Method, titles: Sequence[str] = ()) -> list[Tensor]:
    """Read several tables with the same columns, which may be ordered Categoricals."""
    _, groups = group_members(groups)
    if not isinstance(groups, SEQUENCES):
        return as_groups(groups, "X", titles)
    read = [with_levels_read(table, method) for table in groups]
    found = as_groups(read, "X", titles)
    for own, table in zip(found, read, strict=True):
        vars(own)["_ordinal"] = declared_levels(table)
    return with_shared_levels(found, titles or [f"X[{k}]" for k in range(len(found))])
