"""The latent and the adaptive model, as estimators."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Self

from .. import models, select
from .._core.settings import Settings
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, column_names, with_names
from .._foundations.errors import ConvergenceWarning
from .._samples.dependence import warn_of_dependence
from ..models._latent import latent_quietly
from ..select._pairs import Criterion
from ._base import Base


def is_grid(*penalties: ArrayLike) -> bool:
    return any(penalty is None or np.ndim(penalty) == 1 for penalty in penalties)


def options_of(settings: Settings) -> dict[str, Any]:
    names = "penalize_diagonal", "max_iter", "solver", "device", "dtype"
    return {name: getattr(settings, name) for name in names}


class LatentGraphicalLasso(Base):
    """``torchglasso.models.latent`` as an estimator.

    Parameters
    ----------
    alpha, rank_penalty
        In the units of the covariance. If either is a list, or None for the default grid, they are
        chosen by ``select.latent``.
    criterion, gamma, cv
        For that choice.
    tol, max_iter, assume_centered, penalize_diagonal, solver, device, warm_start
        As for ``GraphicalLasso``.

    Attributes
    ----------
    sparse_, low_rank_ : ndarray
        ``precision_`` is their difference.
    rank_, alpha_, rank_penalty_
    selection_ : PairSelection or None
        The other attributes are those of ``GraphicalLasso``, except ``costs_``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> model = tg.estimators.LatentGraphicalLasso(alpha=0.1, rank_penalty=0.5).fit(X)
    >>> model.precision_.shape
    (4, 4)
    """

    def __init__(
        self,
        alpha: ArrayLike = 0.01,
        rank_penalty: ArrayLike = 1.0,
        *,
        criterion: Criterion = "ebic",
        gamma: float = 0.5,
        cv: Any = 5,
        tol: float = 1e-4,
        max_iter: int = 1000,
        assume_centered: bool = False,
        penalize_diagonal: bool = False,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
    ) -> None:
        super().__init__(assume_centered=assume_centered)
        self.alpha, self.rank_penalty = alpha, rank_penalty
        self.criterion, self.gamma, self.cv = criterion, gamma, cv
        self.tol, self.max_iter, self.penalize_diagonal = tol, max_iter, penalize_diagonal
        self.solver, self.device, self.warm_start = solver, device, warm_start

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to ``(n, p)`` samples."""
        X, _, S = self._read(X)
        settings = replace(self._settings(len(S)), init=self._start_for(S))
        self.alpha_, self.rank_penalty_, self.selection_ = self.alpha, self.rank_penalty, None
        if is_grid(self.alpha, self.rank_penalty):
            self.selection_ = choice = select.latent(
                with_names(as_tensor(X, "X"), column_names(S)),
                alphas=self.alpha,
                rank_penalties=self.rank_penalty,
                criterion=self.criterion,
                gamma=self.gamma,
                cv=self.cv,
                standardize=False,
                **options_of(settings),
            )
            self.alpha_, self.rank_penalty_ = choice.alpha, choice.second_penalty
            settings.init = choice.result
        else:
            warn_of_dependence(S, len(X))
        result, _ = latent_quietly(S, self.alpha_, self.rank_penalty_, settings)
        self._adopt(result, "latent")
        self.sparse_, self.low_rank_ = (
            x.cpu().double().numpy().copy() for x in (result.sparse, result.low_rank)
        )
        self.rank_ = int(result.rank)
        return self


class AdaptiveGraphicalLasso(Base):
    """``torchglasso.models.adaptive`` as an estimator. Standardise the data first.

    Parameters
    ----------
    alpha, penalty, n_steps, gamma
        As for ``models.adaptive``.
    tol, max_iter, assume_centered, penalize_diagonal, solver, device, warm_start
        As for ``GraphicalLasso``, whose attributes it has, except ``costs_``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> model = tg.estimators.AdaptiveGraphicalLasso(alpha=0.2).fit(X)
    >>> (model.precision_[0] != 0).tolist()
    [True, True, False, False]
    """

    def __init__(
        self,
        alpha: ArrayLike = 0.01,
        *,
        penalty: Any = "scad",
        n_steps: int | None = None,
        gamma: float | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        assume_centered: bool = False,
        penalize_diagonal: bool = False,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
    ) -> None:
        super().__init__(assume_centered=assume_centered)
        self.alpha, self.penalty, self.n_steps, self.gamma = alpha, penalty, n_steps, gamma
        self.tol, self.max_iter, self.penalize_diagonal = tol, max_iter, penalize_diagonal
        self.solver, self.device, self.warm_start = solver, device, warm_start

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit to ``(n, p)`` samples."""
        *_, S = self._read(X)
        settings = self._settings(len(S))
        with warnings.catch_warnings():  # The estimator's own tolerance is what warns.
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = models.adaptive(
                S,
                self.alpha,
                penalty=self.penalty,
                n_steps=self.n_steps,
                gamma=self.gamma,
                tol=settings.tol,
                init=self._start_for(S),
                **options_of(settings),
            )
        self._adopt(result, "adaptive")
        return self
