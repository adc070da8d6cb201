"""How much each edge moves when the samples are drawn again."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.result import Result
from .._core.signatures import lists_options
from .._foundations import memory
from .._foundations.arrays import ArrayLike, column_names
from .._foundations.errors import UnboundedError, check_count
from .._foundations.export import as_frame
from .._foundations.forks import fork_safe
from .._foundations.linalg import nonzero_entries
from .._foundations.matching import as_matrix
from .._foundations.random import generator_from
from .._foundations.stored import Stored
from .._resampling.samples import Samples
from .._resampling.search import Search, SelectOptions, settings_of
from .._samples.correlation import Method, Missing
from .._samples.dependence import warn_of_dependence
from .._samples.sizes import warn_of_thin_pairs


class EdgeInterval(NamedTuple):
    """A pair's partial correlation on all the data, and what the resamples made of it."""

    source: Hashable
    target: Hashable
    partial_correlation: float
    frequency: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Stored):
    """The spread of a graph over resamples.

    Attributes
    ----------
    result : Result
        The solution on all the data.
    frequency : Tensor, ``(p, p)``
        The share of the resamples in which each pair is an edge.
    lower, upper : Tensor, ``(p, p)``
        Percentiles of each partial correlation. The lasso shrinks these towards zero, so they show
        how stable an estimate is, and are no confidence interval for the true value.
    level : float
    n_resamples, n_failed : int
        How many were used, and how many had no solution.
    """

    result: Result
    frequency: Tensor
    lower: Tensor
    upper: Tensor
    level: float
    n_resamples: int
    n_failed: int

    def edges(self) -> list[EdgeInterval]:
        """List the pairs that are ever an edge, the most frequent and then the strongest first."""
        partial = self.result.partial_correlation
        index, _ = nonzero_entries(((self.frequency > 0) | (partial != 0)).triu(1))
        names = self.result.names or range(len(partial))
        ends = [[names[i] for i in side.tolist()] for side in index]
        values = [x[index].tolist() for x in (partial, self.frequency, self.lower, self.upper)]
        edges = map(EdgeInterval._make, zip(*ends, *values, strict=True))
        return sorted(edges, key=lambda edge: (-edge.frequency, -abs(edge.partial_correlation)))

    def to_pandas(self) -> Any:
        """Return ``edges()`` as a DataFrame."""
        return as_frame(self.edges(), EdgeInterval._fields)

    def __repr__(self) -> str:
        return (
            f"Bootstrap(n_resamples={self.n_resamples}, n_failed={self.n_failed}, {self.result!r})"
        )


@fork_safe
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def bootstrap(
    X: ArrayLike,
    alpha: ArrayLike,
    *,
    n_resamples: int = 1000,
    level: float = 0.95,
    standardize: bool = True,
    method: Method = "pearson",
    missing: Missing = "raise",
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> Bootstrap:
    """Solve on resamples of the rows, drawn with replacement, and summarise each edge.

    As in ``ebic``, the diagonal is by default not penalised.

    Parameters
    ----------
    X : array-like, ``(n, p)``
    alpha : float or array-like
        A number, or ``(p, p)`` per edge, in which ``inf`` forces a zero.
    n_resamples : int
    level : float
        The share of the resamples between ``lower`` and ``upper``.
    standardize, method, missing, seed, other options
        As for ``stars``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> resampled = tg.select.bootstrap(X, 0.2, n_resamples=50)
    >>> float(resampled.frequency[0, 1])
    1.0
    """
    check_count("n_resamples", n_resamples, 1)
    if not 0 < level < 1:
        raise ValueError(f"level is {level!r}: use a share between 0 and 1, such as 0.95.")
    if isinstance(alpha, str):
        raise ValueError(
            f"alpha is {alpha!r}, but the bootstrap holds one alpha fixed. Choose it first: "
            "bootstrap(X, select.ebic(correlation(X)).alpha)."
        )
    settings = settings_of(options, penalize_diagonal=False)
    samples = Samples(X, method, missing, standardize, settings)
    search = Search(
        samples.S, [1.0], 1, 1, as_matrix(alpha, "alpha", column_names(samples.S)), settings
    )
    result, generator = search.solve(0), generator_from(seed)
    warn_of_thin_pairs(samples.S, "A fixed alpha")
    warn_of_dependence(samples.S, samples.n_samples, result.precision)
    n, p, tail = samples.n, samples.p, (1 - level) / 2

    def resamples(members: range) -> Tensor:
        return samples.matrices(np.stack([generator.integers(n, size=n) for _ in members]))

    # A percentile needs only the values in its tail, so the rest are dropped as they come.
    most = math.ceil(tail * n_resamples) + 2
    needed = 4 * most * result.precision.nbytes
    memory.require(needed, samples.S.device, "The percentiles", "Use fewer resamples.")
    row, column = torch.triu_indices(p, p, 1, device=samples.S.device)
    tails, counts, solved = samples.S.new_empty(2, len(row), 0), torch.zeros_like(row), 0
    for _, _, batch in search.over(resamples, n_resamples, n, "resamples"):
        values = batch.partial_correlation[0][:, row, column][~batch.gap[0].isnan()].T
        counts += values.count_nonzero(1)
        solved += values.shape[1]
        tails = torch.cat([tails, torch.stack([-values, values])], 2)
        tails = tails.topk(min(most, solved), dim=2).values
    if solved == 0:
        cause = search.blame() or "use a larger alpha, or more samples."
        raise UnboundedError(f"No resample has a solution: {cause}")
    search.warn_of_failures(n_resamples - solved, n_resamples, "resamples")
    search.warn_if_short("resamples")

    place, share = divmod(tail * (solved - 1), 1)
    negated, upper = tails[..., int(place)].lerp(tails[..., min(int(place) + 1, solved - 1)], share)

    def matrix(values: Tensor, own: float) -> Tensor:
        whole = torch.full_like(result.precision, own)
        whole[row, column] = whole[column, row] = values.to(whole)
        return whole

    frequency = matrix(counts.to(upper) / solved, 0)
    bounds = matrix(0 - negated, 1), matrix(upper, 1)
    return Bootstrap(result, frequency, *bounds, level, solved, n_resamples - solved)
