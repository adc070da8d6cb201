"""Projected gradient ascent on a joint model's dual, on any device.

This is ``dual_gradient`` with the link's projection in place of the box's. That projection is in
the metric of the Hessian's diagonal, so classes of any size and scale move at their own pace. With
no definite start it works on W′ + μ·diag(S), and lowers μ in the same way.
"""

import torch
from torch import Tensor

from .._foundations.host import to_host
from .._foundations.linalg import diagonal, invert
from .._kernels import rules
from .._kernels.reference import outer, total
from .._problem.certificate import Certificate, least_linear
from .._problem.dual_point import Start
from .._problem.family import FamilyBlocks
from .._problem.family_certificate import certify_split, factorise_classes, feasible_offset
from .line_search import Trial, backtrack
from .spectral import Spectral


class JointGradient(Spectral):
    name = "dual_gradient"
    copies = 16
    blocks: FamilyBlocks

    def __init__(self, blocks: FamilyBlocks, start: Start | None, tol: float) -> None:
        super().__init__(blocks, start, tol)
        self.offset, feasible = feasible_offset(blocks, start)
        self.shifted = to_host(feasible)[0] == 0
        self.shift = self.lowering = blocks.S.new_zeros(len(blocks))
        if self.shifted.any():
            unit = blocks.covariance(self.offset) / outer(blocks.level.sqrt())
            self.shift = (1 + unit.abs_().sum(-1).amax((1, 2))).masked_fill(feasible, 0)
        factor, self.value = self._factorise(self.offset, self.shift)
        self.inverse = _invert(factor)
        self.history = self.value.unsqueeze(-1).repeat(1, rules.DUAL_MEMORY)
        self.record = self.value
        self._look_ahead()

    def step(self) -> None:
        if self.shifted.any():
            self.lowering = self._room_to_lower()
        trial = backtrack(self, JointGradient._attempt, rules.DUAL_ATTEMPTS)
        move, self.offset = self.offset.sub_(trial.point), trial.point
        before, self.inverse = self.inverse, _invert(trial.factor)
        self.value, fraction = trial.logdet, trial.step
        del trial
        change, metric = before.neg_().add_(self.inverse), outer(self.blocks.root(self.inverse))
        cross = _sum(move * change)
        changes = _sum(change.mul_(move.sign()).square_().mul_(metric))
        moves = _sum(move.square_().div_(metric))
        del move, change, before, metric
        self.choose_step(long=moves / cross, short=cross / changes, valid=cross > 0)
        self.stuck = fraction == 0
        self.improved = self.value > self.record + self._rounding()
        self.history = torch.cat([self.history[:, 1:], self.value.unsqueeze(-1)], 1)
        if self.shifted.any():
            lowered = self.lowering > 0
            self.shift = self.shift - self.lowering * fraction
            self.history = self.value.unsqueeze(-1).where(lowered.unsqueeze(-1), self.history)
            self.improved |= lowered
        self.record = self.value.where(self.improved, self.record)
        self._look_ahead()

    def _look_ahead(self) -> None:
        """Project the next step now, since how far its Θ is from the inverse estimates the gap."""
        theta, self.ahead = self._project(self.step_length)
        if self.shifted.any():
            self.stuck |= self._disproves(theta) & (self.shift > 0)
        errors = total(theta.sub_(self.inverse).square_().mul_(outer(self.blocks.level)))
        self.centring = errors.amax(1)
        self.estimate = (errors * self.blocks.weight[..., 0, 0].clamp_min(1)).mean(1) / 2

    def _project(self, step: Tensor) -> tuple[Tensor, ...]:
        root = self.blocks.root(self.inverse) * step.sqrt().view(-1, 1, 1)
        return self.blocks.split(self.offset, self.inverse, root)

    def _attempt(self, k: int | None) -> Trial:
        """Move U by a fraction of the step length, or else μ by a fraction of its lowering."""
        fraction = torch.full_like(self.shift, 0 if k is None else 0.5**k).mul_(~self.stuck)
        lowered = self.lowering > 0
        point = self._project(self.step_length * 0.5**k)[1] if k else self.ahead
        point = self.offset.where((lowered | (fraction == 0)).view(-1, 1, 1, 1), point)
        slope = _sum((point - self.offset).mul_(self.inverse))
        factor, value = self._factorise(point, self.shift - self.lowering * fraction)
        floor = self.history.amin(-1) + rules.DUAL_SUFFICIENT * slope - self._rounding() / 4
        accepted = ((value >= floor) | lowered) & value.isfinite()
        return Trial(point, factor, value, -value, fraction, accepted)

    def certify(self, careful: bool) -> Certificate:
        precision, offset = self._project(torch.ones_like(self.step_length))
        return certify_split(
            self.blocks, precision, offset, self.inverse if careful else None, self.tol
        )

    def _factorise(self, offset: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factors, and the dual's objective."""
        covariance = self.blocks.covariance(offset)
        diagonal(covariance).add_(shift.view(-1, 1, 1) * self.blocks.level)
        factor, logdet = factorise_classes(covariance)
        return factor, (logdet * self.blocks.weight[..., 0, 0]).sum(1)

    def _growth(self) -> Tensor:
        """Return each class's wΘᵢᵢSᵢᵢ."""
        return diagonal(self.inverse) * self.blocks.level * self.blocks.weight.squeeze(-1)

    def _rounding(self) -> Tensor:
        return rules.ROUNDING * self.blocks.eps * total(self._growth())

    def _room_to_lower(self) -> Tensor:
        """Return half a lower bound on the least eigenvalue, where U has caught up with μ."""
        unit = self.inverse * outer(self.blocks.level.sqrt())
        norms = [torch.linalg.matrix_norm(unit, order) for order in ("fro", torch.inf)]
        room = (0.5 / torch.minimum(*norms).amax(1)).minimum(self.shift)
        return room.where(self.centring <= rules.DUAL_CENTRED * self.blocks.size, 0)

    def _disproves(self, theta: Tensor) -> Tensor:
        """Has Σw·tr(SΘ) + h(Θ) vanished, which for a definite Θ shows that there is no solution?"""
        linear = _sum(torch.addcmul(self.ahead, self.blocks.S, self.blocks.weight).mul_(theta))
        vanished = linear <= least_linear(theta) * self._growth().amax(-1).sum(1) / 2
        return vanished & factorise_classes(theta)[1].isfinite().all(1)


class WideJointGradient(JointGradient):
    """Finishes in float64 a float32 problem that has stalled, as ``wide_dual`` does."""

    def __init__(self, blocks: FamilyBlocks, start: Start | None, tol: float) -> None:
        self.narrow = blocks
        super().__init__(blocks.widened(), start and start.widened(), tol)

    def certify(self, careful: bool) -> Certificate:
        precision, offset = (x.float() for x in self._project(torch.ones_like(self.step_length)))
        definite = self.inverse.float() if careful else None
        return certify_split(self.narrow, precision, offset, definite, self.tol)


def _invert(factor: Tensor) -> Tensor:
    return invert(factor.flatten(0, 1)).view(factor.shape)


def _sum(matrices: Tensor) -> Tensor:
    return total(matrices).sum(1)
