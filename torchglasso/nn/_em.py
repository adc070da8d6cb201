"""Expectation–maximisation for the sparse mixture. ``_objective`` says what it maximises."""

import math
import warnings
from typing import Any, NamedTuple

from torch import Tensor

from .._core.result import Result
from .._foundations.errors import ConvergenceWarning
from .._foundations.gaussian import Factor
from .._lasso import refit
from ._density import Components
from ._moments import REWEIGHTINGS, Moments, Weighted, without
from ._objective import EMPTY, Objective, costs_of

# A share so small that dropping its component does not show in the objective.
_NEGLIGIBLE = 1e-8


class Fit(NamedTuple):
    stats: Moments
    precisions: Tensor
    history: list[float]  # The objective after each iteration.
    converged: bool


class _Step(NamedTuple):
    """An M-step's precisions."""

    precisions: Tensor
    factor: Factor
    costs: Tensor


class EM:
    """Runs EM on one data set, from any number of starts. The ``(n,)`` weights have mean 1."""

    def __init__(
        self,
        X: Tensor,
        weights: Tensor,
        n: Tensor,
        objective: Objective,
        debias: bool,
        is_tied: bool,
    ) -> None:
        self.is_tied = is_tied
        self.X, self.weights, self.n, self.objective, self.debias = X, weights, n, objective, debias
        self.rates = objective.rates(X)
        self.last: Result | None = None

    def run(
        self, responsibilities: Tensor, max_iter: int, tol: float, bar: Any, supervised: bool
    ) -> Fit:
        """Start from ``(n, K)`` responsibilities, and if ``supervised``, keep them."""
        X, df, self.last = self.X, self.objective.df, None
        step, history, converged = None, [-math.inf], False
        before: tuple[Tensor, Tensor] | None = None
        enough = math.inf
        if supervised and not (df and self.objective.is_likelihood):  # As a training batch takes.
            enough = 1 + REWEIGHTINGS * bool(df)
        while len(history) <= max_iter and not converged:
            batch = Weighted(X, responsibilities * self.weights.unsqueeze(1), is_tied=self.is_tied)
            if df is not None and before is not None:
                batch.reweight(before[0], df, self.objective.is_likelihood, before[1])
            stats = batch.moments()
            step = self._maximise(stats, step)
            shares = without(stats.weights, stats.weights < _NEGLIGIBLE)
            components = Components(shares, stats.means, step.factor, df)
            distances = components.distances(X)
            terms = self.objective.charged(components.joint(X, distances), step.costs)
            before = distances, batch.shares
            if supervised:
                likelihoods = (terms * responsibilities.T).where(terms.isfinite(), 0).sum(0)
            else:
                likelihoods = terms.logsumexp(0)
                responsibilities = terms.sub_(likelihoods).exp_().T
            tie = self.objective.tie(step.precisions) / (2 * len(shares))
            history.append(float((likelihoods * self.weights).cpu().double().mean()) - tie)
            converged = abs(history[-1] - history[-2]) < tol or len(history) > enough
            bar.update()
        assert step is not None
        # One that is still on its way out holds no sample, and would only serve outliers.
        shares = without(shares, shares * len(X) < self.weights.min() / 2)
        return Fit(stats._replace(weights=shares), step.precisions, history[1:], converged)

    def _maximise(self, stats: Moments, old: _Step | None) -> _Step:
        S, alpha = self.objective.problem(stats, self.n)
        strength = self.objective.strength(stats.weights)
        self.last = self.objective.solve(
            self.last, S, alpha.to(S), stats.weights, wait=True, on_error="raise"
        )
        precisions = self.last.precision.to(S.dtype)
        costs = costs_of(precisions, self.rates)
        if self.debias:
            precisions = _debiased(S, precisions)
        new = _Step(precisions, Factor.of(precisions), costs)
        if old is None or not self.objective.is_likelihood:
            return new
        # An empty component, or a solve that its tolerance left behind, keeps its precision.
        keep = stats.weights < (_NEGLIGIBLE if strength is None else EMPTY / len(S))
        gains = _loss(stats, strength, old) - _loss(stats, strength, new)
        if self.objective.coupling:  # The components then stand or fall together.
            ties = self.objective.tie(old.precisions) - self.objective.tie(precisions)
            return (
                old if stats.weights @ gains.to(S) + ties / len(S) < 0 and not self.debias else new
            )
        if not self.debias:
            keep |= gains < 0
        if not keep.any():
            return new
        precisions = old.precisions.where(keep.view(-1, 1, 1), precisions)
        return _Step(precisions, Factor.of(precisions), old.costs.where(keep, costs))


def _loss(stats: Moments, strength: Tensor | None, step: _Step) -> Tensor:
    costs = step.costs if strength is None else step.costs * strength.flatten()
    return (stats.covariances * step.precisions).sum((-2, -1)) + costs - step.factor.logdet


def _debiased(S: Tensor, precisions: Tensor) -> Tensor:
    """Where a graph has no unpenalised estimate, the lasso's stands."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        plain = refit(S, precisions, init=precisions, on_error="nan")
    return plain.precision.where(plain.converged.view(-1, 1, 1), precisions)
