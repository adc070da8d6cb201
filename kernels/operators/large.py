"""The C++ operators for large graphs, behind the few calls that use them safely."""

import weakref
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from . import build

_ops = torch.ops.torchglasso_sparse


def local_order(matrix: csr_array) -> np.ndarray:
    """Return an order of a symmetric matrix's variables in which neighbours are near each other."""
    return reverse_cuthill_mckee(matrix, symmetric_mode=True).astype(np.int64)


def logdet(matrix: csr_array, drop: float, effort: float) -> float:
    """Factorise without the fill below ``drop``. NaN if a row takes over ``effort`` products."""
    build.load("sparse")
    order = local_order(matrix)
    return _ops.logdet.default(*_compressed(matrix[order][:, order]), drop, effort)


class NarrowScreen:
    """Finds the large products of ``(p, n)`` float32 vectors, each of norm at most 1."""

    def __init__(self, vectors: Tensor) -> None:
        build.load("sparse")
        self._vectors = vectors.contiguous()
        self._handle = _ops.open_screen.default(self._vectors)
        # Allocating these for each scan would fragment the heap, between the links that are kept.
        self._ends, self._sizes = vectors.new_empty(0, 2, dtype=torch.int32), vectors.new_empty(0)
        self.works = self._handle != 0  # It needs AVX2.
        if self.works:
            weakref.finalize(self, _ops.close_screen.default, self._handle)

    def scan(
        self, rows: slice, columns: slice, threshold: float, most: int
    ) -> tuple[Tensor, Tensor] | None:
        """Return the ``(2, k)`` pairs above the diagonal that pass in float32, and their sizes.

        Return None if bytes leave more than ``most`` in doubt.
        """
        if len(self._sizes) < most:
            self._ends, self._sizes = self._ends.new_empty(most, 2), self._sizes.new_empty(most)
        ends, sizes = self._ends[:most], self._sizes[:most]
        edges = rows.start, rows.stop, columns.start, columns.stop
        count = _ops.scan.default(self._handle, *edges, threshold, ends, sizes)
        return None if count < 0 else (ends[:count].T.long(), sizes[:count].clone())


class Step(NamedTuple):
    """Sums over some columns."""

    moved: float  # The squares of ΘW − I that the step removes.
    dropped: float  # Those that it leaves, by dropping entries of W.
    entries: float  # Of W.
    failures: float  # The columns for which W was not positive definite.


class Job:
    """GLASSO with a sparse W, on one block of m variables, rescaled to a unit diagonal.

    Parameters
    ----------
    data : Tensor
        S, or with ``are_vectors`` a row for each variable, whose products are S.
    variables, scale : array, ``(m,)``
        Each variable's row of the data, and its factor.
    start : csr_array
        A symmetric guess at W, without its diagonal. It stores an entry wherever |S| > α.
    """

    def __init__(
        self,
        data: Tensor,
        are_vectors: bool,
        variables: np.ndarray,
        scale: np.ndarray,
        alpha: float,
        start: csr_array,
    ) -> None:
        build.load("sparse")
        self.size, self.dtype = len(scale), data.dtype
        self._kept = data.contiguous(), _tensor(variables, np.int64), _tensor(scale, np.float64)
        data, *place = self._kept
        self._handle = _ops.open_job.default(data, are_vectors, *place, alpha, *_compressed(start))
        self.close = weakref.finalize(self, _ops.close_job.default, self._handle)

    def step(self, columns: range, drop: float, room: float) -> Step:
        """Step some columns. More ``entries`` than the room means that not all were stepped."""
        return Step(*_ops.step.default(self._handle, columns.start, columns.stop, drop, room))

    def advance(self, share: float) -> None:
        """End a sweep in which every column has stepped."""
        _ops.advance.default(self._handle, share)

    def bound(self) -> tuple[float, float]:
        """Form Θ. Return its gap, if it is positive definite, and tr(SΘ) + ΣΛ∘|Θ|."""
        return _ops.bound.default(self._handle)

    def prove(self) -> bool:
        """Try to prove the Θ that was last formed positive definite."""
        return _ops.prove.default(self._handle)

    def precision(self) -> tuple[csr_array, np.ndarray]:
        """Return that Θ's off-diagonal part, and its diagonal."""
        own = np.empty(self.size)
        return self._matrix(*_ops.precision.default(self._handle, torch.from_numpy(own))), own

    def dual(self) -> csr_array:
        return self._matrix(*_ops.dual.default(self._handle))

    def _matrix(self, first: Tensor, index: Tensor, value: Tensor) -> csr_array:
        narrow = first.int() if len(index) < 2**31 else first  # Or SciPy would widen the indices.
        return csr_array((value.numpy(), index.numpy(), narrow.numpy()), (self.size, self.size))


def _tensor(array: np.ndarray, dtype: type) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array, dtype))


def _compressed(matrix: csr_array) -> tuple[Tensor, Tensor, Tensor]:
    matrix.sort_indices()
    first, index = (_tensor(x, np.int64) for x in (matrix.indptr, matrix.indices))
    return first, index, _tensor(matrix.data, np.float64)
