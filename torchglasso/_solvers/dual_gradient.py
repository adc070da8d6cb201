"""Projected gradient ascent on the dual: maximise logdet(S + U) over |U| ≤ Λ.

A few dominant factors in S give the primal Hessian W ⊗ W a few huge directions, which cap a primal
step. In the dual Hessian Θ ⊗ Θ they are merely flat. The gradient Θ = (S + U)⁻¹ is scaled by that
Hessian's diagonal, the step lengths are Barzilai and Borwein's, and the search is non-monotone.

Where no positive definite S + U is at hand (S indefinite, or singular with zeros in Λ), the method
starts on S + U + μI, and lowers μ to zero as a barrier method would. If μ cannot get there, Θ grows
into a proof that the problem has no solution.
"""

import torch
from torch import Tensor

from .._foundations.host import to_host
from .._foundations.linalg import diagonal, factorise, invert
from .._kernels import rules
from .._kernels.reference import clip_, linear_terms, off_boundary, total
from .._problem.blocks import Blocks
from .._problem.certificate import Certificate, certify_pair, is_unbounded, rounding
from .._problem.dual_point import Start, best_offset
from .line_search import Trial, backtrack
from .spectral import Spectral


class DualGradient(Spectral):
    name = "dual_gradient"
    patience = rules.PATIENCE[name]

    def __init__(self, blocks: Blocks, start: Start | None, tol: float) -> None:
        super().__init__(blocks, start, tol)
        self.offset, logdet = best_offset(blocks, start)
        self.shift = self.lowering = blocks.S.new_zeros(len(blocks))
        self.shifted = to_host(logdet)[0] == -torch.inf  # Who started with μ > 0, on the host.
        if self.shifted.any():
            self._start_shifted(logdet.isfinite())
        factor, self.logdet = self._factorise(blocks.S + self.offset, self.shift)
        self.inverse = invert(factor)
        self.history = self.logdet.unsqueeze(-1).repeat(1, rules.DUAL_MEMORY)
        self.record = self.logdet
        self.estimate = total(self._unwanted().square_()) / 2

    def step(self) -> None:
        if self.shifted.any():
            self.lowering = self._room_to_lower()
        trial = backtrack(self, DualGradient._attempt, rules.DUAL_ATTEMPTS)
        move, self.offset = self.offset.sub_(trial.point), trial.point
        change, self.inverse = self.inverse, invert(trial.factor)
        self.logdet, fraction = trial.logdet, trial.step
        del trial
        change = torch.sub(self.inverse, change, out=change)
        moves, cross, changes, self.estimate = self.kernels.dual_curvature(
            self.offset, self.inverse, move, change, self.blocks.penalty
        )
        self.choose_step(long=moves / cross, short=cross / changes, valid=cross > 0)
        self.stuck = fraction == 0
        self.improved = self.logdet > self.record + rounding(self.inverse)
        self.history = torch.cat([self.history[:, 1:], self.logdet.unsqueeze(-1)], 1)
        if self.shifted.any():
            # A new μ is a new function to maximise: earlier values say nothing about it.
            lowered = self.lowering > 0
            self.shift = self.shift - self.lowering * fraction
            self.history = self.logdet.unsqueeze(-1).where(lowered.unsqueeze(-1), self.history)
            self.improved |= lowered
            self.stuck |= self._disproof()[1]
        self.record = self.logdet.where(self.improved, self.record)

    def _attempt(self, k: int | None) -> Trial:
        """Move U by a fraction of the step length, or else μ by a fraction of its lowering."""
        # A stuck member stays put, so that a disproof is still there when it is certified.
        fraction = torch.full_like(self.shift, 0 if k is None else 0.5**k).mul_(~self.stuck)
        lowered = self.lowering > 0
        step = (self.step_length * fraction).masked_fill_(lowered, 0)
        point, covariance, slope = self.kernels.dual_step(
            self.offset, self.inverse, self.blocks.S, self.blocks.penalty, step
        )
        factor, logdet = self._factorise(covariance, self.shift - self.lowering * fraction)
        floor = self.history.amin(-1) + rules.DUAL_SUFFICIENT * slope - rounding(self.inverse) / 4
        accepted = ((logdet >= floor) | lowered) & logdet.isfinite()
        return Trial(point, factor, logdet, -logdet, fraction, accepted)

    def certify(self, careful: bool) -> Certificate:
        precision, logdet = self.primal_point(careful)
        return certify_pair(self.blocks, precision, self.offset, self.tol, logdet, self.bound)

    def primal_point(self, careful: bool) -> tuple[Tensor, Tensor]:
        """Keep Θ where U is on the boundary with Θ's sign. Return it and its log-determinant."""
        unwanted = self._unwanted()
        precision = self.inverse - unwanted
        if self.shifted.any():
            ray, disproves = self._disproof()
            precision = ray.where(disproves.view(-1, 1, 1), precision)
        _, logdet = factorise(precision)
        if careful:
            # Adding what each row lost to its diagonal changes Θ by a semidefinite matrix.
            diagonal(precision).add_(unwanted.abs_().sum(-1) * logdet.isinf().unsqueeze(-1))
            _, logdet = factorise(precision)
        return precision, logdet

    @property
    def bound(self) -> Tensor:
        """The dual's value, logdet(S + U), once μ is zero."""
        return self.logdet.where(self.shift == 0, -torch.inf)

    def _unwanted(self) -> Tensor:
        return off_boundary(self.offset, self.inverse, self.blocks.penalty)

    def _factorise(self, covariance: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        diagonal(covariance).add_(shift.unsqueeze(-1))
        return factorise(covariance)

    def _start_shifted(self, feasible: Tensor) -> None:
        """Take S as near to diagonal as the box allows, with a μ that makes it dominant."""
        S, penalty = self.blocks.S, self.blocks.penalty
        offset = clip_(-S, penalty)
        diagonal(offset).copy_(diagonal(penalty))
        self.shift = torch.linalg.matrix_norm(S + offset, torch.inf).masked_fill(feasible, 0)
        self.offset = self.offset.where(feasible.view(-1, 1, 1), offset)

    def _room_to_lower(self) -> Tensor:
        """Return half a lower bound on λmin(S + U + μI), where U has caught up with μ."""
        norms = [torch.linalg.matrix_norm(self.inverse, order) for order in ("fro", torch.inf)]
        room = (0.5 / torch.minimum(*norms)).minimum(self.shift)
        return room.where(2 * self.estimate <= rules.DUAL_CENTRED * self.inverse.shape[-1], 0)

    def _disproof(self) -> tuple[Tensor, Tensor]:
        """Return a positive definite matrix near Θ, and where it shows there is no solution."""
        # An entry that costs more than the diagonal does is moved there.
        costly = self._unwanted().mul_(self.blocks.penalty > 1)
        ray = self.inverse - costly
        ridge = rules.ROUNDING * self.blocks.eps * diagonal(ray).amax(-1, keepdim=True)
        diagonal(ray).add_(costly.abs_().sum(-1) + ridge)
        return ray, is_unbounded(ray, linear_terms(ray, self.blocks.S, self.blocks.penalty))
