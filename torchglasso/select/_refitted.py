"""EBIC as Foygel and Drton define it: each graph is scored by its unpenalised fit.

With many more variables than samples, only large penalties can be afforded, and their shrinkage
makes the lasso's own fit too poor to pay for any edge. Each step here takes only the variables that
have an edge, so a walk costs little more than one pass over S.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .._core.grid import default_grid, descending, weighted
from .._core.operation import run_quietly
from .._foundations.errors import warn
from .._foundations.host import to_device
from .._foundations.linalg import diagonal, nonzero_entries
from .._foundations.progress import tick
from .._lasso import LASSO
from .._lasso.api import penalty_on
from .._resampling.criterion import HOPELESS, PATIENCE, charges_of, credible
from .._resampling.search import SMALL_SIZE, Search
from .._samples.sizes import Sizes
from ._selection import GridEdgeWarning

_TURNED = 0.15  # The walk ends once the score has given back this share of its best gain.
_LOOSE_TOL, _MAX_ITER = 1e-5, 12
_RIDGE = 1e-3  # Of the variances. Once a column is a copy of its neighbours, no fit exists without.
_FEWEST, _FINE_STEPS = 3, 20
_ROWS = 256  # Of S, that are searched at a time.


class _Graph(NamedTuple):
    """The lasso's answer at one α, on the variables that have an edge."""

    variables: Tensor
    precision: scipy.sparse.coo_array

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        above = self.precision.row < self.precision.col
        return self.precision.row[above], self.precision.col[above]

    @property
    def degree(self) -> int:
        return int(np.bincount(self.precision.row).max(initial=1)) - 1


