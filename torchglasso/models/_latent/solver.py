"""Proximal gradient for the sparse-minus-low-rank model, on A alone, in the geometry of −logdet.

L is minimised out, as ``problem`` shows, and the gradient that is left is S − (A − L)⁻¹. A
step of length t, with the divergence of −logdet for a squared distance, is a graphical lasso:

    A⁺ = argmin −logdet X + ⟨A⁻¹ + t(S − (A − L)⁻¹), X⟩ + tΣΛ∘|X|.

With no L and t = 1, that is the whole problem. So the conditioning of S is left to the fast
solvers, and a handful of steps, of Barzilai and Borwein's length, settle the factors.
"""

import numpy as np
import torch
from torch import Tensor

from ..._core.certificate import Certificate, rounding
from ..._core.settings import Settings
from ..._core.solver import Solver
from ..._core.warm_start import WarmStart
from ..._foundations.host import put, to_host
from ..._foundations.linalg import diagonal
from ..._kernels.plain.reference import outer, subgradient, total
from ..._lasso import LASSO, first_engine
from .problem import LatentBlocks, Profile, certify_profile, widest

_ATTEMPTS = 25
_MEMORY = 5  # A step must improve on the worst of this many values.
_SHORTEST, _LONGEST = 0.05, 1e4
_GROWTH = 4  # Too long a step has no solution, which is expensive to find out.
_LEAP_EVERY = 12
_SWEEPS, _ITERATIONS = 40, 300  # For one step, by coordinate descent and by a matrix solver.
_INNER_SHARE = 1e-3  # Of the estimated gap, to which a step is solved.


class LatentGradient(Solver):
    name = "latent"
    title = "proximal gradient"
    copies, patience = 24, 40
    blocks: LatentBlocks

    def __init__(self, blocks: LatentBlocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.wide = wide = widest(blocks)
        pair = wide.cold_start() if start is None else start.precision
        self._move_to(Profile.of(wide, pair[:, 0].to(wide.S.dtype)))
        self.history = self.profile.objective.unsqueeze(-1).repeat(1, _MEMORY)
        self.step_length, self.steps = torch.ones_like(self.estimate), 0

    def lasso(self, S: Tensor, penalty: Tensor, start: WarmStart, tol: float) -> Tensor:
        """Solve graphical lassos, with a bounded effort. One with no solution is NaN."""
        solver = self.blocks.settings.solver
        inner = Settings(
            False, tol, _ITERATIONS, start, on_error="nan", progress=False, solver=solver
        )
        if first_engine(solver, S, S.shape[-1]).name.endswith("glasso"):
            # Where sweeps break down, a shorter step is the cheaper remedy.
            inner.max_iter, inner.fallback = _SWEEPS, False
        result, _ = LASSO.solve((S, penalty), inner)
        # Sweeps that break down return a valid Θ with no bound, and it may be only the start.
        return result.precision.where(result.gap.isfinite().view(-1, 1, 1), torch.nan)

    def step(self) -> None:
        before, inverse, covariance = self.profile, self.inverse, self.covariance
        found, accepted = self._attempt()
        for _ in range(_ATTEMPTS):
            if accepted.all():
                break
            (index,) = np.nonzero(~accepted)
            self.step_length = put(self.step_length, index, self.take(~accepted).step_length / 2)
            again, accepted[index] = self.take(~accepted)._attempt()
            found = Profile(*(put(vars(found)[key], index, x) for key, x in vars(again).items()))
        self.stuck = ~torch.from_numpy(accepted).to(self.stuck.device)
        found = found if accepted.all() else before.where(self.stuck, found)
        self._move_to(found)

        move = found.sparse - before.sparse
        geometry = total((inverse - self.inverse).mul_(move))
        curvature = total((covariance - self.covariance).mul_(move))
        length = (
            (geometry / curvature).clamp(_SHORTEST, _LONGEST).minimum(_GROWTH * self.step_length)
        )
        self.step_length = length.where(curvature > 0, 1)
        self.improved = found.objective < self.history.amin(-1) - self._rounding()
        self.history = torch.cat([self.history[:, 1:], found.objective.unsqueeze(-1)], 1)
        self.stuck |= diagonal(found.sparse).amax(-1) * self.blocks.eps > 1
        self.steps += 1
        if self.steps % _LEAP_EVERY == 0:
            self._leap()

    def _leap(self) -> None:
        """Try handing the strongest factor over to A: all of it, and then less.

        With a small α a dense A can stand in for that factor at almost the same cost, and steps
        move it across only a little at a time.
        """
        values, vectors = self.profile.values[:, -1:], self.profile.vectors[..., -1:]
        loading = torch.linalg.solve_triangular(self.profile.factor.mT, vectors, upper=True)
        strongest = outer(loading.squeeze(-1) * (values - 1).sqrt())
        S = self.wide.S - self.covariance + self.inverse
        for share in (1, 0.5):
            start = WarmStart(self.profile.sparse, self.inverse + share * strongest)
            sparse = self.lasso(S + share * strongest, self.wide.penalty, start, self._accuracy(1))
            found = Profile.of(self.wide, sparse)
            better = found.objective < self.profile.objective
            if to_host(better)[0].any():
                self._move_to(found.where(better, self.profile))
                self.history = self.history.where(~better[:, None], found.objective[:, None])
                self.step_length = self.step_length.masked_fill(better, 1)
                return

    def _accuracy(self, step: Tensor | float) -> float:
        (wanted,) = to_host(self.estimate * step**2)
        return min(max(_INNER_SHARE * wanted.min() / self.wide.size, 1e-24), 1e-3)

    def _attempt(self) -> tuple[Profile, np.ndarray]:
        wide, step = self.wide, self.step_length.view(-1, 1, 1)
        S = (wide.S - self.covariance).mul_(step).add_(self.inverse)
        tol = self._accuracy(self.step_length)
        sparse = self.lasso(
            S, wide.penalty * step, WarmStart(self.profile.sparse, self.inverse), tol
        )
        found = Profile.of(wide, sparse)
        accepted = found.objective <= self.history.amax(-1) + self._rounding()
        return found, to_host(accepted)[0] > 0

    def _move_to(self, profile: Profile) -> None:
        self.profile, (self.inverse, self.covariance) = profile, profile.covariances()
        sparse, wide = profile.sparse, self.wide
        residual, _ = subgradient(sparse, self.covariance, wide.S, wide.penalty)
        self.estimate = total(residual.square_().mul_(outer(diagonal(sparse)))) / 2

    def _rounding(self) -> Tensor:
        """An eigenvalue μ is out by eps times the largest."""
        return rounding(self.profile.sparse) * (1 + self.profile.values[:, -1].sqrt())

    def certify(self, careful: bool) -> Certificate:
        return certify_profile(self.blocks, self.wide, self.profile, None, self.tol)
