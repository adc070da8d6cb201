"""What ``sting`` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._core.frozen import Triangle
from .._core.layout import Layout, batches_of, group_by_size
from .._core.points import read_mean
from .._core.result import Result, on_demand, register
from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.gaussian import Factor, refuse_student
from .._foundations.host import to_device
from .._foundations.libraries import has_operators
from .._foundations.linalg import accurate_inverse, factorise
from .._kernels.operators import large
from .._kernels.plain.reference import wide_dtype

_BATCH_ENTRIES = 2**22
# A larger block is factorised without its smallest fill, which moves its log-determinant by far
# less than the gap.
_LARGEST_EXACT = 4096


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseResult(Result):
    """A ``Result`` for one problem, whose matrices are coalesced sparse COO tensors.

    Attributes
    ----------
    blocks : Tensor, ``(p,)``
        Each variable's block. The precision and the covariance are zero between blocks.
    n_covariances : int
        How many of the p(p − 1) / 2 covariances were computed exactly to find the blocks.
    rank : int or None
        The rank of the bounds that spared the others, or None if there were no bounds.
    """

    _TENSORS: ClassVar[tuple[str, ...]] = (*Result._TENSORS, "blocks")
    _METADATA: ClassVar[tuple[str, ...]] = (*Result._METADATA, "n_covariances", "rank")

    blocks: Tensor
    n_covariances: int
    rank: int | None
    # W in the blocks that the sparse engine solved. Like the other duals, it is not stored.
    _sparse_dual: csr_array | None = None

    @on_demand
    def covariance(self) -> Tensor:
        """The inverse of ``precision``, computed when first read. Each of its blocks is full."""
        own = self._diagonal()
        sizes = self.blocks.bincount()
        memory.require(
            100 * int(sizes.square().sum()),
            own.device,
            "The covariance, whose blocks are full,",
            "For some of its columns, solve with result.to_scipy() by scipy.sparse.linalg.cg.",
        )
        (isolated,) = (sizes[self.blocks] == 1).nonzero(as_tuple=True)
        indices, values = [isolated.expand(2, -1)], [1 / own[isolated]]
        for layout, dense in self._dense_blocks(self.blocks.cpu().numpy()):
            variables, real = (to_device(x, own.device) for x in (layout.variables, layout.real))
            block, row, column = (real.unsqueeze(-1) & real.unsqueeze(-2)).nonzero(as_tuple=True)
            indices.append(torch.stack([variables[block, row], variables[block, column]]))
            values.append(accurate_inverse(dense)[block, row, column])
        return self._like_precision(torch.cat(indices, 1), torch.cat(values))

    @on_demand
    def partial_correlation(self) -> Tensor:
        """−Θᵢⱼ / √(ΘᵢᵢΘⱼⱼ), with ones on the diagonal."""
        (row, column), scale = self.precision.indices(), self._diagonal().rsqrt()
        partial = -self.precision.values() * (scale[row] * scale[column])
        return self._like_precision(self.precision.indices(), partial.where(row != column, 1))

    @on_demand
    def objective(self) -> Tensor:
        """−logdet Θ + tr(SΘ) + ΣΛ∘|Θ|, computed when first read."""
        return (self._linear - self._logdet).to(self.precision.dtype)

    def to_distribution(
        self, mean: ArrayLike = None, *, df: float | None = None
    ) -> MultivariateNormal:
        """Return N(mean, Θ⁻¹) as a torch distribution, which is dense."""
        refuse_student(df)
        memory.require(
            48 * self.precision.shape[-1] ** 2,
            self.precision.device,
            "A torch distribution, which is dense,",
            "log_prob and mahalanobis need no p × p matrix.",
        )
        dense = self.precision.to_dense()
        return Factor.of(dense).distribution(read_mean(mean, dense, self.names), dense)

    def _to_freeze(self) -> Triangle:
        """Only a factorisation could show that float32 will do, so it is scored in float64."""
        row, column = self.precision.indices()
        is_upper = row <= column
        counts = row[is_upper].bincount().unsqueeze(0)
        values = self.precision.values()[is_upper]
        return Triangle(counts, column[is_upper].int(), values, self._logdet.view(1), True)

    def _distances(self, points: Tensor, means: Tensor | None) -> Tensor:
        """There is no factor, so the terms of xᵀΘx may cancel: sum them in the widest type."""
        centred = points if means is None else points - means.unsqueeze(-2)
        wide = centred.reshape(-1, centred.shape[-1]).to(wide_dtype(centred))
        images = torch.sparse.mm(self.precision.to(wide.dtype), wide.T).T
        distances = (images * wide).sum(-1).clamp_min(0).to(centred.dtype)
        return distances.view(centred.shape[:-1])

    def _log_determinant(self) -> Tensor:
        return self._logdet

    @on_demand
    def _logdet(self) -> Tensor:
        own = self._diagonal().to(wide_dtype(self.precision))
        labels, matrix = self.blocks.cpu().numpy(), self.to_scipy()
        sizes = np.bincount(labels)
        logdet = own[to_device(sizes[labels] == 1, own.device)].log().sum()
        drop = min(max(math.sqrt(float(self.gap)) / 30, 1e-9), 3e-5)
        labels = labels.copy()
        for label, size in enumerate(sizes.tolist()):
            if size == 1 or (size <= _LARGEST_EXACT and memory.fits(32 * size**2, own.device)):
                continue
            (variables,) = np.nonzero(labels == label)
            block = matrix[variables][:, variables].astype(np.float64)
            # Dense storage would take size² / 3 products for each row, but far quicker ones.
            if has_operators("sparse") and math.isfinite(
                found := large.logdet(block, drop, max(size**2 / 300, 1e5))
            ):
                logdet += found
                labels[variables] = -1 - variables
        for _, dense in self._dense_blocks(labels):
            logdet += factorise(dense.to(own.dtype))[1].sum()
        return logdet

    def _diagonal(self) -> Tensor:
        row, column = self.precision.indices()
        return self.precision.values()[row == column]

    def _like_precision(self, indices: Tensor, values: Tensor) -> Tensor:
        shape = self.precision.shape
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False
        ).coalesce()

    def _dense_blocks(self, labels: np.ndarray) -> Iterator[tuple[Layout, Tensor]]:
        """Yield the precision's blocks of two or more variables, padded with the identity."""
        matrix, device = self.to_scipy(), self.precision.device
        layouts = group_by_size(labels[None], np.ones(1, dtype=bool))
        for layout in batches_of(layouts, _BATCH_ENTRIES):
            count, m = layout.variables.shape
            memory.require(
                32 * count * m * m, device, f"Factorising a block of {m:,}", "Free some memory."
            )
            yield layout, layout.pad_(to_device(blocks_of(matrix, layout), device))


def blocks_of(matrix: csr_array, layout: Layout) -> np.ndarray:
    """Return a sparse matrix's ``(b, m, m)`` diagonal blocks, padded with zeros."""
    count, m = layout.variables.shape
    variables, (slots,) = layout.variables[layout.real], np.nonzero(layout.real.ravel())
    entries = matrix[variables][:, variables].tocoo()
    rows, columns = slots[entries.row], slots[entries.col]
    inside, dense = rows // m == columns // m, np.zeros((count * m, m), matrix.dtype)
    dense[rows[inside], columns[inside] % m] = entries.data[inside]
    return dense.reshape(count, m, m)
