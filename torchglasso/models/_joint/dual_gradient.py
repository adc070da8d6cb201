"""Gradient ascent on a joint model's dual, on any device.

The link's projection takes the place of the box's. It is in the metric of the Hessian's diagonal,
so classes of any size and scale move at their own pace. A shift is μ·diag(S).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.certificate import Certificate, least_linear
from ..._core.dual_ascent import DualAscent
from ..._core.warm_start import WarmStart
from ..._foundations.host import some
from ..._foundations.linalg import diagonal, factorise
from ..._kernels.common import rules
from ..._kernels.plain.reference import outer, total
from .certificate import certify_split, feasible_offset
from .problem import FamilyBlocks


class JointGradient(DualAscent):
    copies = 16
    blocks: FamilyBlocks

    def __init__(self, blocks: FamilyBlocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.assess()

    def first_offset(self, start: WarmStart | None) -> tuple[Tensor, Tensor]:
        return feasible_offset(self.blocks, start)

    def start_shifted(self, feasible: Tensor) -> Tensor:
        unit = self.blocks.covariance(self.offset) / outer(self.blocks.level.sqrt())
        return 1 + unit.abs_().sum(-1).amax((1, 2))

    def factorise(self, covariance: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        diagonal(covariance).add_(shift.view(-1, 1, 1) * self.blocks.level)
        factor, logdet = factorise(covariance)
        return factor, (logdet * self.blocks.weight[..., 0, 0]).sum(1)

    def trial_point(self, moving: Tensor, k: int) -> tuple[Tensor, ...]:
        point = self._project(self.step_length * 0.5**k)[1] if k else self.ahead
        point = point.where(moving.view(-1, 1, 1, 1), self.offset)
        slope = _sum((point - self.offset).mul_(self.inverse))
        return point, self.blocks.covariance(point), slope

    def curvature(self, move: Tensor, change: Tensor) -> Sequence[Tensor]:
        metric, cross = outer(self.blocks.root(self.inverse)), _sum(move * change)
        changes = _sum(change.mul_(move.sign()).square_().mul_(metric))
        return _sum(move.square_().div_(metric)), cross, changes

    def rounding(self) -> Tensor:
        return rules.ROUNDING * self.blocks.eps * total(self._growth())

    def centring(self) -> tuple[Tensor, Tensor]:
        return self.inverse * outer(self.blocks.level.sqrt()), self.worst_error

    def assess(self) -> None:
        """Project the next step now, since how far its Θ is from the inverse estimates the gap."""
        theta, self.ahead = self._project(self.step_length)
        if some(self.shifted):
            self.stuck |= self._disproves(theta) & (self.shift > 0)
        errors = total(theta.sub_(self.inverse).square_().mul_(outer(self.blocks.level)))
        self.worst_error = errors.amax(1)
        self.estimate = (errors * self.blocks.weight[..., 0, 0].clamp_min(1)).mean(1) / 2

    def certify(self, careful: bool) -> Certificate:
        blocks, found = self.narrow or self.blocks, self._project(torch.ones_like(self.shift))
        precision, offset, definite = (x.to(blocks.S.dtype) for x in (*found, self.inverse))
        return certify_split(blocks, precision, offset, definite if careful else None, self.tol)

    def _project(self, step: Tensor) -> tuple[Tensor, ...]:
        root = self.blocks.root(self.inverse) * step.sqrt().view(-1, 1, 1)
        return self.blocks.split(self.offset, self.inverse, root)

    def _growth(self) -> Tensor:
        """Return each class's wΘᵢᵢSᵢᵢ."""
        return diagonal(self.inverse) * self.blocks.level * self.blocks.weight.squeeze(-1)

    def _disproves(self, theta: Tensor) -> Tensor:
        """Has Σw·tr(SΘ) + h(Θ) vanished, which for a definite Θ shows that there is no solution?"""
        linear = _sum(torch.addcmul(self.ahead, self.blocks.S, self.blocks.weight).mul_(theta))
        vanished = linear <= least_linear(theta) * self._growth().amax(-1).sum(1) / 2
        return vanished & factorise(theta)[1].isfinite().all(1)


class WideJointGradient(JointGradient):
    title = "dual_gradient in float64"
    is_wide = True


def _sum(matrices: Tensor) -> Tensor:
    return total(matrices).sum(1)
