"""Expectation–maximisation for the sparse mixture. It maximises

(1/n) Σᵢ log p(xᵢ) − (1/2K) Σₖ (ΣΛ∘|Θₖ| + ridge · tr Θₖ).
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations.errors import ConvergenceWarning
from .._foundations.host import moved
from .._foundations.linalg import factorise
from .._solve import refit
from ._components import EMPTY, Components, strength
from ._precision import SparsePrecision
from ._statistics import Moments, moments


class Fit(NamedTuple):
    components: Components
    covariances: Tensor
    history: list[float]  # The objective after each iteration.
    converged: bool


def k_means(X: Tensor, count: int, generator: np.random.Generator) -> Tensor:
    """Return one-hot responsibilities from k-means, started by k-means++."""
    from scipy.cluster.vq import kmeans2

    points = X.detach().cpu().double().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Empty clusters are handled like any empty component.
        _, labels = kmeans2(points - points.mean(0), count, minit="++", seed=generator)
    one_hot = torch.nn.functional.one_hot(torch.from_numpy(labels).long(), count)
    return moved(one_hot, X.device, X.dtype)


def with_ridge(stats: Moments, ridge: float) -> Tensor:
    """Return the covariances that the M-step's graphical lasso takes."""
    S = stats.covariances
    return S + ridge * strength(stats.weights) * torch.eye(
        S.shape[-1], dtype=S.dtype, device=S.device
    )


class EM:
    """Runs EM on one data set, from any number of starts."""

    def __init__(self, X: Tensor, layer: SparsePrecision, ridge: float, debias: bool) -> None:
        self.X, self.layer, self.ridge, self.debias = X, layer, ridge, debias
        p = X.shape[-1]
        self.penalty = (
            moved(layer.alpha, X.device, X.dtype).expand(*layer.alpha.shape[:-2], p, p).clone()
        )
        if not layer.options.get("penalize_diagonal", True):
            self.penalty.diagonal(dim1=-2, dim2=-1).zero_()

    def run(self, responsibilities: Tensor, max_iter: int, tol: float) -> Fit:
        self.layer.last_result = None
        components, history = None, []
        for _ in range(max_iter):
            stats = moments(self.X, responsibilities)
            components = self._maximise(stats, components)
            joint = components.joint(self.X)
            likelihood = joint.logsumexp(1).cpu().double().mean()
            history.append(float(likelihood - self._cost(components.precisions).cpu().mean() / 2))
            responsibilities = joint.softmax(1)
            converged = len(history) > 1 and abs(history[-1] - history[-2]) < tol
            if converged:
                break
        assert components is not None
        return Fit(components, stats.covariances, history, converged)

    def _cost(self, precisions: Tensor) -> Tensor:
        penalties = (self.penalty * precisions.abs()).where(precisions != 0, 0).sum((-2, -1))
        return penalties + self.ridge * precisions.diagonal(dim1=-2, dim2=-1).sum(-1)

    def _maximise(self, stats: Moments, old: Components | None) -> Components:
        S = with_ridge(stats, self.ridge)
        precisions = self.layer.solve(S, strength(stats.weights)).precision
        if self.debias:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                plain = refit(S, precisions, init=precisions, on_error="nan")
            # Where the graph has no unpenalised estimate, the lasso's stands.
            precisions = plain.precision.where(plain.converged.view(-1, 1, 1), precisions)
        if old is not None:
            # An empty component, or a solve that its tolerance left behind, keeps its precision.
            keep = len(S) * stats.weights < EMPTY
            if not self.debias:
                keep |= self._loss(stats, old.precisions) < self._loss(stats, precisions)
            precisions = old.precisions.where(keep.view(-1, 1, 1), precisions)
        return Components(stats.weights, stats.means, precisions)

    def _loss(self, stats: Moments, precisions: Tensor) -> Tensor:
        linear = (stats.covariances * precisions).sum((-2, -1))
        return (
            linear
            + strength(stats.weights).flatten() * self._cost(precisions)
            - factorise(precisions)[1]
        )
