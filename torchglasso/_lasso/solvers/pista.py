"""pISTA: Shalom, Treister and Yavneh (2022), Algorithm 4.1. Equation numbers are theirs.

Soft thresholding, preconditioned by the inverse Hessian Θ ⊗ Θ and restricted to the free set.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core.certificate import rounding
from ..._core.problem import Problem
from ..._core.solver import Trial, backtrack
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import Batch, some, to_host
from ..._foundations.linalg import diagonal, factorise, invert_definite
from ..._kernels.common import rules
from ..._kernels.plain import reference, sparse
from .primal import SelfCertifying


@dataclass
class _Dense(Batch):
    """An iteration's direction, as whole matrices."""

    sign: Tensor
    direction: Tensor

    def step(self, solver: "Pista", step: Tensor) -> tuple[Tensor, Tensor]:
        blocks = solver.blocks
        return solver.kernels.pista_step(
            solver.precision, self.direction, self.sign, blocks.S, blocks.penalty, step
        )


@dataclass
class _Sparse(Batch):
    """An iteration's direction, on each problem's free set."""

    free_sets: np.ndarray  # Of sparse.FreeSet.

    def step(self, solver: "Pista", step: Tensor) -> tuple[Tensor, Tensor]:
        point = torch.zeros_like(solver.precision)
        members = zip(self.free_sets, step, point, strict=True)
        return point, torch.stack([free_set.step(t, out) for free_set, t, out in members])


class Pista(SelfCertifying):
    name = "pista"
    patience, shortest_step = rules.PATIENCE[name], rules.SHORT_STEP

    direction: _Dense | _Sparse

    def linearise(self, covariance: Tensor) -> None:
        precision, S, penalty = self.precision, self.blocks.S, self.blocks.penalty
        # The free set (4.1)–(4.2) and sign guess (4.16), as sign = G∘M, and R = (g + Λ∘G)∘M.
        subgradient, sign = self.kernels.subgradient(precision, covariance, S, penalty)
        # ΘRΘ is the first two terms of B in (4.15).
        if self.kernels is reference and sparse.pays(sign):
            free_sets = list(map(sparse.FreeSet, precision, subgradient, sign, S, penalty))
            self.direction = _Sparse(np.array(free_sets))
            self.estimate = torch.stack([free_set.delta_squared for free_set in free_sets]) / 2
        else:
            product = subgradient.clone() if self.is_cold else precision @ subgradient @ precision
            direction, self.estimate = self.kernels.pista_direction(product, subgradient)
            self.direction = _Dense(sign, direction)
        self.covariance, self.subgradient = covariance, subgradient

    def step(self) -> None:
        # Each matrix is dropped as soon as it has served, to keep the peak memory down.
        del self.covariance, self.subgradient
        trial = backtrack(self, Pista._attempt, rules.PISTA_HALVINGS + rules.PISTA_SAFE_HALVINGS)
        del self.direction
        covariance = self.move_to(trial)
        del trial
        self.linearise(covariance)

    def _attempt(self, k: int | None) -> Trial:
        step = self._step_length(k)
        # C (4.14), the last term of B (4.15), and Θ + M∘D with D from (4.13).
        point, linear = self.direction.step(self, step)
        factor, logdet = factorise(point)
        objective = linear - logdet
        # (4.17) and (4.18), as far as rounding lets objectives be compared.
        accepted = objective < self.objective + rounding(self.precision) / 4
        return Trial(point, factor, logdet, objective, step, accepted)

    def _step_length(self, k: int | None) -> Tensor:
        if k is None or k < rules.PISTA_HALVINGS:
            return self.precision.new_full((len(self.blocks),), 0 if k is None else 0.5**k)
        # Section 6: a step of at most (0.9 / cond Θ)². The ∞-norms bound cond Θ from above.
        covariance, _ = invert_definite(self.precision)
        norms = [torch.linalg.matrix_norm(m, torch.inf) for m in (self.precision, covariance)]
        return (0.9 / (norms[0] * norms[1])).square() * 0.5 ** (k - rules.PISTA_HALVINGS)


def begins_with_a_short_step(problem: Problem) -> bool:
    """Say whether some problem's first step from the cold start is sure to be a short one.

    Once rescaled, that step goes to I − tR, for the soft-thresholded S. So t is below 1 / λ for
    R's largest eigenvalue, which a few steps of the power method bound from below.
    """
    S, penalty = problem.S, problem.penalty
    variances = diagonal(S) + diagonal(penalty) * problem.penalize_diagonal
    R = (S - S.clamp(-penalty, penalty)).mul_(reference.outer(variances.rsqrt()))
    diagonal(R).zero_()
    with full_precision(R):
        vector = R @ (R @ R.sum(-1, keepdim=True))
        quotient = vector.mT @ (R @ vector) / (vector.mT @ vector)
    return some(to_host(quotient)[0] >= 1 / (2 * rules.SHORT_STEP))
