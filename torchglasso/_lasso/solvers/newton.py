"""Damped Newton steps, for problems whose every penalty is 0 or inf: the refit on a fixed graph."""

from torch import Tensor

from ..._core.certificate import rounding
from ..._core.hessian import solve_on_support
from ..._core.solver import Trial, backtrack
from ..._foundations.linalg import diagonal, factorise
from ..._kernels.common.rules import FORCED_ZERO
from ..._kernels.plain.reference import total
from .primal import SelfCertifying

_MAX_ATTEMPTS = 30
_RTOL = 0.02
_MAX_INNER_STEPS = 300


class Newton(SelfCertifying):
    name = "refit"
    title = "Newton's method on the graph"
    copies = 15

    def linearise(self, covariance: Tensor) -> None:
        self.covariance = covariance
        self.support = (self.blocks.penalty < FORCED_ZERO).to(covariance.dtype)
        self.descent = (covariance - self.blocks.S).mul_(self.support)
        self.estimate = total(self.descent * (self.precision @ self.descent @ self.precision)) / 2

    def step(self) -> None:
        self.direction, _ = solve_on_support(
            self.precision, self.covariance, self.support, self.descent, _RTOL, _MAX_INNER_STEPS
        )
        self.linearise(self.move_to(backtrack(self, Newton._attempt, _MAX_ATTEMPTS)))
        # With no estimate to find, Θ doubles at each step until rounding ruins the Hessian.
        runaway = diagonal(self.precision).amax(-1) > max(1e6, self.blocks.eps**-0.5)
        self.stuck |= runaway & (self.estimate > 0.1)
        self.stuck |= self.estimate < -0.1  # A squared norm, so only rounding makes it negative.

    def _attempt(self, k: int | None) -> Trial:
        step = self.precision.new_full((len(self.blocks),), 0 if k is None else 0.5**k)
        point = self.precision if k is None else self.precision + 0.5**k * self.direction
        factor, logdet = factorise(point)
        objective = total(self.blocks.S * point) - logdet
        promised = step * total(self.descent * self.direction) / 4
        accepted = objective < self.objective - promised + rounding(self.precision) / 4
        # For small δ a full step is sure to gain, though rounding may hide that.
        accepted |= (self.estimate < 1e-3) & logdet.isfinite()
        return Trial(point, factor, logdet, objective, step, accepted)
