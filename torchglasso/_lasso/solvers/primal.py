"""What the solvers that iterate on Θ share."""

from abc import abstractmethod

from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, is_unbounded, rounding
from ..._core.solver import Solver, Trial
from ..._core.warm_start import WarmStart
from ..._foundations.linalg import invert, invert_definite, trace
from ..._kernels.plain.reference import linear_terms


class PrimalSolver(Solver):
    """Holds Θ and F(Θ), and hands each new W = Θ⁻¹ to ``linearise``."""

    leaves_together = True

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.is_cold = start is None  # While Θ is the identity, products with it can be skipped.
        if start is None:
            # diag(S + Λ)⁻¹, the start (6.1) of the pISTA paper.
            self.precision = covariance = blocks.cold_start()
            self.logdet = trace(covariance).zero_()
        else:
            self.precision = start.precision
            covariance, self.logdet = invert_definite(start.precision)
        self.objective = linear_terms(self.precision, blocks.S, blocks.penalty) - self.logdet
        self.linearise(covariance)
        self.is_cold = False

    @property
    def linear(self) -> Tensor:
        """tr(SΘ) + ΣΛ∘|Θ|."""
        return self.objective + self.logdet

    @abstractmethod
    def linearise(self, covariance: Tensor) -> None:
        """Prepare the next step from W."""

    def move_to(self, trial: Trial) -> Tensor:
        """Accept the line search's result, and return its inverse."""
        self.improved = trial.value < self.objective - rounding(self.precision)
        self.precision, self.logdet, self.objective = trial.point, trial.logdet, trial.value
        self.stuck = (trial.step <= self.shortest_step) | is_unbounded(self.precision, self.linear)
        return invert(trial.factor)


class SelfCertifying(PrimalSolver):
    """Its estimate is ⟨R, ΘRΘ⟩ / 2, for the minimum-norm subgradient R.

    W + R is in the dual's box, and Θ(W + R) − I = ΘR, so ⟨R, ΘRΘ⟩ is the certificate's δ².
    """

    certifies_for_free = True
    subgradient: Tensor | None = None
    covariance: Tensor  # It is near enough to the dual point for the next solver to start from.

    def certify(self, careful: bool) -> Certificate:
        return Certificate(
            self.precision,
            self.linear,
            self.logdet,
            delta_squared=2 * self.estimate,
            dual=self.covariance,
            subgradient=self.subgradient,
        )
