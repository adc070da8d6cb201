"""The stability approach to regularisation selection of Liu, Roeder and Wasserman (2010)."""

import math

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.errors import check_count
from .._foundations.random import generator_from
from .._problem.grid import descending
from .._samples.correlation import Method, Missing
from ._samples import Samples
from ._search import (
    Search,
    SelectOptions,
    check_some_solved,
    settings_of,
    warn_of_failures,
)
from ._selection import Selection, warn_at_edge


@torch.no_grad()
def stars(
    X: ArrayLike,
    *,
    threshold: float = 0.1,
    n_subsamples: int = 20,
    subsample_size: int | None = None,
    alphas: ArrayLike = None,
    n_alphas: int = 30,
    min_ratio: float = 0.1,
    weights: ArrayLike = None,
    standardize: bool = True,
    method: Method = "pearson",
    missing: Missing = "raise",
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
    alphas, n_alphas, min_ratio, weights
        As for ``path``. The penalty is α·weights, in which ``inf`` forces a zero.
    standardize, method, missing
        Whether S is a correlation, and not a covariance, and the arguments of ``correlation``.
    seed : int or None
        None follows ``torch.manual_seed``.
    **options
        As for ``solve``.
    """
    if not 0 < threshold <= 1:
        raise ValueError(f"threshold is {threshold!r}: use a number above 0 and at most 1.")
    check_count("n_subsamples", n_subsamples, 2)
    settings = settings_of(options, penalize_diagonal=True)
    samples = Samples(X, method, missing, standardize, settings)
    n, p = samples.n, samples.p
    size = (
        int(0.8 * n if n <= 144 else 10 * math.sqrt(n))
        if subsample_size is None
        else subsample_size
    )
    check_count("subsample_size", size, 2)
    if size >= n:
        raise ValueError(f"subsample_size is {size}, but must be below the {n} rows of X.")
    search = Search(samples.S, alphas, n_alphas, min_ratio, weights, settings)
    generator, device = generator_from(seed), samples.S.device

    def subsamples(members: range) -> Tensor:
        return samples.matrices(
            np.stack([generator.choice(n, size, replace=False) for _ in members])
        )

    shape = (len(search.alphas), p, p)
    memory.require(4 * math.prod(shape), device, "Counting the edges", "Use fewer alphas.")
    counts = torch.zeros(shape, dtype=torch.int32, device=device)
    solved = torch.zeros(len(search.alphas), n_subsamples, dtype=torch.bool, device="cpu")
    for members, indices, results in search.over(subsamples, n_subsamples, size, "subsamples"):
        counts[indices] += (results.precision.abs() > 0).sum(1, dtype=torch.int32)
        solved[indices, members] = ~results.gap.isnan().cpu()

    open_pairs = torch.ones(p, p, dtype=torch.bool, device=device).triu(1)
    if search.weights is not None:
        finite = search.weights.isfinite().expand(p, p)
        open_pairs &= finite & finite.T
    scores = torch.full_like(search.alphas, torch.nan)
    for index, count in enumerate(solved.sum(1).tolist()):
        if count > 1:
            share = counts[index][open_pairs].cpu().double() / count
            scores[index] = (4 * share * (1 - share)).sum() / max(1, len(share))
    check_some_solved(scores)
    order = [index for index in descending(search.alphas) if not scores[index].isnan()]
    stable = int((scores[order].cummax(0).values < threshold).sum())
    index = order[max(0, stable - 1)]

    warn_of_failures(int((~solved[index]).sum()), n_subsamples, "subsamples")
    search.warn_if_short("subsamples")
    warn_at_edge(search.alphas, scores, index)
    alpha, result = float(search.alphas[index]), search.solve(index)
    return Selection(
        alpha, index, result, search.alphas, scores, "instability", threshold=threshold
    )
