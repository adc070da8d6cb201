"""Choose α by the extended Bayesian information criterion."""

import functools
import math

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.result import Result
from .._core.settings import Settings
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, with_names
from .._foundations.errors import UnboundedError, check_choice
from .._foundations.forks import fork_safe
from .._foundations.renamed import formerly_weights
from .._path import problem_of
from .._resampling.criterion import Ebic, check_gamma, weights_for
from .._resampling.search import SMALL_SIZE, Search, SelectOptions, settings_of
from .._samples.covariance import unit_diagonal
from .._samples.sizes import Sizes, sizes_of
from ._refitted import Walk
from ._selection import Selection, chosen, warn_at_edge

_LOOSE_TOL, _SHARP_TOL = 1e-6, 1e-13
_WIDE = 4  # From so many variables for each sample, the first steps avoid p × p matrices.
_MISCOUNT = 3  # A fit to a gap of ε miscounts its edges by a share of less than this times √ε.


@fork_safe
@formerly_weights("penalty_weights")
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def ebic(
    S: ArrayLike,
    n_samples: ArrayLike = None,
    *,
    gamma: float = 0.5,
    alphas: ArrayLike = None,
    n_alphas: int = 100,
    min_ratio: float = 0.01,
    penalty_weights: ArrayLike = None,
    standardize: bool = True,
    early_stop: bool | None = None,
    refit: bool | None = None,
    **options: Unpack[SelectOptions],
) -> Selection:
    """Choose the α that minimises −n(logdet Θ − tr SΘ) + E log n + 4γE log p, for E edges.

    The defaults are those of qgraph's ``EBICglasso``, with a diagonal that is not penalised.

    Parameters
    ----------
    S : array-like, ``(p, p)``
    n_samples : number or array-like, ``(p, p)``, optional
        The n that S came from, or each pair's own. By default, what ``correlation`` or
        ``empirical_covariance`` noted on S, which allows for gaps, weights and rare answers.
    gamma : float
        0 gives the BIC, and more gives sparser graphs.
    alphas, n_alphas, min_ratio, penalty_weights
        As for ``path``. The penalty is α·penalty_weights, in which ``inf`` forces a zero.
    standardize : bool
        Scale S to a correlation matrix first.
    early_stop : bool, optional
        Skip the values that the scores so far rule out. By default, only on the default grid, with
        more than 128 variables.
    refit : bool, optional
        Score each graph by its unpenalised fit, as Foygel and Drton do, and not by the lasso's own.
        By default that is done only if the plain score picks no edge, as it does on wide data, and
        some graph is then better than chance would give. The result is still the lasso's.
    other options
        As for ``solve``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 200, seed=0)
    >>> choice = tg.select.ebic(tg.correlation(X))
    >>> float(tg.metrics.edge_recall(choice.result, tg.datasets.chain(20)))
    1.0
    """
    settings = settings_of(options, penalize_diagonal=False)
    placed, sizes = on_scale(S, standardize, settings), sizes_of(S, n_samples)
    penalty_weights = weights_for(penalty_weights, placed, sizes.ratios)
    search = Search(placed, alphas, n_alphas, min_ratio, penalty_weights, settings, early_stop)
    selection = minimise_ebic(search, sizes, gamma, refit, S, standardize)
    search.warn_if_short("fits")
    return selection


def on_scale(S: ArrayLike, standardize: bool, settings: Settings) -> Tensor:
    problem = problem_of(S, 0.0, settings).check_entries()
    matrix = problem.S.view(*problem.labels.batch_shape, *problem.S.shape[1:])
    # The solver explains a negative variance.
    if standardize and (problem.diagonal >= 0).all() and (problem.diagonal != 1).any():
        matrix = unit_diagonal(matrix)
    return with_names(matrix, problem.labels.names)


def minimise_ebic(
    search: Search,
    sizes: Sizes,
    gamma: float,
    refit: bool | None,
    given: ArrayLike,
    standardized: bool,
) -> Selection:
    """``given`` is the search's matrix as it came, with any notes on it."""
    check_gamma(gamma)
    check_choice("refit", refit, (None, True, False))
    p, n, ratios, found = len(search.S), sizes.n, sizes.ratios, None
    is_cut_short = False
    with search.progress("EBIC"):
        walk = functools.cache(lambda: Walk(search, sizes, gamma))
        is_wide = search.stops and p > _WIDE * max(n, SMALL_SIZE) and search.weights is None
        if not (refit or (refit is None and is_wide and walk().plain_finds_nothing())):
            found = _by_plain_score(search, n, gamma, ratios)
        if found is None or (refit is None and found[1].precision.count_nonzero() == p):
            scores, is_real = walk().scores()
            is_cut_short = walk().warn_if_cut_short(scores)
            if refit or is_real or found is None:
                search.adopt_grid(walk().alphas, skipped=scores.isnan())
                index = search.best_index(scores, "least") if refit or is_real else search.order[0]
                found, refit = (index, search.solve(index), scores), True
    index, result, scores = found
    if not is_cut_short:
        warn_at_edge(search.alphas, scores.isnan() & ~search.skipped, index, result.precision)
    return chosen(search, index, result, scores, "ebic", given, standardized, n, refit=bool(refit))


