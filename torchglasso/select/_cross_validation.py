"""Choose α by the likelihood of held-out samples."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._foundations.arrays import ArrayLike
from .._foundations.random import generator_from
from .._kernels.reference import wide_dtype
from .._samples.covariance import second_moment
from ._samples import Samples
from ._search import (
    Search,
    SelectOptions,
    best_index,
    fit_of,
    settings_of,
    warn_of_failures,
)
from ._selection import Selection, warn_at_edge

Fold: TypeAlias = tuple[np.ndarray, np.ndarray]


@torch.no_grad()
def cross_validate(
    X: ArrayLike,
    *,
    cv: Any = 5,
    alphas: ArrayLike = None,
    n_alphas: int = 20,
    min_ratio: float = 0.01,
    weights: ArrayLike = None,
    standardize: bool = True,
    missing: Literal["raise", "drop"] = "raise",
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> Selection:
    """Choose the α with the greatest mean log-likelihood of a held-out sample.

    That is the best predictor, and usually has more edges than the true graph. By default the
    diagonal is not penalised.

    Parameters
    ----------
    X : array-like, ``(n, p)``
    cv : int, splitter, or list of (train, test) rows
        A number of folds, into which the rows are shuffled, or a scikit-learn splitter. Rows are
        counted after any are dropped.
    alphas, n_alphas, min_ratio, weights
        As for ``path``. The penalty is α·weights, in which ``inf`` forces a zero.
    standardize : bool
        Work on the correlation scale. A fold's mean and scale come from its training rows.
    missing : {"raise", "drop"}
    seed : int or None
        None follows ``torch.manual_seed``.
    **options
        As for ``solve``.
    """
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing is {missing!r}, but a likelihood needs whole rows: use 'drop'.")
    settings = settings_of(options, penalize_diagonal=False)
    samples = Samples(X, "pearson", missing, standardize, settings)
    folds = read_folds(cv, samples.n, seed)
    search = Search(samples.S, alphas, n_alphas, min_ratio, weights, settings)

    def matrices(fold: Fold) -> tuple[Tensor, Tensor]:
        train, test = (samples.rows(rows).to(wide_dtype(samples.X)) for rows in fold)
        train, test = train - train[0], test - train[0]
        spread = train.std(0, correction=0)
        test = (test - train.mean(0)) / (spread.where(spread > 0, 1) if standardize else 1)
        return samples.matrices(fold[0]), second_moment(test, None)

    fold_scores = score_folds(search, len(folds), lambda k: matrices(folds[k]))
    scores = mean_score(fold_scores)
    index = best_index(scores, search.alphas, "greatest")
    warn_of_failed_folds(fold_scores)
    search.warn_if_short("folds")
    warn_at_edge(search.alphas, scores, index)
    alpha, result = float(search.alphas[index]), search.solve(index)
    return Selection(alpha, index, result, search.alphas, scores, "log-likelihood", fold_scores)


def score_folds(
    search: Search, count: int, matrices: Callable[[int], tuple[Tensor, Tensor]]
) -> Tensor:
    """Return ``(folds, alphas)`` log-likelihoods, from each fold's training and test matrix."""
    held_out = search.S

    def training(members: range) -> Tensor:
        nonlocal held_out
        pairs = map(matrices, members)
        train, held_out = (torch.stack(side) for side in zip(*pairs, strict=True))
        return train

    scores = search.alphas.new_empty(count, len(search.alphas))
    constant = len(search.S) * math.log(2 * math.pi)
    for members, indices, results in search.over(training, count, 0, "folds"):
        scores[members, indices] = (fit_of(held_out, results.precision).T - constant) / 2
    return scores


def mean_score(fold_scores: Tensor) -> Tensor:
    """Leave out a fold that failed at every α. Any other failure rules its α out."""
    return fold_scores[~fold_scores.isnan().all(1)].mean(0)


def warn_of_failed_folds(fold_scores: Tensor) -> None:
    warn_of_failures(int(fold_scores.isnan().all(1).sum()), len(fold_scores), "folds")


def read_folds(cv: Any, n: int, seed: int | None) -> list[Fold]:
    rows = np.arange(n)
    if isinstance(cv, numbers.Integral):
        if not 2 <= int(cv) <= n:
            raise ValueError(f"cv is {cv}: use from 2 folds up to one for each of the {n} rows.")
        parts = np.array_split(generator_from(seed).permutation(n), int(cv))
        cv = [(np.delete(rows, part), part) for part in parts]
    try:
        splits = cv.split(np.empty((n, 1))) if hasattr(cv, "get_n_splits") else cv
        folds = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in splits]
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"cv must be a number, a splitter, or (train, test) pairs of rows below {n}: {error}"
        ) from error
    if not folds or any(len(train) < 2 or len(test) < 1 for train, test in folds):
        raise ValueError("Each fold needs two rows to train on and one to test: use more samples.")
    return folds
