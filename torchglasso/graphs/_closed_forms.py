"""The estimators that need no descent."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import to_device, to_host
from .._foundations.linalg import diagonal, eigh
from ._estimator import Estimator, Fit
from ._graph import Graph

_BISECTIONS = 56
_LOG_RANGE = (-30.0, 25.0)  # Of the reciprocal of the ridge.


class CorrelationScreen(Estimator):
    name = "correlation_screen"

    def alpha_max(self) -> Tensor:
        return self.off_diagonal().abs_().amax((-2, -1))

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        S = self.off_diagonal()
        kept = S.abs() > to_device(alpha, S.device, S.dtype).view(-1, 1, 1)
        return Fit(S.where(kept, 0), np.zeros(len(S)), np.zeros(len(S), dtype=np.int64))


class EdgeIn(Estimator):
    """(25). By (13), column j is a ridge regression whose ridge μ is α / ‖βⱼ‖.

    That regression is column j of (S + μI)⁻¹ over minus its diagonal entry. So one decomposition
    S = V diag(e) Vᵀ serves every column and every μ, and each column is left a scalar equation.
    """

    name = "edge_in"

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        return eigh(self.design)

    def alpha_max(self) -> Tensor:
        return self.off_diagonal().norm(dim=-1).amax(-1)

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        S, (values, vectors) = self.design, self.spectrum
        penalty = to_device(alpha.clip(max=1e30), S.device, S.dtype).view(-1, 1, 1)
        shares, spectrum = vectors.square(), values.clamp_min(0).unsqueeze(-2)

        def scaled_ridge(t: Tensor) -> Tensor:
            """Row j is μβⱼ in the eigenvectors' basis, over row j of V, for t = 1 / μ."""
            damping = (t * spectrum).add_(1).reciprocal_()
            gain = spectrum * damping
            gain -= torch.linalg.vecdot(shares, gain).unsqueeze(-1)
            return gain.div_(torch.linalg.vecdot(shares, damping).unsqueeze(-1))

        # μ‖βⱼ‖ falls from ‖sⱼ‖ as t grows.
        low, high = (S.new_full((*S.shape[:2], 1), end) for end in _LOG_RANGE)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            size = torch.linalg.vecdot(shares, scaled_ridge(middle.exp()).square_()).unsqueeze(-1)
            low, high = middle.where(size > penalty**2, low), high.where(size > penalty**2, middle)
        t = high.exp() * (self.off_diagonal().norm(dim=-1, keepdim=True) > penalty)
        with full_precision(S):
            B = vectors @ (t * scaled_ridge(t) * vectors).mT
            diagonal(B).zero_()
            gradient = S @ B - S
        diagonal(gradient).zero_()
        size = B.norm(dim=-2, keepdim=True)
        left = (gradient + penalty * B / size.where(size > 0, 1)).norm(dim=-2, keepdim=True)
        residual, least = to_host(
            left.where(size > 0, left - penalty).amax((-2, -1)).clamp_min(0), values[:, 0]
        )
        # With a clearly negative eigenvalue the squared error has no lower bound.
        residual[least < -1e-4 * S.shape[-1] ** 0.5] = np.inf
        return Fit(B, residual, np.full(len(S), _BISECTIONS))
