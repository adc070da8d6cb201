"""Gradient ascent on the graphical lasso's dual, whose feasible set is the box |U| ≤ Λ."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, certify_pair, is_unbounded, repaired_logdet, rounding
from ..._core.dual_ascent import DualAscent
from ..._core.warm_start import WarmStart
from ..._foundations.host import some
from ..._foundations.linalg import diagonal, factorise
from ..._kernels.common import rules
from ..._kernels.plain.reference import clip_, linear_terms, off_boundary, total
from ..dual_point import best_offset


class DualGradient(DualAscent):
    patience = rules.PATIENCE[DualAscent.name]

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.estimate = total(self._unwanted().square_()) / 2

    def first_offset(self, start: WarmStart | None) -> tuple[Tensor, Tensor]:
        offset, logdet = best_offset(self.blocks, start)
        return offset, logdet.isfinite()

    def start_shifted(self, feasible: Tensor) -> Tensor:
        """Take S as near to diagonal as the box allows."""
        S, penalty = self.blocks.S, self.blocks.penalty
        offset = clip_(-S, penalty)
        diagonal(offset).copy_(diagonal(penalty))
        self.offset = self.offset.where(feasible.view(-1, 1, 1), offset)
        return torch.linalg.matrix_norm(S + offset, torch.inf)

    def factorise(self, covariance: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        diagonal(covariance).add_(shift.unsqueeze(-1))
        return factorise(covariance)

    def trial_point(self, moving: Tensor, k: int) -> tuple[Tensor, ...]:
        blocks, step = self.blocks, self.step_length * 0.5**k * moving
        return self.kernels.dual_step(self.offset, self.inverse, blocks.S, blocks.penalty, step)

    def curvature(self, move: Tensor, change: Tensor) -> Sequence[Tensor]:
        *sums, self.estimate = self.kernels.dual_curvature(
            self.offset, self.inverse, move, change, self.blocks.penalty
        )
        return sums

    def rounding(self) -> Tensor:
        return rounding(self.inverse)

    def centring(self) -> tuple[Tensor, Tensor]:
        return self.inverse, 2 * self.estimate

    def assess(self) -> None:
        if some(self.shifted):
            self.stuck |= self._disproof()[1]

    def certify(self, careful: bool) -> Certificate:
        """Keep Θ where U is on the boundary with Θ's sign."""
        blocks, unwanted = self.blocks, self._unwanted()
        precision = self.inverse - unwanted
        if some(self.shifted):
            ray, disproves = self._disproof()
            precision = ray.where(disproves.view(-1, 1, 1), precision)
        logdet = repaired_logdet(precision, unwanted if careful else None)
        bound = self.logdet.where(self.shift == 0, -torch.inf)
        return certify_pair(blocks, precision, self.offset, self.tol, logdet, bound)

    def _unwanted(self) -> Tensor:
        return off_boundary(self.offset, self.inverse, self.blocks.penalty)

    def _disproof(self) -> tuple[Tensor, Tensor]:
        """Return a positive definite matrix near Θ, and where it shows there is no solution."""
        # An entry that costs more than the diagonal does is moved there.
        costly = self._unwanted().mul_(self.blocks.penalty > 1)
        ray = self.inverse - costly
        ridge = rules.ROUNDING * self.blocks.eps * diagonal(ray).amax(-1, keepdim=True)
        diagonal(ray).add_(costly.abs_().sum(-1) + ridge)
        return ray, is_unbounded(ray, linear_terms(ray, self.blocks.S, self.blocks.penalty))
