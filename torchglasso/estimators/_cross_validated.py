"""The graphical lasso with α chosen by cross-validation, on scikit-learn's grids."""

import functools
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn import covariance as theirs
from sklearn import get_config
from sklearn.model_selection import check_cv, cross_val_score
from sklearn.utils.metadata_routing import process_routing
from torch import Tensor
from typing_extensions import Self

from .._foundations.arrays import ArrayLike, DeviceLike
from .._foundations.errors import check_count
from .._problem.grid import weighted
from .._samples.covariance import empirical_covariance
from ..select._cross_validation import Fold, mean_score, score_folds, warn_of_failed_folds
from ..select._ebic import on_scale
from ..select._search import Search, best_index
from ._base import Base
from ._plain import EPS

_SPAN = 0.01  # Of the first grid, and of its extension if its smallest α is the best.
_KEPT_BYTES = 2**28  # Of the folds' covariances, which every refinement needs again.


class GraphicalLassoCV(Base, theirs.GraphicalLassoCV):
    """scikit-learn's ``GraphicalLassoCV``, with the folds solved as a batch.

    Parameters
    ----------
    alphas, n_refinements, cv
        As in scikit-learn. A grid may be in any order.
    weights : array-like, ``(p, p)``, optional
        The penalty is α·weights, in which ``inf`` forces a zero.
    n_jobs
        Accepted, and of no effect: the threads are torch's.
    tol, enet_tol, max_iter, mode, verbose, eps, assume_centered, penalize_diagonal, solver, device
        As for ``GraphicalLasso``. Each fold gets the whole of ``max_iter``.
    warm_start : bool
        Start the final fit from the last one.

    Attributes
    ----------
    alpha_, cv_results_
        As in scikit-learn. The others are those of ``GraphicalLasso``.
    """

    __module__ = "torchglasso.estimators"

    def __init__(
        self,
        *,
        alphas: ArrayLike = 4,
        n_refinements: int = 4,
        cv: Any = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        mode: str = "cd",
        n_jobs: int | None = None,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        weights: ArrayLike = None,
        penalize_diagonal: bool = False,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            alphas=alphas,
            n_refinements=n_refinements,
            cv=cv,
            tol=tol,
            enet_tol=enet_tol,
            max_iter=max_iter,
            mode=mode,
            n_jobs=n_jobs,
            verbose=verbose,
            eps=eps,
            assume_centered=assume_centered,
        )
        self.weights = weights
        self.penalize_diagonal = penalize_diagonal
        self.solver = solver
        self.device = device
        self.warm_start = warm_start

    def fit(self, X: ArrayLike, y: object = None, **params: Any) -> Self:
        """Fit to ``(n, p)`` samples. ``params``, such as ``groups``, go to the splitter."""
        refining = isinstance(self.alphas, numbers.Number)
        if refining:
            check_count("alphas", self.alphas, 2)
        check_count("n_refinements", self.n_refinements, 1)
        X, S = self._read(X)
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        folds = list(check_cv(self.cv, y, classifier=False).split(X, y, **params))
        settings = replace(self._settings(len(S)), progress=bool(self.verbose))
        placed = on_scale(S, False, settings)

        @functools.lru_cache(_KEPT_BYTES // (2 * placed.nbytes))
        def matrices(k: int) -> tuple[Tensor, Tensor]:
            train, test = (empirical_covariance(X[rows]).to(placed) for rows in folds[k])
            return train, test

        grid, searches, tables = None if refining else self.alphas, [], []
        for _ in range(self.n_refinements if refining else 1):
            searches.append(Search(placed, grid, self.alphas, _SPAN, self.weights, settings))
            tables.append(score_folds(searches[-1], len(folds), matrices))
            alphas, order = torch.cat([x.alphas for x in searches]).sort(
                descending=True, stable=True
            )
            table = torch.cat(tables, 1)[:, order]
            best = best_index(mean_score(table), alphas, "greatest")
            if refining:
                grid = _between_neighbours(alphas.tolist(), best, self.alphas)
        warn_of_failed_folds(table)
        self._warn_if_short(max(x.worst_gap for x in searches) * len(S), "Cross-validation")

        self.alpha_ = float(alphas[best])
        self.cv_results_ = _report(X, folds, alphas.numpy(), table.numpy())
        self._solve(S, weighted(alphas[best].to(placed), searches[0].weights))
        return self


def _between_neighbours(alphas: list[float], best: int, count: int) -> np.ndarray:
    """Return a finer grid around the best α."""
    if best == len(alphas) - 1:
        high, low = alphas[best], _SPAN * alphas[best]
    else:
        high, low = alphas[max(0, best - 1)], alphas[best + 1]
    return np.geomspace(high, low, count + 2)[1:-1] if low > 0 else np.zeros(count)


def _report(
    X: np.ndarray, folds: list[Fold], alphas: np.ndarray, table: np.ndarray
) -> dict[str, np.ndarray]:
    """Return ``cv_results_``, which ends with the unpenalised estimate's scores."""
    unpenalised = cross_val_score(theirs.EmpiricalCovariance(), X, cv=folds)
    table = np.column_stack([np.where(np.isnan(table), -np.inf, table), unpenalised])
    with np.errstate(invalid="ignore"):
        summary = {"mean_test_score": table.mean(axis=0), "std_test_score": table.std(axis=0)}
    splits = {f"split{k}_test_score": scores for k, scores in enumerate(table)}
    return {"alphas": np.append(alphas, 0)} | splits | summary
