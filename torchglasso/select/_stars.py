"""The stability approach to regularisation selection of Liu, Roeder and Wasserman (2010)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.signatures import lists_options
from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.errors import check_count
from .._foundations.forks import fork_safe
from .._foundations.random import generator_from
from .._foundations.renamed import formerly_weights
from .._resampling.criterion import weights_for
from .._resampling.samples import Samples
from .._resampling.search import Search, SelectOptions, settings_of
from .._samples.correlation import Method, Missing
from ._selection import Selection, chosen, warn_at_edge

# Two subsamples bound the search (Müller, Bonneau and Kurtz 2016). In shares of the threshold:
_SURELY_STABLE, _SURELY_UNSTABLE, _CLOSE_CALL = 0.8, 1.1, 0.03
_LOOSE_TOL = 1e-5
_STRIDE = 3  # The two visit every third value, and a window that missed grows by as many.


@fork_safe
@formerly_weights("penalty_weights")
@torch.no_grad()
@lists_options()
def stars(
    X: ArrayLike,
    *,
    threshold: float = 0.1,
    n_subsamples: int = 20,
    subsample_size: int | None = None,
    alphas: ArrayLike = None,
    n_alphas: int = 30,
    min_ratio: float = 0.1,
    penalty_weights: ArrayLike = None,
    standardize: bool = True,
    method: Method = "pearson",
    missing: Missing = "raise",
    early_stop: bool | None = None,
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> Selection:
    """Go down the grid, and choose the last α before the graph turns unstable.

    A pair that is an edge in a share m of the subsamples has an instability of 4m(1 − m). The score
    is the mean of that over the pairs that may be edges. As in huge, the diagonal is penalised.

    Parameters
    ----------
    X : array-like, ``(n, p)``
    threshold : float
        The score at which a graph is unstable.
    n_subsamples, subsample_size : int
        Rows are drawn without replacement: by default 10√n of them, or 0.8n if n ≤ 144.
    alphas, n_alphas, min_ratio, penalty_weights
        As for ``path``. The penalty is α·penalty_weights, in which ``inf`` forces a zero.
    standardize, method, missing
        Whether S is a correlation, and not a covariance, and the arguments of ``correlation``.
    early_stop : bool, optional
        Skip the values that the scores so far rule out. By default, only on the default grid, with
        more than 128 variables.
    seed : int or None
        None follows ``torch.manual_seed``.
    other options
        As for ``solve``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 200, seed=0)
    >>> choice = tg.select.stars(X)
    >>> float(tg.metrics.edge_recall(choice.result, tg.datasets.chain(20)))
    1.0
    """
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold is {threshold!r}: use a number above 0 and at most 1.")
    check_count("n_subsamples", n_subsamples, 2)
    settings = settings_of(options, penalize_diagonal=True)
    samples = Samples(X, method, missing, standardize, settings)
    n = samples.n
    size = (
        int(0.8 * n if n <= 144 else 10 * math.sqrt(n))
        if subsample_size is None
        else subsample_size
    )
    check_count("subsample_size", size, 2)
    if size >= n:
        raise ValueError(f"subsample_size is {size}, but must be below the {n} rows of X.")
    penalty_weights = weights_for(penalty_weights, samples.S, samples.noise)
    search = Search(samples.S, alphas, n_alphas, min_ratio, penalty_weights, settings, early_stop)
    generator = generator_from(seed)
    rows = np.stack([generator.choice(n, size, replace=False) for _ in range(n_subsamples)])
    curve = _Instability(search, lambda members: samples.matrices(rows[members]), *rows.shape)
    if search.stops:
        with search.progress("subsamples"):
            curve.score_near(threshold)
    else:
        curve.score(search.order)
    scores = curve.scores
    search.check_some_solved(scores)
    order = [index for index in search.order if not scores[index].isnan()]
    stable = int((scores[order].cummax(0).values < threshold).sum())
    index = order[max(0, stable - 1)]

    search.warn_of_failures(n_subsamples - int(curve.solved[index]), n_subsamples, "subsamples")
    search.warn_if_short("subsamples")
    result = search.solve(index)
    warn_at_edge(search.alphas, scores.isnan() & ~search.skipped, index, result.precision)
    found = index, result, scores, "instability"
    return chosen(search, *found, samples.S, standardize, threshold=threshold)


class _Instability:
    """The score along a search's grid, from so many subsamples of so many rows."""

    def __init__(
        self, search: Search, matrices: Callable[[range], Tensor], count: int, size: int
    ) -> None:
        self.search, self.matrices, self.count, self.size = search, matrices, count, size
        self.scores = torch.full_like(search.alphas, torch.nan)
        self.solved = torch.zeros_like(search.alphas, dtype=torch.int64)
        self.open_pairs = torch.ones_like(search.S, dtype=torch.bool).triu(1)
        if search.weights is not None:
            finite = search.weights.isfinite().expand_as(search.S)
            self.open_pairs &= finite & finite.T

    def score(self, indices: list[int], tol: float = 0) -> None:
        S = self.search.S
        memory.require(
            4 * len(indices) * S.numel(), S.device, "Counting the edges", "Use fewer alphas."
        )
        counts = S.new_zeros(len(indices), *S.shape, dtype=torch.int32)
        self.solved[indices], self.search.skipped[indices] = 0, False
        for _, own, results in self.search.over(
            self.matrices, self.count, self.size, "subsamples", indices, tol=tol
        ):
            first = indices.index(own[0])
            counts[first : first + len(own)] += _edges(results.precision).sum(1, dtype=torch.int32)
            self.solved[own] += (~results.gap.isnan()).sum(1).cpu()
        for index, own_counts in zip(indices, counts, strict=True):
            if self.solved[index] > 1:
                share = own_counts[self.open_pairs].cpu().double() / self.solved[index]
                self.scores[index] = (4 * share * (1 - share)).sum() / max(1, len(share))

    def score_near(self, threshold: float) -> None:
        """Score a window of the grid that starts stable and ends unstable, if the grid does."""
        order, scores = self.search.order, self.scores
        first, last = self._bounds(threshold)
        checked: set[int] = set()
        while True:
            window = order[first : last + 1]
            if fresh := [index for index in window if self.search.skipped[index]]:
                self.score(fresh, tol=_LOOSE_TOL)
            close = [i for i in window if abs(scores[i] / threshold - 1) < _CLOSE_CALL]
            if close := [index for index in close if index not in checked]:
                self.score(close)
                checked.update(close)
            if first > 0 and not scores[window[0]] < threshold:
                first = max(0, first - _STRIDE)
            elif last < len(order) - 1 and not (scores[window] >= threshold).any():
                last = min(len(order) - 1, last + _STRIDE)
            else:
                return

    def _bounds(self, threshold: float) -> tuple[int, int]:
        """Return the places in the order between which two subsamples say that the choice lies."""
        order = self.search.order
        places = sorted({*range(0, len(order), _STRIDE), len(order) - 1})
        indices, pairs = [order[place] for place in places], max(1, int(self.open_pairs.sum()))
        estimates: list[float] = []

        def until(_: slice, index: int) -> bool:
            return bool(estimates) and estimates[-1] >= _SURELY_UNSTABLE * threshold

        # As one problem, the two are never parted into chunks.
        for _, _, results in self.search.over(
            lambda _: self.matrices(range(2)),
            1,
            self.size,
            "bounds",
            indices,
            tol=_LOOSE_TOL,
            until=until,
        ):
            # Two graphs differ on a pair with a chance of 2m(1 − m).
            differences = (torch.ne(*_edges(results.precision[0])) & self.open_pairs).sum()
            estimate = 2 * (1 - 1 / self.count) * int(differences) / pairs
            estimates.append(threshold if results.gap.isnan().any() else estimate)
        reached = np.maximum.accumulate(
            np.interp(range(len(order)), places[: len(estimates)], estimates)
        )
        first, last = np.searchsorted(
            reached, threshold * np.array([_SURELY_STABLE, _SURELY_UNSTABLE])
        )
        return max(0, int(first) - 1), min(int(last), len(order) - 1)


def _edges(precision: Tensor) -> Tensor:
    """A problem that has no solution has none."""
    return precision.abs() > 0
