"""What ``sting`` returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.gaussian import Factor
from .._foundations.host import to_device
from .._foundations.linalg import accurate_inverse, factorise
from .._kernels.reference import wide_dtype
from .layout import Layout, batches_of, group_by_size
from .points import read_mean
from .result import Result, on_demand, register

_BATCH_ENTRIES = 2**22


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

    __module__ = "torchglasso"
    _TENSORS: ClassVar[tuple[str, ...]] = (*Result._TENSORS, "blocks")
    _METADATA: ClassVar[tuple[str, ...]] = (*Result._METADATA, "n_covariances", "rank")

    blocks: Tensor
    n_covariances: int
    rank: int | None

    @on_demand
    def covariance(self) -> Tensor:
        """The inverse of ``precision``, computed when first read. Each of its blocks is full."""
        own = self._diagonal()
        sizes = self.blocks.bincount()
        memory.require(
            100 * int(sizes.square().sum()),
            own.device,
            "The covariance, whose blocks are full,",
            "Invert only the blocks that you need: see result.blocks and result.to_scipy().",
        )
        (isolated,) = (sizes[self.blocks] == 1).nonzero(as_tuple=True)
        indices, values = [isolated.expand(2, -1)], [1 / own[isolated]]
        for layout, dense in self._dense_blocks():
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

    def to_distribution(self, mean: ArrayLike = None) -> MultivariateNormal:
        """Return N(mean, Θ⁻¹) as a torch distribution, which is dense."""
        memory.require(
            48 * self.precision.shape[-1] ** 2,
            self.precision.device,
            "A torch distribution, which is dense,",
            "log_prob and mahalanobis need no p × p matrix.",
        )
        dense = self.precision.to_dense()
        return Factor.of(dense).distribution(read_mean(mean, dense, self.names), dense)

    def _distances_and_logdet(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        """There is no factor, so the terms of xᵀΘx may cancel: sum them in the widest type."""
        wide = centred.reshape(-1, centred.shape[-1]).to(wide_dtype(centred))
        images = torch.sparse.mm(self.precision.to(wide.dtype), wide.T).T
        distances = (images * wide).sum(-1).clamp_min(0).to(centred.dtype)
        return distances.view(centred.shape[:-1]), self._logdet

    @on_demand
    def _logdet(self) -> Tensor:
        own = self._diagonal().to(wide_dtype(self.precision))
        logdet = own[self.blocks.bincount()[self.blocks] == 1].log().sum()
        for _, dense in self._dense_blocks():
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

    def _dense_blocks(self) -> Iterator[tuple[Layout, Tensor]]:
        """Yield the precision's blocks of two or more variables, padded with the identity."""
        matrix, device = self.to_scipy(), self.precision.device
        layouts = group_by_size(self.blocks.cpu().numpy()[None], np.ones(1, dtype=bool))
        for layout in batches_of(layouts, _BATCH_ENTRIES):
            count, m = layout.variables.shape
            memory.require(
                32 * count * m * m, device, f"Factorising a block of {m:,}", "Free some memory."
            )
            variables, (slots,) = layout.variables[layout.real], np.nonzero(layout.real.ravel())
            entries = matrix[variables][:, variables].tocoo()
            dense = np.zeros((count * m, m), matrix.dtype)
            dense[slots[entries.row], slots[entries.col] % m] = entries.data
            yield layout, layout.pad_(to_device(dense, device).view(count, m, m))
