"""The graphical lasso with α chosen by cross-validation, on scikit-learn's grids."""

import functools
import itertools
import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn import covariance as theirs
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import process_routing
from torch import Tensor
from typing_extensions import Self

from .._core.grid import weighted
from .._core.scaling import Scale, Shrinkage, as_number
from .._foundations.arrays import ArrayLike, DeviceLike
from .._foundations.errors import check_count
from .._foundations.renamed import either_name
from .._resampling.search import Search, best_index
from .._samples.covariance import empirical_covariance
from .._samples.dependence import warn_of_dependence
from ..select._cross_validation import Fold
from ..select._ebic import on_scale
from ..select._folds import FoldScores, kept, mean_score, warn_of_failed_folds
from ._base import Base
from ._plain import EPS

_SPAN = 0.01  # Of the first grid, and of its extension if its smallest α is the best.
_LONGEST_STEP = 1.5  # A search that stops feels its way down by this factor at most.
# scikit-learn centres a test fold on itself, which takes 1 / n of its spread. Below this many rows,
# that would choose too dense a graph, so the fold is centred on the training rows.
_FEWEST_ROWS = 5


class GraphicalLassoCV(Base, theirs.GraphicalLassoCV):
    """scikit-learn's ``GraphicalLassoCV``, with the folds solved as a batch.

    Parameters
    ----------
    alphas, n_refinements, cv
        As in scikit-learn. A grid may be in any order.
    penalty_weights : array-like, ``(p, p)``, optional
        The penalty is α·penalty_weights, in which ``inf`` forces a zero.
    weights
        The earlier name of ``penalty_weights``.
    n_jobs
        Accepted, and of no effect: the threads are torch's.
    tol, enet_tol, max_iter, mode, verbose, eps, assume_centered, penalize_diagonal, solver, device
        As for ``GraphicalLasso``. Each fold gets the whole of ``max_iter``.
    scale, shrinkage
        As for ``torchglasso.solve``. Each fold takes its units from its own training rows.
    warm_start : bool
        Start the final fit from the last one.
    early_stop : bool, optional
        As for ``select.cross_validate``. A number of ``alphas`` counts as the default grid.

    Attributes
    ----------
    alpha_, cv_results_
        As in scikit-learn. The others are those of ``GraphicalLasso``.
    skipped_ : ndarray
        True for the columns of ``cv_results_`` that an early stop left out. They score −inf.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> model = tg.estimators.GraphicalLassoCV(alphas=[1.0, 0.01]).fit(X)
    >>> float(model.alpha_)
    0.01
    """

    penalty_weights: ArrayLike = None  # For a pickle that has none.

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
        penalty_weights: ArrayLike = None,
        penalize_diagonal: bool = False,
        scale: Scale = "absolute",
        shrinkage: Shrinkage = 0.0,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
        early_stop: bool | None = None,
        weights: ArrayLike = None,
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
        self.penalty_weights, self.weights = penalty_weights, weights
        self.penalize_diagonal = penalize_diagonal
        self.scale, self.shrinkage = scale, shrinkage
        self.solver = solver
        self.device = device
        self.warm_start = warm_start
        self.early_stop = early_stop

    def get_metadata_routing(self) -> Any:
        """Return scikit-learn's router, through which ``fit`` can ask for ``sample_weight``."""
        return super().get_metadata_routing().add_self_request(self)

    def fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None, **params: Any
    ) -> Self:
        """Fit to ``(n, p)`` samples. ``params``, such as ``groups``, go to the splitter.

        ``sample_weight`` weights the rows of each training and each test fold.
        """
        refining = isinstance(self.alphas, numbers.Number)
        if refining:
            check_count("alphas", self.alphas, 2)
        check_count("n_refinements", self.n_refinements, 1)
        X, row_weights, S = self._read(X, sample_weight)
        warn_of_dependence(S, n := vars(S)["n_samples"])
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        folds = list(check_cv(self.cv, y, classifier=False).split(X, y, **params))
        if row_weights is not None:
            folds = _with_weight(folds, row_weights)
        settings = replace(self._settings(len(S)), progress=bool(self.verbose) or None)
        placed = on_scale(S, False, settings)
        settings = replace(settings, scale=self.scale, shrinkage=self.shrinkage)
        settings.shrinkage = as_number(self.shrinkage, placed, self.scale, n)

        few = min(len(test) for _, test in folds) < _FEWEST_ROWS

        @functools.partial(kept, like=placed)
        def matrices(k: int) -> tuple[Tensor, Tensor]:
            train, test = _covariances(X, row_weights, folds[k], about_train=few)
            return train.to(placed), test.to(placed)

        def search_on(grid: ArrayLike, early_stop: bool | None) -> Search:
            weights = either_name("penalty_weights", self.penalty_weights, self.weights)
            return Search(placed, grid, self.alphas, _SPAN, weights, settings, early_stop)

        first = search_on(None if refining else self.alphas, self.early_stop)
        grid, rounds, worst_gap = first.alphas, [], 0.0
        rival: tuple[float, Tensor] | None = None
        for _ in range(self.n_refinements if refining else 1):
            stones = _stepping_stones(grid) if first.stops and rival is None else grid[:0]
            search, own = search_on(torch.cat([grid, stones]), first.stops), slice(len(grid))
            wanted = torch.arange(len(search.alphas), device="cpu") < len(grid)
            scorer = FoldScores(search, len(folds), matrices, wanted)
            table = scorer.fill() if rival is None else scorer.fill_beside(*rival)
            rounds.append((grid, table[:, own], search.skipped[own]))
            alphas, table, skipped = (torch.cat(parts, -1) for parts in zip(*rounds, strict=True))
            alphas, order = alphas.sort(descending=True, stable=True)
            table, skipped, scores = table[:, order], skipped[order], mean_score(table[:, order])
            search.check_some_solved(scores)
            best, worst_gap = (
                best_index(scores, alphas, "greatest"),
                max(worst_gap, search.worst_gap),
            )
            rival = float(alphas[best]), table[:, best]
            if refining:
                grid = torch.from_numpy(_between_neighbours(alphas.tolist(), best, self.alphas))
        warn_of_failed_folds(search, table)
        self._warn_if_short(worst_gap * len(S), "Cross-validation")

        self.alpha_ = float(alphas[best])
        self.skipped_ = np.append(skipped.numpy(), bool(skipped.any()))
        unpenalised = np.full(len(folds), -np.inf)
        if not self.skipped_[-1]:
            unpenalised = _unpenalised_scores(X, row_weights, folds)
        self.cv_results_ = _report(alphas.numpy(), table.numpy(), unpenalised)
        self._solve(S, weighted(alphas[best].to(placed), first.weights))
        return self


