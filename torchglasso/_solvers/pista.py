"""pISTA: Shalom, Treister and Yavneh (2022), Algorithm 4.1. Equation numbers are theirs.

Soft thresholding, preconditioned by the inverse Hessian Θ ⊗ Θ and restricted to the free set.
"""

import torch
from torch import Tensor

from .._certificate import Certificate, gap_from_residual, rounding
from .._kernels.reference import total
from .._kernels.sandwich import sandwich
from .._linalg import factorise, invert_definite
from .line_search import Trial, backtrack
from .primal import PrimalSolver

_HALVINGS = 14  # The steps 1, 1/2, … that are not below the paper's limit of 1e-4.
_SAFE_HALVINGS = 4


class Pista(PrimalSolver):
    name = "pista"
    certifies_for_free = True
    patience = 4

    def linearise(self, covariance: Tensor) -> None:
        # The free set (4.1)–(4.2) and sign guess (4.16), as sign = G∘M, and R = (g + Λ∘G)∘M.
        self.subgradient: Tensor | None
        self.subgradient, self.sign = self.kernels.subgradient(
            self.precision, covariance, self.blocks.S, self.blocks.penalty
        )
        assert self.subgradient is not None
        # The first two terms of B in (4.15).
        self.direction = sandwich(self.precision, self.subgradient, self.sign)
        # W + R is in the dual's box, and Θ(W + R) − I = ΘR: so this is the certificate's δ² / 2.
        self.estimate = total(self.subgradient * self.direction) / 2

    def step(self) -> None:
        self.subgradient = None  # Only certificates read it, and the line search needs the memory.
        self.linearise(self.move_to(backtrack(self, Pista._attempt, _HALVINGS + _SAFE_HALVINGS)))

    def _attempt(self, k: int | None) -> Trial:
        step = self._step_length(k)
        # C (4.14), the last term of B (4.15), and Θ + M∘D with D from (4.13).
        point, linear = self.kernels.pista_step(
            self.precision, self.direction, self.sign, self.blocks.S, self.blocks.penalty, step
        )
        factor, logdet = factorise(point)
        objective = linear - logdet
        # (4.17) and (4.18), as far as rounding lets objectives be compared.
        accepted = objective < self.objective + rounding(self.precision) / 4
        return Trial(point, factor, logdet, objective, step, accepted)

    def _step_length(self, k: int | None) -> Tensor:
        if k is None or k < _HALVINGS:
            return self.precision.new_full((len(self.blocks),), 0 if k is None else 0.5**k)
        # Section 6: a step of at most (0.9 / cond Θ)². The ∞-norms bound cond Θ from above.
        covariance, _ = invert_definite(self.precision)
        norms = [torch.linalg.matrix_norm(m, torch.inf) for m in (self.precision, covariance)]
        return (0.9 / (norms[0] * norms[1])).square() * 0.5 ** (k - _HALVINGS)

    def certify(self, careful: bool) -> Certificate:
        gap = gap_from_residual(2 * self.estimate, self.precision)
        return Certificate(
            self.precision, self.linear, self.objective, gap, subgradient=self.subgradient
        )
