"""The extended Bayesian information criterion of Foygel and Drton (2010)."""

import math
import numbers

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._foundations.arrays import ArrayLike, with_names
from .._problem.problem import as_finite_problem
from .._problem.settings import Settings
from .._samples.covariance import unit_diagonal
from ._search import Search, SelectOptions, best_index, fit_of, settings_of
from ._selection import Selection, warn_at_edge


@torch.no_grad()
def ebic(
    S: ArrayLike,
    n_samples: float,
    *,
    gamma: float = 0.5,
    alphas: ArrayLike = None,
    n_alphas: int = 100,
    min_ratio: float = 0.01,
    weights: ArrayLike = None,
    standardize: bool = True,
    **options: Unpack[SelectOptions],
) -> Selection:
    """Choose the α that minimises −n(logdet Θ − tr SΘ) + E log n + 4γE log p, for E edges.

    The defaults are those of qgraph's ``EBICglasso``, with a diagonal that is not penalised.

    Parameters
    ----------
    S : array-like, ``(p, p)``
    n_samples : number
        The n that S came from.
    gamma : float
        0 gives the BIC, and more gives sparser graphs.
    alphas, n_alphas, min_ratio, weights
        As for ``path``. The penalty is α·weights, in which ``inf`` forces a zero.
    standardize : bool
        Scale S to a correlation matrix first.
    **options
        As for ``solve``.
    """
    settings = settings_of(options, penalize_diagonal=False)
    search = Search(
        on_scale(S, standardize, settings), alphas, n_alphas, min_ratio, weights, settings
    )
    selection = minimise_ebic(search, n_samples, gamma)
    search.warn_if_short("fits")
    return selection


def on_scale(S: ArrayLike, standardize: bool, settings: Settings) -> Tensor:
    problem = as_finite_problem(S, 0.0, settings)
    matrix = problem.S.view(*problem.labels.batch_shape, *problem.S.shape[1:])
    if standardize and (problem.diagonal >= 0).all():  # The solver explains a negative variance.
        matrix = unit_diagonal(matrix)
    return with_names(matrix, problem.labels.names)


def minimise_ebic(search: Search, n_samples: float, gamma: float) -> Selection:
    if not (isinstance(n_samples, numbers.Real) and 1 < n_samples < math.inf):
        raise ValueError(f"n_samples is {n_samples!r}: use the number of samples behind S.")
    if not (isinstance(gamma, numbers.Real) and 0 <= gamma < math.inf):
        raise ValueError(f"gamma is {gamma!r}: use a number, at least 0, such as 0.5.")
    S, p = search.S, len(search.S)
    per_edge = math.log(n_samples) + 4 * gamma * math.log(p)
    scores, kept = torch.full_like(search.alphas, torch.nan), None
    for _, indices, results in search.over(lambda _: S, 1, 0, "EBIC"):
        precision = results.precision[:, 0]
        edges = (precision.count_nonzero((-2, -1)).cpu().double() - p) / 2
        scores[indices] = per_edge * edges - n_samples * fit_of(S, precision)
        best = None if scores.isnan().all() else best_index(scores, search.alphas, "least")
        if best is not None and best in indices:
            kept = results[indices.index(best), 0]
    index = best_index(scores, search.alphas, "least")
    assert kept is not None
    warn_at_edge(search.alphas, scores, index)
    return Selection(float(search.alphas[index]), index, kept, search.alphas, scores, "ebic")