def _stepping_stones(grid: Tensor) -> Tensor:
    """Return values between a grid's, at which a fall can show cheaply."""
    stones: list[float] = []
    for high, low in itertools.pairwise(grid.sort(descending=True).values.tolist()):
        if low > 0:
            steps = math.ceil(math.log(high / low, _LONGEST_STEP))
            stones += np.geomspace(high, low, steps + 1)[1:-1].tolist()
    return grid.new_tensor(stones)


def _between_neighbours(alphas: list[float], best: int, count: int) -> np.ndarray:
    """Return a finer grid around the best α."""
    if best == len(alphas) - 1:
        high, low = alphas[best], _SPAN * alphas[best]
    else:
        high, low = alphas[max(0, best - 1)], alphas[best + 1]
    return np.geomspace(high, low, count + 2)[1:-1] if low > 0 else np.zeros(count)


def _with_weight(folds: list[Fold], weights: np.ndarray) -> list[Fold]:
    """Leave out the rows that have no weight, and the folds that then have nothing to test."""
    rows = np.arange(len(weights))
    parts = [[rows[own][weights[own] > 0] for own in fold] for fold in folds]
    if not (found := [(train, test) for train, test in parts if len(train) > 1 and len(test)]):
        raise ValueError("No fold has rows of some weight on both sides: shuffle them, with cv=.")
    return found


def _covariances(
    X: np.ndarray, weights: np.ndarray | None, fold: Fold, about_train: bool
) -> tuple[Tensor, Tensor]:
    """Return a fold's two covariances. The test rows' is about their own mean, or the others'."""
    own = [None if weights is None else weights[rows] for rows in fold]
    means = [np.average(X[rows], 0, w) for rows, w in zip(fold, own, strict=True)]
    test = X[fold[1]] - means[0 if about_train else 1]
    return (
        empirical_covariance(X[fold[0]], sample_weights=own[0], wait=False),
        empirical_covariance(test, sample_weights=own[1], assume_centered=True, wait=False),
    )


def _unpenalised_scores(X: np.ndarray, weights: np.ndarray | None, folds: list[Fold]) -> np.ndarray:
    """Return the scores of scikit-learn's ``EmpiricalCovariance``, or −inf where it is singular."""
    X = np.asarray(X, float)
    scores = np.full(len(folds), -np.inf)
    for k, fold in enumerate(folds):
        train, test = _covariances(X, weights, fold, about_train=True)
        values, vectors = torch.linalg.eigh(train)
        if values[0] > len(values) * torch.finfo(values.dtype).eps * values[-1]:
            spreads = torch.linalg.vecdot(vectors, test @ vectors, dim=0)
            scores[k] = -float((spreads / values + (2 * math.pi * values).log()).sum()) / 2
    return scores


def _report(
    alphas: np.ndarray, table: np.ndarray, unpenalised: np.ndarray
) -> dict[str, np.ndarray]:
    """Return ``cv_results_``, which ends with the unpenalised estimate's scores."""
    table = np.column_stack([np.where(np.isnan(table), -np.inf, table), unpenalised])
    with np.errstate(invalid="ignore"):
        summary = {"mean_test_score": table.mean(axis=0), "std_test_score": table.std(axis=0)}
    splits = {f"split{k}_test_score": scores for k, scores in enumerate(table)}
    return {"alphas": np.append(alphas, 0)} | splits | summary