class Walk:
    """The lasso's graphs down a search's grid, and their scores less that of the empty graph."""

    def __init__(self, search: Search, sizes: Sizes, gamma: float) -> None:
        self.search, self.n, self.gamma = search, sizes.n, gamma
        self.ratios, self._whole_ratios = sizes.ratios, sizes.whole_ratios
        S, weights, self.alphas = search.S, search.weights, search.alphas
        self.entry = torch.empty_like(S[0])  # The α below which each variable has an edge.
        for first in range(0, len(S), _ROWS):
            rows = slice(first, first + _ROWS)
            entries = S[rows].abs()
            if weights is not None:
                own = weights.expand_as(S)
                entries = (2 * entries / (own[rows] + own[:, rows].T)).nan_to_num_(0, torch.inf)
            entries.diagonal(first).zero_()
            self.entry[rows] = entries.amax(1)
        self._graphs: dict[int, _Graph] = {}
        self._needs_ridge = False
        self._cut: tuple[int | None, str] = None, ""  # The last index scored, and what came next.

    def plain_finds_nothing(self) -> bool:
        """Say whether the plain score rises from the empty graph until it cannot recover."""
        alphas, last = self.alphas, 0.0
        for index, graph in self._down():
            charge = self._charge(graph, self.gamma, self.ratios)
            if (rise := self._misfit(graph.variables, graph.precision) + charge) < 0:
                return False
            (i, j), own = graph.pairs, graph.precision.diagonal()
            shrinkage = self.n * float(alphas[index]) ** 2 * (own[i] * own[j]).sum()
            # A variable with n neighbours is fitted perfectly, so more edges can gain little.
            is_full = graph.degree >= self.n and rise > last
            if is_full or (
                rise > HOPELESS * shrinkage and alphas[index] <= PATIENCE * alphas.max()
            ):
                return True
            last = rise
        return False

    def scores(self) -> tuple[Tensor, bool]:
        """Return EBIC along ``alphas``, NaN where the walk did not go, and whether it beat chance.

        Among so many pairs, some edge always pays at γ < 1. Chance is not beaten until one graph
        pays at γ = 1, with each pair worth no more rows than it truly is.
        """
        scores, is_real = self._scores()
        reached = int((~scores.isnan()).sum())
        if self.search.is_default and 0 < reached < min(_FEWEST, len(scores)):
            # Near copies made the graph too dense within a step or two, so look between those.
            ratio = float(self.alphas[reached] / self.alphas[0])
            self.alphas, self._graphs = default_grid(self.alphas[0], _FINE_STEPS, ratio), {}
            scores, is_real = self._scores()
        empty = self.n * float((diagonal(self.search.S).cpu().double().log() + 1).sum())
        return scores + empty, is_real

    def warn_if_cut_short(self, scores: Tensor) -> bool:
        """Warn if the walk had to end while the score was still falling. Say if it had."""
        last, cause = self._cut
        if last is None or (scores < scores[last]).any():
            return False
        warn(
            f"EBIC had not begun to rise at alpha = {self.alphas[last]:.4g}. The search stopped "
            f"because at the next value {cause}, with only {self.n:.0f} samples. The graph may "
            "have more edges: look for them with select.stars.",
            GridEdgeWarning,
        )
        return True

    def _scores(self) -> tuple[Tensor, bool]:
        scores, is_real = torch.full_like(self.alphas, torch.nan), False
        last: tuple[np.ndarray, float] | None = None
        self._cut, reached = (None, ""), None
        slack = 5 * float(charges_of(self.n, self.gamma, len(self.search.S), None))
        for index, graph in self._down():
            places = graph.variables.cpu().numpy()[np.stack(graph.pairs)]
            if last is None or not np.array_equal(places, last[0]):
                # From n − 1 neighbours the fit may not exist, and sweeps crawl well before that.
                if graph.degree >= max(self.n - 2, 1):
                    self._cut = reached, f"a variable has {graph.degree} neighbours"
                    break
                if (fit := self._refitted(graph)) is None:
                    self._cut = reached, "the graph is too dense for an unpenalised fit"
                    break
                last = places, self._misfit(graph.variables, fit)
            scores[index] = score = last[1] + self._charge(graph, self.gamma, self.ratios)
            reached = index
            is_real |= last[1] + self._charge(graph, max(self.gamma, 1), self._whole_ratios) < 0
            best = float(scores.nan_to_num(torch.inf).min())
            if self.search.stops and score > (1 - _TURNED) * best + slack:
                break
        return scores, is_real

    def _down(self) -> Iterator[tuple[int, _Graph]]:
        for index in descending(self.alphas):
            tick()
            if index not in self._graphs:
                if (graph := self._solved(index)) is None:
                    return
                self._graphs[index] = graph
            yield index, self._graphs[index]

    def _solved(self, index: int) -> _Graph | None:
        search, alpha = self.search, self.search.placed(self.alphas[index])
        (variables,) = (self.entry > alpha).nonzero(as_tuple=True)
        if not len(variables):
            return _Graph(variables, scipy.sparse.coo_array((0, 0)))
        weights = search.weights
        if weights is not None and weights.numel() > 1:
            weights = _part(weights, variables)
        problem = _part(search.S, variables), weighted(alpha, weights)
        result, _ = run_quietly(LASSO, problem, replace(search.settings, on_error="nan"))
        return None if result.gap.isnan() else _Graph(variables, _sparse(result.precision))

    def _refitted(self, graph: _Graph) -> scipy.sparse.coo_array | None:
        if not len(graph.variables):
            return graph.precision
        S = _part(self.search.S, graph.variables)
        is_small = len(S) <= SMALL_SIZE
        ends = (to_device(x.astype(np.int64), S.device) for x in graph.pairs)
        settings = replace(
            self.search.settings,
            solver="refit",
            on_error="nan",
            tol=None if is_small else _LOOSE_TOL,
            max_iter=None if is_small else _MAX_ITER,
            fallback=is_small,  # Newton's method would take minutes to find that there is no fit.
        )
        S, penalty = credible(S) if is_small or self.ratios is not None else S, penalty_on(S, *ends)
        for ridge in (0, _RIDGE)[self._needs_ridge :]:
            self._needs_ridge = ridge > 0
            diagonal(penalty).copy_(ridge * diagonal(S))
            result, _ = run_quietly(LASSO, (S, penalty), replace(settings, penalize_diagonal=True))
            if result.gap <= 100 * _LOOSE_TOL:
                return _sparse(result.precision)
        return None

    def _misfit(self, variables: Tensor, precision: scipy.sparse.coo_array) -> float:
        """Return −n(logdet Θ − tr SΘ), less that of the diagonal."""
        if not len(variables):
            return 0.0
        S, ends = self.search.S, (precision.row, precision.col)
        i, j = (variables[to_device(x.astype(np.int64), S.device)] for x in ends)
        entries, own = (x.cpu().double().numpy() for x in (S[i, j], diagonal(S)[variables]))
        factor = splu(precision.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        logdet = np.log(abs(factor.U.diagonal())).sum()
        return self.n * float(entries @ precision.data - logdet - (np.log(own) + 1).sum())

    def _charge(self, graph: _Graph, gamma: float, ratios: Tensor | None) -> float:
        i, j = graph.variables.cpu()[torch.from_numpy(np.stack(graph.pairs).astype(np.int64))]
        ratios = None if ratios is None else ratios[i, j]
        return float(charges_of(self.n, gamma, len(self.search.S), ratios).expand(len(i)).sum())


def _part(matrix: Tensor, variables: Tensor) -> Tensor:
    return matrix if len(variables) == len(matrix) else matrix[variables[:, None], variables]


def _sparse(precision: Tensor) -> scipy.sparse.coo_array:
    index, values = nonzero_entries(precision)
    return scipy.sparse.coo_array((values.astype(float), index), shape=precision.shape)
