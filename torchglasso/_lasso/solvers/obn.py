"""Orthant-based Newton: Oztoprak, Nocedal, Rennie and Olsen (2012), as the pISTA paper runs it.

Within the orthant of pISTA's sign guess (4.16) the objective is smooth. Take ten conjugate-gradient
steps towards Newton's direction there, and project back into the orthant in the line search.
"""

from torch import Tensor

from ..._core.certificate import rounding
from ..._core.hessian import solve_on_support
from ..._core.solver import Trial, backtrack
from ..._foundations.linalg import factorise
from ..._kernels.common import rules
from ..._kernels.plain.reference import linear_terms, total
from .primal import SelfCertifying

_INNER_STEPS = 10
_RTOL = 1e-3
_MAX_ATTEMPTS = 30
_SUFFICIENT = 1e-4


class Obn(SelfCertifying):
    name = "obn"
    copies = 15
    patience, shortest_step = rules.PATIENCE[name], rules.SHORT_STEP

    subgradient: Tensor

    def linearise(self, covariance: Tensor) -> None:
        precision, blocks = self.precision, self.blocks
        self.covariance = covariance
        self.subgradient, self.orthant = self.kernels.subgradient(
            precision, covariance, blocks.S, blocks.penalty
        )
        self.estimate = total(self.subgradient * (precision @ self.subgradient @ precision)) / 2

    def step(self) -> None:
        self.direction, _ = solve_on_support(
            self.precision,
            self.covariance,
            self.orthant.abs(),
            self.subgradient,
            _RTOL,
            _INNER_STEPS,
        )
        del self.covariance
        trial = backtrack(self, Obn._attempt, _MAX_ATTEMPTS)
        del self.direction
        self.linearise(self.move_to(trial))

    def _attempt(self, k: int | None) -> Trial:
        blocks, length = self.blocks, 0 if k is None else 0.5**k
        point = self.precision.sub(self.direction, alpha=length)
        # An unpenalised entry has no kink at zero, and may cross it.
        point.masked_fill_((point * self.orthant < 0) & (blocks.penalty > 0), 0)
        factor, logdet = factorise(point)
        objective = linear_terms(point, blocks.S, blocks.penalty) - logdet
        slope = total((point - self.precision).mul_(self.subgradient)).clamp_max(0)
        accepted = objective < self.objective + _SUFFICIENT * slope + rounding(self.precision) / 4
        step = point.new_full((len(blocks),), length)
        return Trial(point, factor, logdet, objective, step, accepted)
