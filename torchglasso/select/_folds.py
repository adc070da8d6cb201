"""The held-out likelihood of each fold along a grid, or only around its peak."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._resampling.search import SMALL_SIZE, Search, fit_of

Matrices: TypeAlias = Callable[[int], tuple[Tensor, Tensor]]  # A fold's training and test matrix.

_PATIENCE = 2 / 3  # The first folds go on until α is this share of their best.
# For each variable: a loss that is clearly no ripple, and more than a loose fit's error in one.
_CLEAR_LOSS, _CLOSE_CALL = 2e-3, 3e-4
_LOOSE_TOL = 1e-4
_KEPT_BYTES = 2**29


def kept(matrices: Matrices, like: Tensor) -> Matrices:
    """Remember as many folds as is cheap, since a search comes back to them."""
    return functools.lru_cache(_KEPT_BYTES // (2 * like.nbytes))(matrices)


class FoldScores:
    """Finds the best of a grid's ``wanted`` values, by default all."""

    def __init__(
        self,
        search: Search,
        count: int,
        matrices: Matrices,
        wanted: Tensor | None = None,
    ) -> None:
        self.search, self.count, self.matrices = search, count, matrices
        self.wanted = torch.ones_like(search.skipped) if wanted is None else wanted
        self.scores = search.alphas.new_full((count, len(search.alphas)), torch.nan)
        self.clear_loss = _CLEAR_LOSS * len(search.S)

    def fill(self) -> Tensor:
        """Return the ``(folds, alphas)`` log-likelihoods: NaN where skipped or unsolved."""
        search, order = self.search, self.search.order
        if not search.stops:
            self._score(order, range(self.count))
            search.skipped[:] = False
            return self.scores
        with search.progress("folds"):
            self._score_around_the_peak()
            self._settle_a_close_call()
        return self.scores

    def fill_beside(self, alpha: float, rival: Tensor) -> Tensor:
        """The same, where an earlier grid's best α and its folds' scores are known.

        Go outwards from there, on each side until the likelihood is clearly below the best so far.
        """
        search, order = self.search, self.search.order
        if not search.stops:
            return self.fill()
        close = _CLOSE_CALL * len(search.S)
        gained, above = 0.0, [index for index in order if search.alphas[index] > alpha]
        with search.progress("folds"):
            for side in (order[len(above) :], above[::-1]):
                for index in side if gained < close else ():  # The peak is on one side only.
                    if self._loses_on_the_first_folds(index, rival):
                        break
                    gain = mean_score((self.scores[:, index] - rival)[:, None])
                    search.skipped[index] = False
                    if gain > 0:
                        rival, gained = self.scores[:, index], gained + float(gain)
                    elif not gain > -close:
                        break
        self.scores[:, search.skipped] = torch.nan
        return self.scores

    def _loses_on_the_first_folds(self, index: int, rival: Tensor) -> bool:
        """Score a value fold by fold, and give up once the rest could hardly make up its loss."""
        tol = _LOOSE_TOL * (len(self.search.S) > SMALL_SIZE)  # Neighbours here differ little.
        for fold in range(self.count):
            self._score([index], range(fold, fold + 1), tol=tol)
            gains = (self.scores[:, index] - rival)[: fold + 1]
            if 1 < len(gains) < self.count and gains.max() + 3 * gains.std() < -self.clear_loss:
                return True
        return False

    def _score_around_the_peak(self) -> None:
        search, order = self.search, self.search.order
        scouted: list[int] = []

        def until(_: slice, index: int) -> bool:
            if not (passed := self._has_passed(scouted)):
                scouted.append(index)
            return passed

        self._score(order, range(1), tol=_LOOSE_TOL, until=until)
        peak = int(self._curve(scouted, slice(1)).argmax())
        first, last = max(0, peak - 1), min(peak + 1, len(order) - 1)
        while fresh := [index for index in order[first : last + 1] if search.skipped[index]]:
            known = all(index in scouted for index in fresh)
            self._score(fresh, range(int(known), self.count), tol=_LOOSE_TOL)
            search.skipped[fresh] = False
            window = order[first : last + 1]
            first -= self._may_hide_the_best(window[::-1], order[:first])
            last += self._may_hide_the_best(window, order[last + 1 :])
        self.scores[:, search.skipped] = torch.nan

    def _score(self, indices: list[int], folds: range, tol: float = 0, **how: Any) -> None:
        held_out = self.search.S

        def training(members: range) -> Tensor:
            nonlocal held_out
            sides = zip(*(self.matrices(folds[k]) for k in members), strict=True)
            train, held_out = (torch.stack(x) if len(x) > 1 else x[0][None] for x in sides)
            return train

        constant, rows = len(held_out) * math.log(2 * math.pi), self.scores[folds.start :]
        for members, own, results in self.search.over(
            training, len(folds), 0, "folds", indices, tol=tol, **how
        ):
            rows[members, own] = (fit_of(held_out, results.precision, tol > 0).T - constant) / 2

    def _curve(self, indices: list[int], folds: slice = slice(None)) -> Tensor:
        return mean_score(self.scores[folds][:, indices]).nan_to_num(-torch.inf)

    def _has_passed(self, indices: list[int]) -> bool:
        """Is the first fold's likelihood well beyond its peak, clearly lower, and still falling?"""
        if len(indices) < 3:
            return False
        curve, alphas = self._curve(indices, slice(1)), self.search.alphas[indices]
        peak = curve.argmax()
        falling = curve[-1] < min(curve[-2], curve[peak] - self.clear_loss)
        return bool(curve[peak].isinf() or (falling and alphas[-1] <= _PATIENCE * alphas[peak]))

    def _may_hide_the_best(self, window: list[int], beyond: list[int]) -> bool:
        """Could one of the values beyond the window's last be chosen?"""
        curve = self._curve(window)
        best = curve.where(self.wanted[window], -torch.inf).max()
        fallen = curve[-1] < curve.max() - self.clear_loss and curve[-1] <= best
        return bool(self.wanted[beyond].any() and not fallen)

    def _settle_a_close_call(self) -> None:
        order = self.search.order
        curve = self._curve(order).where(self.wanted[order], -torch.inf)
        near = curve > curve.max() - _CLOSE_CALL * len(self.search.S)
        if near.sum() > 1 and self.wanted.all():
            self._score([order[place] for place in near.nonzero().flatten()], range(self.count))


def mean_score(fold_scores: Tensor) -> Tensor:
    """Leave out a fold that failed at every α. Any other failure rules its α out."""
    return fold_scores[~fold_scores.isnan().all(1)].mean(0)


def warn_of_failed_folds(search: Search, fold_scores: Tensor) -> None:
    search.warn_of_failures(int(fold_scores.isnan().all(1).sum()), len(fold_scores), "folds")
