"""What ``latent`` returns."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..._core.result import Result, on_demand, register
from ..._foundations.linalg import diagonal, eigh
from ..._kernels.plain.reference import outer, wide_dtype


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentResult(Result):
    """A ``Result`` whose precision is ``sparse − low_rank``.

    The edges and the partial correlations are those of ``sparse``: they hold given the hidden
    variables too. The covariance and the densities are those of ``precision``.

    Attributes
    ----------
    sparse, low_rank : Tensor, ``(..., p, p)``
        The second is semidefinite, but for its rounding.
    """

    _TENSORS: ClassVar[tuple[str, ...]] = (*Result._TENSORS, "sparse", "low_rank")
    _TITLE: ClassVar[str] = "LatentResult"

    sparse: Tensor
    low_rank: Tensor

    @property
    def _graph(self) -> Tensor:
        return self.sparse

    @on_demand
    def rank(self) -> Tensor:
        """The ``(...)`` numbers of hidden variables: −1 for an invalid problem."""
        unit = self.low_rank * outer(diagonal(self.sparse).rsqrt())
        values, _ = eigh(unit.nan_to_num(0).to(wide_dtype(unit)))
        noise = 8 * torch.finfo(unit.dtype).eps * values.sum(-1, keepdim=True)
        return (values > noise).sum(-1).masked_fill(self.gap.isnan(), -1)

    def _details(self) -> list[str]:
        return [] if self.gap.ndim else [f"rank={int(self.rank)}"]
