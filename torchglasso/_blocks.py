"""The form in which solvers see a problem: a batch of blocks, rescaled to a unit diagonal.

With D = diag(S + Λ)^(−1/2), the solution for (DSD, DΛD) is D⁻¹ΘD⁻¹, and its gap is that of Θ.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._host import Batch, to_device
from ._kernels.reference import outer
from ._layout import Layout
from ._linalg import diagonal, symmetric_part
from ._problem import Problem

# Stands for an infinite penalty: nothing reaches it, yet 0 times it is 0 and float32 has room.
FORCED_ZERO = 1e18


@dataclass
class Blocks(Batch):
    """b problems of size m, with Sᵢᵢ + Λᵢᵢ = 1. Padding is isolated variables, with Θᵢᵢ = 1."""

    S: Tensor  # (b, m, m), exactly symmetric.
    penalty: Tensor  # (b, 1, 1), diagonal included, or (b, m, m).
    scale: Tensor  # (b, m): the diagonal of D, and 0 on the padding.
    layout: Layout

    def __len__(self) -> int:
        return len(self.S)

    @property
    def eps(self) -> float:
        return torch.finfo(self.S.dtype).eps

    def scale_precision(self, matrices: Tensor) -> Tensor:
        """Cut the blocks out of ``(B, p, p)`` precisions, in the solvers' units."""
        inverse = self.scale.reciprocal().where(self.scale > 0, 0)
        return self.layout.pad_(symmetric_part(self.layout.cut(matrices) * outer(inverse)))

    def scale_covariance(self, matrices: Tensor) -> Tensor:
        """Cut the blocks out of ``(B, p, p)`` covariances, in the solvers' units."""
        return self.layout.pad_(outer(self.scale).mul_(self.layout.cut(matrices)))


def make_blocks(problem: Problem, layout: Layout) -> Blocks:
    """Cut out and rescale one group of blocks."""
    device, dtype = problem.S.device, problem.S.dtype
    total = problem.diagonal[layout.member[:, None], layout.variables]
    # With one variance throughout, as in a correlation matrix, a scalar penalty stays a scalar.
    level = total.max(axis=1, keepdims=True)
    uniform = bool((total >= level * (1 - 8 * torch.finfo(dtype).eps)).all())
    factor = (level if uniform else total) ** -0.5 * layout.real
    scale = to_device(factor, device, dtype)
    S = symmetric_part(outer(scale).mul_(layout.cut(problem.S)))

    if problem.alpha is None:
        penalty, scalar = layout.cut(problem.penalty), False
    else:
        penalty = problem.penalty[to_device(layout.member, device)]
        # A scalar far above 1 would swamp the diagonal that it is about to be taken from.
        scalar = uniform and bool((problem.alpha[layout.member, None] <= 4 * level).all())
    if scalar:
        penalty = penalty * scale[:, :1, None].square()
    else:
        penalty = outer(scale).mul_(penalty).nan_to_num_(FORCED_ZERO).clamp_max_(FORCED_ZERO)
        diagonal(penalty).zero_()
    unit = to_device(np.where(layout.real, total * factor**2, 1), device, dtype)
    diagonal(S).copy_(unit - diagonal(penalty))
    return Blocks(S, penalty, scale, layout)
