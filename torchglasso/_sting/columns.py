"""The data matrix, read in pieces and centred, so that products of its columns are entries of S."""

import hashlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, column_names, placement
from .._foundations.errors import Labels
from .._foundations.host import moved
from .._foundations.linalg import diagonal
from .._foundations.tiles import tile_width
from .._kernels.plain.reference import wide_dtype
from .._samples.covariance import check_finite, warn_of_covariance

Index: TypeAlias = slice | Tensor

PIECE = 2**17  # The entries of X that are converted at a time, which fit in a CPU's cache.
_RUN = 2**23  # The entries that go into one product, when blocks of S are formed.


class Columns:
    """n samples of p variables. X stays where it is, and as it is: it may be a memory map.

    Attributes
    ----------
    variance : Tensor, ``(p,)``
        The diagonal of S.
    unit : float
        The largest variance, in which ``vectors`` and ``norms`` measure S so as not to overflow.
    """

    def __init__(
        self, X: ArrayLike, standardize: bool, device: DeviceLike, dtype: torch.dtype | None
    ) -> None:
        self.labels = Labels((), column_names(X))
        self._X = X = _sliceable(X)
        if X.ndim != 2 or X.shape[0] < 2 or X.shape[1] < 1:
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but must be (n, p): at least two samples (rows) "
                "of at least one variable, and no batch."
            )
        self.n, self.p = X.shape
        if self.n == self.p:  # A corner is enough to tell, and all that is sure to fit.
            warn_of_covariance(as_tensor(X[:64, :64], "X"))
        first = as_tensor(X[:1, :1], "X")
        self.device, self.dtype = placement(first, device, dtype)
        self.wide = wide_dtype(self.device)
        # A float32 sum of n terms can be out by n·eps, which the screen must allow for.
        self.narrow = torch.float32 if self.n <= 2**14 else self.wide
        self.width = min(tile_width(self.device), max(64, 2**25 // self.n))
        memory.require(
            8 * (30 * self.p + 6 * self.n * min(self.p, self.width)),
            self.device,
            f"Screening {self.p:,} variables of {self.n:,} samples",
            "Use fewer variables, or fewer samples.",
        )

        # Measuring from a sample removes a large offset, and a constant, without rounding.
        self._origin = moved(as_tensor(X[:1], "X")[0], self.device, self.wide)
        self._mean, length = self._mean_and_length()
        self.constant = length == 0
        self.variance = torch.ones_like(length) if standardize else length.square() / self.n
        self._factor = (self.variance.sqrt() / length).where(~self.constant, 0)
        self.unit = float(self.variance.max()) or 1.0
        self.norms = (self.variance / self.unit).sqrt().where(~self.constant, 0)
        self._kept: Tensor | None = None

    def fingerprint(self) -> str:
        """Describe the values, well enough to tell one rank's X from another's."""
        digest = hashlib.sha256(self._origin.cpu().numpy().tobytes())
        return f"{digest.hexdigest()[:8]} with variances up to {self.unit:.4g}"

    def keep(self) -> None:
        """Hold a copy for ``vectors``, if it takes under half of the free memory."""
        size = self.n * self.p * self.narrow.itemsize
        if size <= memory.TRIFLE or size <= memory.available(self.device) / 2:
            self._kept = self.vectors(slice(None))

    @property
    def is_kept(self) -> bool:
        return self._kept is not None

    def release(self) -> None:
        self._kept = None

    def vectors(self, index: Index) -> Tensor:
        """Return ``(k, n)`` vectors whose products are S / ``unit``, in the screen's type."""
        if self._kept is not None:
            return self._kept[index]
        factor = self._factor[index] / self.unit**0.5
        return self._read(range(self.n), index, factor, self.narrow)

    def exact_vectors(self, variables: Tensor) -> Tensor:
        """Return ``(k, n)`` vectors whose products are S, in the answer's type."""
        return self._read(range(self.n), variables, self._factor[variables], self.dtype)

    def covariances(self, variables: Tensor, real: Tensor) -> Tensor:
        """Return the ``(b, m, m)`` blocks of S. Where not ``real``, a variable is isolated."""
        count, m = variables.shape
        index = variables.flatten()
        S = memory.zeros((count, m, m), self.dtype, self.device)
        factor = self._factor[index] * real.flatten()
        step = max(256, _RUN // len(index))
        for first in range(0, self.n, step):
            samples = range(first, min(first + step, self.n))
            vectors = self._read(samples, index, factor, self.dtype).view(count, m, -1)
            S.baddbmm_(vectors, vectors.mT, beta=int(first > 0))
        diagonal(S).copy_(self.variance[variables])
        return S

    def _read(self, samples: range, index: Index, factor: Tensor, dtype: torch.dtype) -> Tensor:
        """Return some samples of some variables, centred and scaled, a variable to a row."""
        vectors = memory.zeros((len(factor), len(samples)), dtype, self.device)
        mean = self._mean[index]
        for rows, part, piece in self._pieces(samples, index):
            places = slice(rows.start - samples.start, rows.stop - samples.start)
            vectors[part, places] = piece.sub_(mean[part]).mul_(factor[part]).T
        return vectors

    def _pieces(self, samples: range, index: Index) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield rows of X, a part of the index, and a copy of that piece less the origin."""
        origin, X = self._origin[index], self._X
        wanted: Any = range(self.p)[index] if isinstance(index, slice) else index
        if isinstance(wanted, Tensor):
            wanted = wanted.to(X.device) if isinstance(X, Tensor) else wanted.cpu().numpy()
        size = PIECE if self.device.type == "cpu" else _RUN
        height = min(len(samples), max(256, size // len(origin)))
        width = max(1, size // height)
        for top in samples[::height]:
            rows = slice(top, min(top + height, samples.stop))
            band = X[rows]
            for left in range(0, len(origin), width):
                part = slice(left, left + width)
                own = wanted[part]
                own = slice(own.start, own.stop) if isinstance(own, range) else own
                piece = moved(as_tensor(band[:, own], "X"), self.device, self.wide)
                yield rows, part, piece - origin[part]

    def _mean_and_length(self) -> tuple[Tensor, Tensor]:
        """Pool the pieces' means and centred norms, by Chan's formula, safe from overflow."""
        mean, length = torch.zeros_like(self._origin), torch.zeros_like(self._origin)
        for rows, part, piece in self._pieces(range(self.n), slice(None)):
            own = piece.mean(0)
            spread = piece.sub_(own).abs_().amax(0)
            spread = spread.where(spread > 0, 1)
            within = piece.div_(spread).square_().sum(0).sqrt_() * spread
            shift, share = own - mean[part], len(piece) / rows.stop
            length[part] = length[part].hypot(within).hypot(shift * (rows.start * share) ** 0.5)
            mean[part] += shift * share
        if not length.isfinite().all():
            variable = int((~length.isfinite()).nonzero()[0])
            column = as_tensor(self._X[:, variable : variable + 1], "X")
            check_finite(column, self.labels, variable)
            raise ValueError(f"X overflows in {self.labels.variable(variable)}: rescale it.")
        return mean, length


def _sliceable(X: ArrayLike) -> ArrayLike:
    if isinstance(X, np.ndarray) and X.dtype.kind in "biuf":
        return X
    if scipy.sparse.issparse(X):
        return scipy.sparse.csr_array(X)
    X = as_tensor(X, "X")
    if X.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "sting has no gradient: pass X.detach(), or differentiate solve(correlation(X), alpha)."
        )
    return X.detach().numpy() if X.is_cpu and not X.is_floating_point() else X.detach()