def _by_plain_score(
    search: Search, n: float, gamma: float, ratios: Tensor | None
) -> tuple[int, Result, Tensor]:
    curve = _Curve(search, n, gamma, ratios)
    index, result = curve.sharpen(*curve.walk())
    failed, order = curve.scores.isnan() & ~search.skipped, search.order
    if search.is_default and failed[order[order.index(index) :][:2]].any():
        raise UnboundedError(
            f"EBIC falls until alpha is {search.alphas[index]:.3g}, below which there is no "
            "solution, so that value says nothing about the graph. S is indefinite: if it comes "
            "from data with gaps, use correlation(X, missing='em')."
        )
    return index, result, curve.scores


class _Curve:
    """EBIC along a search's grid."""

    def __init__(self, search: Search, n: float, gamma: float, ratios: Tensor | None) -> None:
        self.search, self.scores = search, torch.full_like(search.alphas, torch.nan)
        self.criterion = Ebic(search.S, search.alphas.new_tensor(n), gamma, ratios)
        self.score = self.criterion.score

    def walk(self) -> tuple[int, Result]:
        """Go down the grid, and return the best index and its result."""
        search, scores, kept, passed = self.search, self.scores, None, False
        until = (lambda *_: passed) if search.stops else None
        for _, indices, results in search.over(
            lambda _: search.S, 1, 0, "EBIC", tol=_LOOSE_TOL * search.stops, until=until
        ):
            scores[indices], search.skipped[indices] = self.score(results.precision[:, 0]), False
            if scores.isnan().all():
                continue
            if (best := search.best_index(scores, "least")) in indices:
                kept = results[indices.index(best), 0]
            elif search.stops:
                passed = self._has_passed(best, indices[0], results.precision[0, 0])
        index = search.best_index(scores, "least")
        assert kept is not None
        return index, kept

    def sharpen(self, index: int, result: Result) -> tuple[int, Result]:
        """Settle a close call, and bring the best value's result to the tolerance."""
        search, dtype = self.search, result.precision.dtype
        tol = search.settings.tolerance(dtype)
        gap = max(tol, _LOOSE_TOL) if search.stops else tol
        # Whoever asked for less than float64's usual accuracy gets no more than that.
        sharp = min(tol, _SHARP_TOL) if dtype == torch.float64 and tol <= 1e-8 else tol
        edges = (int(result.precision.count_nonzero()) - len(search.S)) / 2
        error = float(self.criterion.per_edge) * (search.stops + _MISCOUNT * math.sqrt(gap) * edges)
        if sharp < gap and (self.scores < self.scores[index] + 2 * error).sum() > 1:
            index, result = self._rescore(result, error, sharp)
            return index, search.solve(index, result)
        if tol < gap:
            result = search.solve(index, result)
            self.scores[index] = self.score(result.precision)
        return index, result

    def _rescore(self, start: Result, error: float, tol: float) -> tuple[int, Result]:
        """Solve to ``tol`` each value that so large an error in its score could make the best."""
        alphas, scores, rough = self.search.alphas, self.scores, self.scores.clone()
        ranked = rough.nan_to_num(torch.inf).argsort().tolist()
        best = ranked[0]
        for rival in ranked:
            if not rough[rival] - 2 * error <= scores[best]:
                break
            own = self.search.solve_quietly(rival, start, tol)
            scores[rival] = self.score(own.precision)
            error = max(error, float((scores[rival] - rough[rival]).abs()))
            if (scores[rival], -alphas[rival]) <= (scores[best], -alphas[best]):
                best, start = rival, own
        return best, start

    def _has_passed(self, best: int, index: int, precision: Tensor) -> bool:
        alphas, rise = self.search.alphas, self.scores[index] - self.scores[best]
        fall, span = alphas[index] / alphas[best], float(alphas.max() / alphas.min())
        penalty = self.search.penalty(index)
        return bool(self.criterion.is_hopeless(rise, fall, span, precision, penalty))
