"""The case-dropping bootstrap of Epskamp, Borsboom and Fried (2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.result import Result
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, as_tensor
from .._foundations.errors import check_count
from .._foundations.export import optional
from .._foundations.forks import fork_safe
from .._foundations.progress import progress_bar
from .._foundations.random import generator_from
from .._foundations.stored import Stored
from .._resampling.refits import Refits
from .._resampling.samples import Samples
from .._resampling.search import SelectOptions, chunks, settings_of
from .._samples.correlation import Method, Missing
from .._samples.dependence import warn_of_dependence
from ._centrality import MEASURES, centrality
from ._checks import check_size, check_solved
from ._pairs import upper

_NAMES = *MEASURES, "edges"


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Stored):
    """How well a network's centralities, and its edges, hold up as cases are dropped.

    The dicts' keys are "strength", "expected_influence", "closeness", "betweenness" and "edges".

    Attributes
    ----------
    coefficient : dict of float
        The largest drop at which a share ``level`` of the resamples still correlate above
        ``threshold`` with the whole sample's values, or 0. Below 0.25, do not interpret an order.
    correlations : dict of Tensor, ``(n_resamples,)``
        NaN where a resample had no solution, or values that were all equal. That counts as low.
    drops : Tensor, ``(n_resamples,)``
        The share of the cases that each resample left out.
    result : Result
        The network of the whole sample.
    threshold, level : float
    n_failed, n_constant : int
        How many resamples had no solution, and how many a constant column.
    """

    coefficient: dict[str, float]
    correlations: dict[str, Tensor]
    drops: Tensor
    result: Result
    threshold: float
    level: float
    n_failed: int
    n_constant: int

    def to_pandas(self) -> Any:
        """Return a row for each measure and drop: the mean correlation, and the share above."""
        rows = [
            (name, drop, float(own.nanmean()), _share_above(own, self.threshold), len(own))
            for name, values in self.correlations.items()
            for drop in self.drops.unique().tolist()
            for own in [values[self.drops == drop]]
        ]
        columns = "measure", "drop", "mean_correlation", "share_above", "n_resamples"
        return optional("pandas").DataFrame(rows, columns=columns)

    def __repr__(self) -> str:
        parts = [f"{name}={value:.2f}" for name, value in self.coefficient.items()]
        parts += [
            f"{name}={vars(self)[name]}" for name in ("n_failed", "n_constant") if vars(self)[name]
        ]
        return f"Stability({', '.join(parts)})"


@fork_safe
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def stability(
    X: ArrayLike,
    *,
    alpha: ArrayLike = "ebic",
    n_resamples: int = 1000,
    drops: ArrayLike = None,
    threshold: float = 0.7,
    level: float = 0.95,
    gamma: float = 0.5,
    n_alphas: int = 100,
    min_ratio: float = 0.01,
    method: Method = "pearson",
    missing: Missing = "raise",
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> Stability:
    """Fit the network again without some of the cases, and see how far its centralities move.

    Parameters
    ----------
    X : array-like, ``(n, p)``
    n_resamples : int
        They are shared evenly among the drops. A coefficient needs some 100 for each to be steady.
    drops : array-like, optional
        The shares of the cases to leave out: by default ten, from 0.05 to 0.75.
    threshold, level : float
        The correlation to stay above, and the share of the resamples that must.
    alpha, gamma, n_alphas, min_ratio, method, missing, seed, other options
        As for ``compare``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> stability = tg.inference.stability(X, alpha=0.1, n_resamples=100)
    >>> stability.coefficient["strength"] > 0.5
    True
    """
    shares = np.linspace(0.05, 0.75, 10) if drops is None else _read_drops(drops)
    check_count("n_resamples", n_resamples, len(shares))
    if not (-1 < threshold < 1 and 0 < level <= 1):
        raise ValueError(
            "threshold must be a correlation, such as 0.7, and level a share, as 0.95."
        )
    settings = settings_of(options, penalize_diagonal=False)
    samples = Samples(X, method, missing, True, settings)
    n, p = samples.n, samples.p
    dropped = shares[np.arange(n_resamples) * len(shares) // n_resamples]
    sizes = np.minimum(np.rint(n * (1 - dropped)).astype(np.int64), n - 1)
    check_size(f"X, less {shares.max():.0%} of its {n} rows,", int(sizes.min()), p)
    warn_of_dependence(samples.S, samples.n_samples)
    refits = Refits(samples, alpha, gamma, n_alphas, min_ratio, settings)
    whole, _ = refits.fit(samples.S[None], samples.shares.sum(0, keepdim=True))
    check_solved("X", float(whole.gap))

    generator, expected = generator_from(seed), _measures(whole)
    parts, failed, constant = [], 0, 0
    with progress_bar("stability", n_resamples, "resamples", settings.progress) as bar:
        for members in chunks(n_resamples, 4 * p * p + n + 4 * n_alphas):
            own = sizes[members]
            lists = [
                np.stack([generator.permutation(n)[:size] for _ in own[own == size]])
                for size in dict.fromkeys(own.tolist())
            ]
            results, _, constants = refits.of(*lists)
            parts.append(torch.stack(list(map(_correlation, _measures(results), expected))))
            failed += int(results.gap.isnan().sum())
            constant += int(constants.sum())
            bar.update(len(own))
    refits.report(failed, constant, n_resamples, "resamples", "counted as unstable")

    correlations = dict(zip(_NAMES, torch.cat(parts, 1), strict=True))
    each = torch.from_numpy(dropped)
    coefficient = {
        name: _coefficient(x, each, threshold, level) for name, x in correlations.items()
    }
    return Stability(coefficient, correlations, each, whole[0], threshold, level, failed, constant)


def _read_drops(drops: ArrayLike) -> np.ndarray:
    shares = np.unique(as_tensor(drops, "drops").cpu().double().numpy())
    if not (len(shares) and ((shares > 0) & (shares < 1)).all()):
        raise ValueError("drops must be shares between 0 and 1, such as [0.25, 0.5].")
    return shares


def _measures(results: Result) -> list[Tensor]:
    edges = results.partial_correlation.cpu().double()
    nodes = centrality(edges, matrix="weights")
    return [*(getattr(nodes, name) for name in MEASURES), upper(edges)]


def _correlation(values: Tensor, expected: Tensor) -> Tensor:
    """Pearson's, along the last axis. A row of equal values becomes exactly 0, and gives NaN."""
    first, second = (x - x[:, :1] for x in (values, expected))
    first, second = (x - x.mean(1, keepdim=True) for x in (first, second))
    return ((first * second).sum(1) / (first.norm(dim=1) * second.norm(dim=1))).clamp(-1, 1)


def _share_above(correlations: Tensor, threshold: float) -> float:
    return int((correlations > threshold).sum()) / len(correlations)


def _coefficient(correlations: Tensor, drops: Tensor, threshold: float, level: float) -> float:
    shares = {x: _share_above(correlations[drops == x], threshold) for x in drops.unique().tolist()}
    return max((drop for drop, share in shares.items() if share >= level), default=0.0)
