"""Choose a mixture's α, and its number of components, by the likelihood of held-out samples."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.grid import default_grid, descending, given_grid
from .._core.scaling import Shrinkage
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, with_names
from .._foundations.errors import ConvergenceWarning, check_count, warn
from .._foundations.forks import fork_safe
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar
from .._foundations.stored import Stored
from .._samples.codes import warn_of_codes
from .._samples.covariance import checked_samples, checked_weights
from ..nn import EmptyComponentWarning, NoEdgesWarning, SparseGaussianMixture
from ._cross_validation import Fold, read_folds
from ._selection import warn_at_edge


@dataclass(frozen=True, eq=False, repr=False)
class MixtureSelection(Stored):
    """A chosen mixture, and the evidence for it.

    Attributes
    ----------
    model : nn.SparseGaussianMixture
        Fitted to all the data.
    n_components, alpha, shrinkage
    counts, alphas : Tensor
        The two grids, in the order given.
    scores, fold_scores : Tensor, ``(counts, alphas)`` and ``(folds, counts, alphas)``
        The mean log-likelihood of a held-out sample, at the chosen shrinkage.
    """

    model: SparseGaussianMixture
    n_components: int
    alpha: float
    counts: Tensor
    alphas: Tensor
    scores: Tensor
    fold_scores: Tensor

    @property
    def shrinkage(self) -> Shrinkage:
        return self.model.layer.shrinkage

    def __repr__(self) -> str:
        return f"MixtureSelection(n_components={self.n_components}, alpha={self.alpha:.4g})"


@fork_safe
@torch.no_grad()
@lists_options(
    SparseGaussianMixture,
    without=(
        *("momentum", "learn_alpha", "warm_start", "synchronize", "process_group"),
        *("wait", "init", "on_error", "callback"),
    ),
)
def mixture(
    X: ArrayLike,
    n_components: int | Iterable[int] = (1, 2, 3, 4, 5),
    *,
    alphas: ArrayLike = None,
    n_alphas: int = 10,
    min_ratio: float = 0.001,
    shrinkage: Shrinkage | Sequence[float] = 0.0,
    cv: Any = 5,
    sample_weights: ArrayLike = None,
    seed: int | None = 0,
    progress: bool | None = None,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-4,
    debias: bool = False,
    **options: Any,
) -> MixtureSelection:
    """Choose the number of components and the α that best predict held-out samples.

    The data are not standardised. Where clusters are not Gaussian, the best predictor has more
    components than there are clusters.

    Parameters
    ----------
    X : array-like, ``(n, p)``
    n_components : int or iterable of int
    alphas, n_alphas, min_ratio
        As for ``path``. The default grid falls from the mean variance, or with a ``scale`` from 1.
    shrinkage, cv, seed
        As for ``cross_validate``. For one validation set, pass ``cv=[(train_rows, test_rows)]``.
    sample_weights : array-like, ``(n,)``, optional
    progress : bool, optional
    n_init, max_iter, tol, debias
        As for ``nn.SparseGaussianMixture.fit``.
    other options
        As for ``nn.SparseGaussianMixture``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 200, seed=0)
    >>> X[100:] += 10
    >>> tg.select.mixture(X, [1, 2], alphas=[0.1], cv=2).n_components
    2
    """
    of_fit: dict[str, Any] = {"n_init": n_init, "max_iter": max_iter, "tol": tol, "debias": debias}
    samples, labels, dtype = checked_samples(X, options.get("device"), options.get("dtype"))
    if samples.ndim != 2:
        raise ValueError(f"X has shape {tuple(samples.shape)}: pass one (n, p) data set.")
    warn_of_codes(samples, labels)
    n, p = samples.shape
    shares = samples.new_ones(n)
    if sample_weights is not None:
        shares = checked_weights(by_rows(sample_weights, "sample_weights", X), samples).squeeze(-1)
    folds, grid = read_folds(cv, n, seed), _grid(samples, alphas, n_alphas, min_ratio, options)
    several = np.ndim(shrinkage) > 0
    amounts: list[Any] = given_grid(shrinkage, "shrinkage").tolist() if several else [shrinkage]
    counts = _counts(n_components, folds)
    options |= {"device": samples.device, "dtype": dtype}

    def fitted(count: int, alpha: float, amount: Any, rows: Any) -> SparseGaussianMixture:
        model = SparseGaussianMixture(count, p, alpha, shrinkage=amount, **options)
        table = with_names(samples[rows], labels.names)
        return model.fit(table, sample_weights=shares[rows], seed=seed, **of_fit)

    shape, unsettled = (len(folds), len(counts), len(grid), len(amounts)), 0
    fold_scores = grid.new_empty(shape)
    with progress_bar("mixtures", fold_scores.numel(), "fits", progress) as bar:
        for place in itertools.product(*map(range, shape)):
            train, test = folds[place[0]]
            with warnings.catch_warnings():  # The score says what became of such a fit.
                warnings.simplefilter("ignore", EmptyComponentWarning)
                warnings.simplefilter("ignore", NoEdgesWarning)
                warnings.filterwarnings("ignore", "EM did not settle", ConvergenceWarning)
                model = fitted(counts[place[1]], float(grid[place[2]]), amounts[place[3]], train)
            fold_scores[place] = float(model.log_prob(samples[test]) @ shares[test])
            unsettled += not model.converged
            bar.update()
    totals = torch.tensor([float(shares[test].sum()) for _, test in folds], dtype=grid.dtype)
    best = int(fold_scores.sum(0).nan_to_num(-torch.inf).amax((0, 1)).argmax())
    fits, fold_scores = fold_scores.numel(), fold_scores[..., best]
    scores = fold_scores.sum(0) / totals.sum()
    # A tie goes to fewer components, and then to the sparser graphs.
    order = itertools.product(np.argsort(counts), descending(grid))
    row, column = max(order, key=lambda place: float(scores[place].nan_to_num(-torch.inf)))
    if unsettled:
        warn(
            f"EM did not settle in {unsettled} of {fits} fits, which were used as "
            "they were. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    count, alpha = counts[row], float(grid[column])
    with warnings.catch_warnings():  # The warning about the grid's edge says more.
        warnings.simplefilter("ignore", NoEdgesWarning)
        model = fitted(count, alpha, amounts[best], slice(None))
    fold_scores = fold_scores / totals.view(-1, 1, 1)
    warn_at_edge(grid, scores[row].isnan(), column, model.precisions)
    return MixtureSelection(model, count, alpha, torch.tensor(counts), grid, scores, fold_scores)


def _grid(
    samples: Tensor, alphas: ArrayLike, n_alphas: int, min_ratio: float, options: dict[str, Any]
) -> Tensor:
    if alphas is None:
        unit = samples.var(0, correction=0).mean()
        is_relative = options.get("scale", "absolute") != "absolute"
        grid = default_grid(torch.ones_like(unit) if is_relative else unit, n_alphas, min_ratio)
    elif (grid := given_grid(alphas)).ndim != 1:
        raise ValueError(f"alphas has shape {tuple(grid.shape)}: use one list.")
    return grid.detach().cpu().double()


def _counts(n_components: int | Iterable[int], folds: list[Fold]) -> list[int]:
    if isinstance(n_components, Tensor):
        n_components = n_components.tolist()
    counts = list(n_components) if isinstance(n_components, Iterable) else [n_components]
    for count in counts or [None]:
        check_count("n_components", count, 1)
    if max(counts) > (rows := min(len(train) for train, _ in folds)):
        raise ValueError(f"A fold trains on {rows} rows, too few for {max(counts)} components.")
    return list(map(int, counts))
