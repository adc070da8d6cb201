"""Choose α by the likelihood of held-out samples."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.grid import given_grid
from .._core.scaling import Scale, Shrinkage, as_number
from .._core.shortfall import warn_of_many
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike
from .._foundations.errors import check_choice
from .._foundations.forks import fork_safe
from .._foundations.random import generator_from
from .._foundations.renamed import formerly_weights
from .._resampling.samples import Samples
from .._resampling.search import Search, SelectOptions, settings_of
from ._folds import FoldScores, kept, mean_score, warn_of_failed_folds
from ._selection import Selection, chosen, warn_at_edge

Fold: TypeAlias = tuple[np.ndarray, np.ndarray]


@fork_safe
@formerly_weights("penalty_weights")
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def cross_validate(
    X: ArrayLike,
    *,
    cv: Any = 5,
    alphas: ArrayLike = None,
    n_alphas: int = 20,
    min_ratio: float = 0.01,
    penalty_weights: ArrayLike = None,
    shrinkage: Shrinkage | Sequence[float] = 0.0,
    scale: Scale = "absolute",
    standardize: bool = True,
    method: Literal["pearson", "clr"] = "pearson",
    missing: Literal["raise", "drop"] = "raise",
    early_stop: bool | None = None,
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
    alphas, n_alphas, min_ratio, penalty_weights
        As for ``path``. The penalty is α·penalty_weights, in which ``inf`` forces a zero.
    shrinkage : float, "oas" or list of float
        As for ``solve``. Of a list, the best is chosen together with α.
    scale : {"absolute", "mean", "variance"}
        As for ``solve``. It matters only with ``standardize=False``.
    standardize : bool
        Work on the correlation scale. A fold's mean and scale come from its training rows.
    method : {"pearson", "clr"}
    missing : {"raise", "drop"}
    early_stop : bool, optional
        Skip the values that the scores so far rule out. By default, only on the default grid, with
        more than 128 variables.
    seed : int or None
        None follows ``torch.manual_seed``.
    other options
        As for ``solve``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 100, seed=0)
    >>> tg.select.cross_validate(X, alphas=[0.9, 0.1, 0.001]).alpha
    0.1
    """
    check_has_likelihood(method, missing)
    settings = settings_of(options, penalize_diagonal=False)
    samples = Samples(X, method, missing, standardize, settings)
    folds = read_folds(cv, samples.n, seed)
    several = np.ndim(shrinkage) > 0
    shares: list[Any] = (
        sorted(given_grid(shrinkage, "shrinkage").tolist()) if several else [shrinkage]
    )
    matrices, trials = (
        kept(lambda k: samples.fold(*folds[k]), samples.S),
        list[tuple[Search, Tensor]](),
    )
    for share in shares:
        own = replace(settings, scale=scale, shrinkage=share)
        own.shrinkage = as_number(share, samples.S, scale, samples.n)
        search = Search(samples.S, alphas, n_alphas, min_ratio, penalty_weights, own, early_stop)
        # One grid of α serves every shrinkage, and it starts at the least shrunk matrix's α_max.
        search.alphas = trials[0][0].alphas if trials else search.alphas
        trials.append((search, FoldScores(search, len(folds), matrices).fill()))

    table = torch.stack([mean_score(fold_scores) for _, fold_scores in trials])
    best = int(table.nan_to_num(-torch.inf).amax(1).argmax())
    (search, fold_scores), scores = trials[best], table[best]
    index = search.best_index(scores, "greatest")
    warn_of_failed_folds(search, fold_scores)
    warn_of_many([x for own, _ in trials for x in own.complaints], "batches of folds")
    result = search.solve(index)
    warn_at_edge(search.alphas, scores.isnan() & ~search.skipped, index, result.precision)
    more: dict[str, Any] = (
        {"shrinkages": table.new_tensor(shares), "shrinkage_scores": table} if several else {}
    )
    return chosen(
        search,
        index,
        result,
        scores,
        "log-likelihood",
        samples.S,
        standardize,
        fold_scores=fold_scores,
        **more,
    )


def check_has_likelihood(method: str, missing: str) -> None:
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing is {missing!r}, but a likelihood needs whole rows: use 'drop'.")
    check_choice("method", method, ("pearson", "clr"))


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
