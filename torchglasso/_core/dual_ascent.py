"""Projected gradient ascent on a dual: maximise logdet(S + U) over the penalty's subgradients U.

A few dominant factors in S give the primal Hessian W ⊗ W a few huge directions, which cap a primal
step. In the dual Hessian Θ ⊗ Θ they are merely flat. The gradient Θ = (S + U)⁻¹ is scaled by that
Hessian's diagonal, the step lengths are Barzilai and Borwein's, and the search is non-monotone.

Where no positive definite S + U is at hand (S indefinite, or singular with zeros in Λ), the method
starts on S + U + μI, and lowers μ to zero as a barrier method would. If μ cannot get there, Θ grows
into a proof that the problem has no solution.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._foundations.host import some, to_host
from .._foundations.linalg import invert
from .._kernels.common import rules
from .._kernels.plain.reference import wide_dtype
from .blocks import Blocks
from .solver import Solver, Trial, backtrack
from .warm_start import WarmStart


class DualAscent(Solver):
    """A model supplies the projection onto its own feasible set, and its certificate."""

    name = "dual_gradient"
    # With strong factors, the last of the gradient is as small as a float32 inverse's own error. A
    # wide form then goes on in float64. Its answer is still rounded to float32 and certified there.
    is_wide: ClassVar[bool] = False
    narrow: Any = None  # The blocks as they were, if they have been widened.

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        if self.is_wide:
            self.narrow, blocks = blocks, blocks.widened()
            if start is not None:
                dual = None if start.dual is None else start.dual.double()
                start = WarmStart(start.precision.double(), dual)
        super().__init__(blocks, start)
        self.step_length = blocks.S.new_ones(len(blocks))
        self.threshold = blocks.S.new_full((len(blocks),), 0.5, dtype=wide_dtype(blocks.S))
        self.short_steps = self.threshold.new_full((len(blocks), 2), torch.inf)  # The last two.
        self.shift = self.lowering = blocks.S.new_zeros(len(blocks))  # μ, and its next fall.
        self.offset, feasible = self.first_offset(start)
        self.shifted = to_host(feasible)[0] == 0  # Who started with μ > 0, on the host.
        if some(self.shifted):
            self.shift = self.start_shifted(feasible).masked_fill(feasible, 0)
        factor, self.logdet = self.factorise(blocks.covariance(self.offset), self.shift)
        self.inverse, self.record = invert(factor), self.logdet
        self.history = self.logdet.unsqueeze(-1).repeat(1, rules.DUAL_MEMORY)

    @abstractmethod
    def first_offset(self, start: WarmStart | None) -> tuple[Tensor, Tensor]:
        """Return a feasible U, and for which blocks S + U is positive definite."""

    @abstractmethod
    def start_shifted(self, feasible: Tensor) -> Tensor:
        """Return a μ that makes the other blocks diagonally dominant, perhaps with a new U."""

    @abstractmethod
    def factorise(self, covariance: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """Add μ to a dual point in place. Return its factor, and the dual's objective."""

    @abstractmethod
    def trial_point(self, moving: Tensor, k: int) -> tuple[Tensor, ...]:
        """Return U⁺, its dual point and ⟨Θ, U⁺ − U⟩, for the step length halved k times."""

    @abstractmethod
    def curvature(self, move: Tensor, change: Tensor) -> Sequence[Tensor]:
        """Return ⟨s, s⟩, ⟨s, y⟩ and ⟨y, y⟩ in the metric, for the changes s in U and y in Θ."""

    @abstractmethod
    def rounding(self) -> Tensor:
        """Return the allowance for rounding in the dual's objective."""

    @abstractmethod
    def centring(self) -> tuple[Tensor, Tensor]:
        """Return the inverse of the dual point at a unit diagonal, and U's distance from rest."""

    @abstractmethod
    def assess(self) -> None:
        """Update ``estimate`` and ``stuck`` for a new iterate, as far as a step has not."""

    def step(self) -> None:
        if some(self.shifted):
            self.lowering = self._room_to_lower()
        trial = backtrack(self, DualAscent._attempt, rules.DUAL_ATTEMPTS)
        move, self.offset = self.offset.sub_(trial.point), trial.point
        change, self.inverse = self.inverse, invert(trial.factor)
        self.logdet, fraction = trial.logdet, trial.step
        del trial
        moves, cross, changes = self.curvature(move, torch.sub(self.inverse, change, out=change))
        del move, change
        self._choose_step(long=moves / cross, short=cross / changes, valid=cross > 0)
        self.stuck = fraction == 0
        self.improved = self.logdet > self.record + self.rounding()
        self.history = torch.cat([self.history[:, 1:], self.logdet.unsqueeze(-1)], 1)
        if some(self.shifted):
            # A new μ is a new function to maximise: earlier values say nothing about it.
            lowered = self.lowering > 0
            self.shift = self.shift - self.lowering * fraction
            self.history = self.logdet.unsqueeze(-1).where(lowered.unsqueeze(-1), self.history)
            self.improved |= lowered
        self.record = self.logdet.where(self.improved, self.record)
        self.assess()

    def _attempt(self, k: int | None) -> Trial:
        """Move U by a fraction of the step length, or else μ by a fraction of its lowering."""
        # A stuck block stays put, so that a disproof is still there when it is certified.
        fraction = torch.full_like(self.shift, 0 if k is None else 0.5**k).mul_(~self.stuck)
        lowered = self.lowering > 0
        point, covariance, slope = self.trial_point((fraction > 0) & ~lowered, k or 0)
        factor, logdet = self.factorise(covariance, self.shift - self.lowering * fraction)
        floor = self.history.amin(-1) + rules.DUAL_SUFFICIENT * slope - self.rounding() / 4
        accepted = ((logdet >= floor) | lowered) & logdet.isfinite()
        return Trial(point, factor, logdet, -logdet, fraction, accepted)

    def _choose_step(self, long: Tensor, short: Tensor, valid: Tensor) -> None:
        """Alternate the two lengths as Bonettini, Zanella and Zanni (2009) do.

        If they disagree, the move mixed curvatures, and a short step damps the stiff ones.
        """
        recent = torch.cat([self.short_steps, short.where(valid, torch.inf).unsqueeze(-1)], 1)
        self.short_steps = recent[:, 1:]
        mixed = short < self.threshold * long
        self.threshold = (self.threshold / 1.1).where(mixed, self.threshold * 1.1).clamp_max(1)
        length = recent.amin(-1).where(mixed, long).clamp(rules.DUAL_MIN_STEP, rules.DUAL_MAX_STEP)
        self.step_length = length.to(self.step_length).where(valid, self.step_length)

    def _room_to_lower(self) -> Tensor:
        """Return half a lower bound on λmin(S + U + μI), where U has caught up with μ."""
        inverse, distance = self.centring()
        norms = [torch.linalg.matrix_norm(inverse, order) for order in ("fro", torch.inf)]
        room = (0.5 / torch.minimum(*norms).view(len(inverse), -1).amax(1)).minimum(self.shift)
        return room.where(distance <= rules.DUAL_CENTRED * self.blocks.size, 0)
