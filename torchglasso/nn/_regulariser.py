"""The problem that a layer solves: its covariances pooled and shrunk, and α in their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.operation import adjusted
from .._core.scaling import Scale, Shrinkage, scaled, shrinks, target
from .._core.settings import Settings
from .._foundations.linalg import trace
from .._lasso import LASSO
from ._fused import Kernels, can_take, fused
from ._moments import average

_NO_SPREAD = 1e-10  # Of the pooled variance.


@dataclass
class Regulariser:
    """It takes covariances and α, and the weights too if those are a mixture's components."""

    scale: Scale
    shrinkage: Shrinkage
    raises: bool
    ridge: float
    pooling: float
    n_samples: Any  # Only "oas" needs it.
    kernels: Kernels

    def problem(
        self, covariances: Tensor, weights: Tensor | None, alpha: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the S and the penalty to solve."""
        is_simple = self.scale != "variance" and not isinstance(self.shrinkage, Tensor)
        is_tied = weights is not None and self.pooling == 1
        if (
            is_simple
            and not is_tied
            and alpha.ndim == 0
            and can_take(self.kernels, alpha, covariances)
        ):
            cast_alpha = alpha if alpha.dtype == covariances.dtype else alpha.to(covariances.dtype)
            S, penalty = fused(self, covariances, weights, cast_alpha)
            return S, alpha if self.scale == "absolute" else penalty
        return self.in_torch(covariances, weights, alpha)

    def in_torch(
        self, S: Tensor, weights: Tensor | None, alpha: Tensor, strength: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the same. A positive ``(K, 1, 1)`` strength multiplies α and the ridge."""
        adjusts = self.scale != "absolute" or shrinks(self.shrinkage)
        whole, sizes, alpha = None, self.n_samples, scaled(alpha, strength)
        if weights is not None and (adjusts or self.pooling):
            whole = average(S, weights)
            S, sizes = self._pooled(S, whole), self._effective_sizes(weights)
        if adjusts:
            settings = Settings(
                scale=self.scale, shrinkage=self.shrinkage, wait=self.raises, in_layer=True
            )
            (S, alpha), _ = adjusted(LASSO, (S, alpha), settings, sizes)
        ridge = self.ridge if strength is None else self.ridge * strength
        if self.scale != "absolute":
            ridge = ridge * target(S if whole is None else whole, self.scale).unsqueeze(-1)
        return S + ridge * torch.eye(S.shape[-1], dtype=S.dtype, device=S.device), alpha

    def _pooled(self, S: Tensor, whole: Tensor) -> Tensor:
        if self.pooling:
            return whole if self.pooling == 1 else torch.lerp(S, whole, self.pooling)
        if self.scale == "absolute":
            return S
        # A component of one sample has no units of its own.
        return S.where((trace(S) > _NO_SPREAD * trace(whole)).view(-1, 1, 1), whole)

    def _effective_sizes(self, weights: Tensor) -> Any:
        """Return Kish's effective number of samples, for the weights that pooling gives them."""
        n, pooling = self.n_samples, self.pooling
        if n is None or pooling == 1:
            return n
        unpooled = (1 - pooling) ** 2 / (weights.detach().view(-1, 1, 1) * n).clamp_min(1)
        return 1 / (unpooled + pooling * (2 - pooling) / n)

    def plain(self, inputs: Sequence[Any]) -> Sequence[Tensor]:
        S, alpha = self.in_torch(*inputs)
        return S, alpha.expand(*S.shape[:-2], 1, 1)

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return self.kernels.regularise(*inputs, *self._recipe()), ()

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        of_S = torch.zeros_like(saved[0]) if upstream[0] is None else upstream[0]
        found = self.kernels.regularise_backward(*saved, of_S, upstream[1], *self._recipe())
        return [gradient if need else None for gradient, need in zip(found, needs, strict=True)]

    def _recipe(self) -> tuple[bool, float, float, float, float]:
        """Return the fields of ``Recipe`` in regulariser.h."""
        shrinkage = -1.0 if isinstance(self.shrinkage, str) else float(self.shrinkage)
        return self.scale == "mean", shrinkage, self.pooling, self.ridge, self.n_samples
