"""G-ISTA: Guillot, Rajaratnam, Rolfs, Maleki and Wong (2012).

Proximal gradient descent, with Barzilai–Borwein step lengths and backtracking.
"""

from dataclasses import replace

from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, certify_pair, rounding
from ..._core.solver import Trial, backtrack
from ..._core.warm_start import WarmStart
from ..._foundations.linalg import factorise
from ..._kernels.common import rules
from ..._kernels.plain.reference import pin_and_clip_, total
from .primal import PrimalSolver


class Gista(PrimalSolver):
    name = "gista"
    patience = rules.PATIENCE[name]

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.step_length = blocks.S.new_ones(len(blocks))
        subgradient, _ = self.kernels.subgradient(
            self.precision, self.covariance, blocks.S, blocks.penalty
        )
        self.estimate = total(subgradient.square_()) / 2

    def linearise(self, covariance: Tensor) -> None:
        self.covariance = covariance

    def step(self) -> None:
        trial = backtrack(self, Gista._attempt, rules.GISTA_ATTEMPTS)
        move, before = trial.point - self.precision, self.covariance
        self.linearise(self.move_to(trial))
        curvature = total((before - self.covariance).mul_(move))
        distance = total(move.square_())
        # The move over its step length tends to the minimum-norm subgradient.
        self.estimate = distance / (2 * trial.step.square())
        secant = (distance / curvature).clamp_max(rules.GISTA_MAX_STEP).to(trial.step.dtype)
        self.step_length = secant.where(curvature > 0, trial.step)

    def _attempt(self, k: int | None) -> Trial:
        step = self.step_length * (0 if k is None else 0.5**k)
        point, linear, slope, distance = self.kernels.gista_step(
            self.precision, self.covariance, self.blocks.S, self.blocks.penalty, step
        )
        factor, logdet = factorise(point)
        # f(Θ + D) ≤ f(Θ) + ⟨S − W, D⟩ + ‖D‖² / 2t, in which S cancels.
        excess = self.logdet - logdet + slope - distance / (2 * step)
        accepted = (excess <= rounding(self.precision) / 4) & logdet.isfinite()
        return Trial(point, factor, logdet, linear - logdet, step, accepted)

    def certify(self, careful: bool) -> Certificate:
        blocks = self.blocks
        offset = pin_and_clip_(self.covariance - blocks.S, self.precision.sign(), blocks.penalty)
        certificate = certify_pair(blocks, self.precision, offset, self.tol, self.logdet)
        assert certificate.dual is not None
        return replace(certificate, subgradient=certificate.dual - self.covariance)
