"""The density of Gaussians that are given by their precisions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, distributions

from .._kernels.reference import wide_dtype
from .arithmetic import full_precision
from .linalg import diagonal


class Factor(NamedTuple):
    """Θ = UUᵀ for ``(..., p, p)`` precisions, in the widest type.

    A float32 precision can be positive definite, and yet too ill-conditioned to factorise in
    float32. U is upper triangular, so that U⁻ᵀ is the covariance's own Cholesky factor.
    """

    upper: Tensor  # The identity for a member that is invalid, which then spoils no gradient.
    logdet: Tensor  # NaN for such a member.

    @classmethod
    def of(cls, precision: Tensor) -> "Factor":
        wide = precision.to(wide_dtype(precision))
        identity = torch.eye(wide.shape[-1], dtype=wide.dtype, device=wide.device)
        valid = ~wide[..., :1, :1].isnan()
        lower, info = torch.linalg.cholesky_ex(wide.where(valid, identity).flip(-2, -1))
        logdet = 2 * diagonal(lower).log().sum(-1)
        return cls(lower.flip(-2, -1), logdet.where(valid[..., 0, 0] & (info == 0), torch.nan))

    def squared_distances(self, centred: Tensor) -> Tensor:
        """Return xᵀΘx for ``(..., n, p)`` points, as ‖Uᵀx‖²: a sum with nothing to cancel."""
        with full_precision(centred):
            whitened = centred @ self.upper.to(centred.dtype)
            squares = torch.linalg.vecdot(whitened, whitened)
        return squares.masked_fill(self.logdet.isnan().unsqueeze(-1), torch.nan)

    def distribution(self, mean: Tensor, precision: Tensor) -> distributions.MultivariateNormal:
        """Return the Gaussians with ``(..., p)`` means, in the type of those."""
        upper = self.upper
        identity = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
        scale = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        scale = scale.masked_fill(self.logdet.isnan()[..., None, None], torch.nan)
        # torch's checks would wait for the device, and refuse a batch with one invalid member.
        normal = distributions.MultivariateNormal(
            mean, scale_tril=scale.to(mean.dtype), validate_args=False
        )
        # torch would compute this from the factor, and lose the exact zeros.
        vars(normal)["precision_matrix"] = precision.to(mean.dtype).expand_as(normal.scale_tril)
        return normal


def log_density(squared_distances: Tensor, logdet: Tensor, p: int) -> Tensor:
    """Return the log-densities of ``(..., n)`` points, from ``(...)`` log-determinants."""
    constant = (logdet - p * math.log(2 * math.pi)) / 2
    return constant.to(squared_distances.dtype).unsqueeze(-1) - squared_distances / 2
