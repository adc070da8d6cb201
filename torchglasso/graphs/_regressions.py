"""The estimators whose coordinate loops are in kernels/cpp/graphs."""

import math
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike
from .._foundations.linalg import diagonal
from .._kernels.operators.regression import Regression, Regressions
from ._estimator import Estimator, Fit
from ._graph import Graph
from ._low_rank import thin_factors

_DIVERGED = 1e8  # The residual starts at 2√p or less.
_APPROXIMATE_STEP = 0.9  # Of the path that the approximate symmetric lasso makes for itself.


class _Step(NamedTuple):
    alpha: np.ndarray
    before: tuple[Tensor, Tensor] | None  # The coefficients and variances of the fit before it.


class _Descent(Estimator):
    on_cpu = True
    method: Regression
    reach: ClassVar[float] = 1  # α_max over the largest correlation.
    moves_pairs: ClassVar[bool] = False  # If so, C++ can work on a factor of S.
    _latest: Graph | None = None  # What the state holds. On a path, that is the next start.
    _trail: list[_Step]  # The last two fits, since the state was last replaced.

    @cached_property
    def state(self) -> Regressions:
        # An error in S moves a gradient by that times a regression's 1-norm, taken as below 1e4.
        wanted = self.moves_pairs and not self.from_data
        factor = thin_factors(self.design, self.tol / 1e4) if wanted else None
        return Regressions(self.design, self.from_data, factor)

    def alpha_max(self) -> Tensor:
        return self.reach * self.off_diagonal().abs_().amax((-2, -1))

    def fit(self, alpha: ArrayLike, init: Graph | None) -> tuple[Graph, str | None]:
        graph, complaint = super().fit(alpha, init)
        self._latest = None if graph.residual.isnan().any() else graph
        return graph, complaint

    def flat_start(self, init: Graph | None) -> Graph | None:
        return init if init is self._latest else super().flat_start(init)

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        self.restore(start)
        self.predict(alpha)
        residual, n_iter = self.descend(self.method, alpha)
        return Fit(self.weights(), residual, n_iter, self.more())

    def descend(self, method: Regression, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Call C++ until each problem is done."""
        residual, n_iter = np.zeros(len(alpha)), np.zeros(len(alpha), dtype=np.int64)
        active = np.ones(len(alpha), dtype=bool)
        while active.any():
            budget = np.where(active, self.max_iter - n_iter, -1)
            latest, sweeps = self.state.advance(method, alpha, self.tol, budget)
            residual[active] = np.where(latest < _DIVERGED, latest, np.inf)[active]
            n_iter += sweeps
            self.bar.update()
            active &= (sweeps > 0) & (latest > self.tol) & (latest < _DIVERGED)
        return residual, n_iter

    def predict(self, alpha: np.ndarray) -> None:
        """On a path, go on along the line through the last two solutions, as far as signs hold."""
        if not self.moves_pairs:
            return
        coefficients, variances, trail = self.state.coefficients, self.state.variances, self._trail
        held = (coefficients.clone(), variances.clone()) if trail else None
        self._trail = [*trail[-1:], _Step(alpha, held)]
        if len(trail) < 2 or trail[1].before is None:
            return
        last, (old_coefficients, old_variances) = trail[1].alpha, trail[1].before
        step, last_step = last - alpha, trail[0].alpha - last
        near = (step > 0) & (step < 1.5 * last_step) & (last_step < last)
        reach = torch.from_numpy(np.divide(step, last_step, out=np.zeros_like(step), where=near))
        # Each operation rounds once, which keeps symmetric coefficients exactly so.
        ahead = old_coefficients.sub_(coefficients).mul_(-reach.view(-1, 1, 1)).add_(coefficients)
        torch.mul(ahead, ahead * coefficients > 0, out=coefficients)
        if self.method == Regression.SPACE:  # The others' variances follow from their coefficients.
            variances.mul_((variances / old_variances) ** reach.view(-1, 1))

    def restore(self, start: Graph | None) -> None:
        if start is not None and start is self._latest:
            return
        self._trail = []
        self.state.variances.fill_(1)
        if start is None:
            self.state.coefficients.zero_()
            return
        self.state.coefficients.copy_(self.oriented(start.weights))
        diagonal(self.state.coefficients).zero_()
        if start.variances is not None:
            self.state.variances.copy_(start.variances)

    def oriented(self, matrices: Tensor) -> Tensor:
        """Go between B, whose columns are the regressions, and C++'s rows."""
        return matrices.mT

    def weights(self) -> Tensor:
        return self.oriented(self.state.coefficients.clone())

    def more(self) -> dict[str, Tensor]:
        return {}


class NeighborhoodLasso(_Descent):
    name = "neighborhood_lasso"
    method = Regression.NEIGHBORHOOD


class PairedGroupLasso(_Descent):
    name = "paired_group_lasso"
    method = Regression.PAIRED_GROUP
    reach = math.sqrt(2)
    moves_pairs = True


class EdgeOut(_Descent):
    name = "edge_out"
    method = Regression.EDGE_OUT

    def alpha_max(self) -> Tensor:
        return self.off_diagonal().norm(dim=-1).amax(-1)

    def oriented(self, matrices: Tensor) -> Tensor:
        return matrices


class _WithVariances(_Descent):
    """Its coefficients are symmetric."""

    moves_pairs = True

    def oriented(self, matrices: Tensor) -> Tensor:
        return matrices

    def more(self) -> dict[str, Tensor]:
        return {"variances": self.state.variances.clone()}


class Space(_WithVariances):
    name = "space"
    method = Regression.SPACE


class SymmetricLasso(_WithVariances):
    name = "symmetric_lasso"
    method = Regression.SYMMETRIC
    reach = 2
    approximate = False

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        if not self.approximate:
            return super().solve(alpha, start)
        self.restore(start)
        level = self.alpha_max().numpy() if start is None else alpha
        n_iter, unused = np.zeros(len(alpha), dtype=np.int64), np.zeros(len(alpha))
        residual, waiting = np.zeros(len(alpha)), np.ones(len(alpha), dtype=bool)
        while waiting.any():
            level = np.where(level > 1e-3, np.maximum(alpha, _APPROXIMATE_STEP * level), alpha)
            # A check by the exact method sets the variances that suit the last solution.
            self.state.advance(self.method, unused, math.inf, np.where(waiting, 0, -1))
            self.predict(level)
            residual, sweeps = self.descend(Regression.HELD_SYMMETRIC, level)
            n_iter += sweeps
            waiting = level > alpha
        return Fit(self.weights(), residual, n_iter, self.more())

    def weights(self) -> Tensor:
        precision = super().weights()
        diagonal(precision).copy_(1 / self.state.variances)  # (7)
        return precision


class Statewise(SymmetricLasso):
    """Its "penalty" is the number of edges. ``max_iter`` is for each edge's refit."""

    name = "statewise"
    moves_pairs = False

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        self.restore(start)
        state, zero = self.state, np.zeros(len(alpha))
        n_iter = np.zeros(len(alpha), dtype=np.int64)
        order = np.zeros(state.coefficients.shape, dtype=np.int64)
        if start is not None and start.order is not None:
            order += start.order.reshape(-1, *order.shape[1:]).cpu().numpy()
        steps, known = order.max(axis=(1, 2)), order > 0
        if (steps > alpha).any():
            raise ValueError("init has more than n_edges edges, and statewise only adds edges.")
        growing = self.members.valid & (steps < alpha)
        while growing.any():
            self.bar.update()
            budget = np.where(growing, max(1, self.max_iter), -1)
            n_iter += state.advance(Regression.STATEWISE_STEP, zero, self.tol, budget)[1]
            new = np.flatnonzero((state.coefficients.numpy() != 0) > known)
            members = new // order[0].size
            grown = np.isin(np.arange(len(steps)), members)
            steps += grown
            order.flat[new], known.flat[new] = steps[members], True
            growing &= grown & (steps < alpha)
        residual, sweeps = self.descend(Regression.STATEWISE_REFIT, zero)
        more = self.more() | {"order": torch.from_numpy(order)}
        return Fit(self.weights(), residual, n_iter + sweeps, more)
