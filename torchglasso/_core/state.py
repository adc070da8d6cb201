"""Where a batch stands: what one engine hands to the next."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import every, put, rows_of, some
from .._kernels.common.exchange import Report, Status
from .posed import Posed
from .warm_start import WarmStart


def _row(name: str) -> Any:
    index = Report._fields.index(name)
    return property(lambda x: x.table[index], lambda x, value: x.table.__setitem__(index, value))


@functools.lru_cache(maxsize=16)
def _cold_table(count: int, size: int) -> np.ndarray:
    return np.array(Report(Status.RUNNING, np.inf, size, size, 0, 0, 0))[:, None].repeat(count, 1)


@dataclass
class State:
    """Each problem's best primal and dual point so far, and the ``Report`` on those."""

    point: Any  # A WarmStart, or None for the cold start.
    table: Any  # An array. Only a solve that does not wait for its device has a tensor here.
    is_new: bool = False  # Whether the point is still a start, which nothing has certified.
    on_device: Tensor | None = None  # The same table, if a kernel has left it there.

    status, gap, linear, objective, n_iter, culprit, rounding = map(_row, Report._fields)

    @classmethod
    def new(cls, problem: Posed, start: Any = None, n_iter: np.ndarray | None = None) -> "State":
        state = cls(start, _cold_table(len(problem), problem.size).copy(), is_new=True)
        if n_iter is not None:
            state.n_iter = n_iter
        return state

    @classmethod
    def of_kernel(
        cls, point: WarmStart, table: Tensor, seen: np.ndarray | None, n_iter_before: np.ndarray
    ) -> "State":
        """Read a table that begins with ``Report``'s rows, from its copy on the host if it can."""
        if seen is None:
            return cls(point, table, on_device=table)
        state = cls(point, seen[: len(Report._fields)], on_device=table)
        state.n_iter += n_iter_before
        return state

    def take(self, mask: np.ndarray) -> "State":
        if every(mask):
            return self
        return State(self.point and self.point.take(mask), self.table[:, mask])

    @property
    def is_final(self) -> bool:
        """Whether all have converged, or else the host is not to look."""
        if type(self.table) is not np.ndarray:
            return True
        return not (self.is_new or self.table[0].nonzero()[0].size)

    @property
    def is_open(self) -> np.ndarray:
        return (self.status > Status.CONVERGED) & ~self.has_failed

    @property
    def has_failed(self) -> np.ndarray:
        return self.status >= Status.UNBOUNDED

    def record(self, problem: Posed, index: np.ndarray, found: "State") -> None:
        """Take in what was found for the problems at an index, and keep the better precisions."""
        if self.is_new or found is self:
            vars(self).update(vars(found))
            return
        old_gap = self.gap[index]
        with np.errstate(invalid="ignore"):
            gain = self.objective[index] - found.objective
        # Compare objectives, or gaps where rounding hides which objective is lower.
        is_clear = np.abs(gain) > 2 * np.maximum(self.rounding[index], found.rounding)
        by_gap = ~is_clear & (np.isfinite(old_gap) | np.isfinite(found.gap))
        better = np.where(by_gap, found.gap <= old_gap, gain > 0) | ~found.is_open
        # The bound for a precision also holds for a better one.
        old_gap = np.fmin(old_gap, np.where(is_clear, found.gap, np.inf))
        self.gap[index] = np.where(better, found.gap, old_gap)
        for name in ("linear", "objective", "rounding"):
            getattr(self, name)[index[better]] = getattr(found, name)[better]
        self.status[index] = found.status
        self.culprit[index] = found.culprit
        self.n_iter[index] = np.maximum(self.n_iter[index], found.n_iter)
        self.on_device = None
        if found.point is not None:
            self.point = self._merged_point(problem, index, better, found.point)

    def _merged_point(
        self, problem: Posed, index: np.ndarray, better: np.ndarray, found: WarmStart
    ) -> WarmStart:
        """The newest dual point is always kept, since it is the one to go on from."""
        if np.count_nonzero(better) == len(problem):
            return found
        old = self.point or WarmStart(problem.cold_start())
        precision = old.precision
        dual: Any = found.dense_dual()
        if some(better):
            precision = put(precision, index[better], rows_of(found.precision, better))
        if len(index) < len(problem):
            others = old.dense_dual()
            if others is None:
                others = dual.new_full((len(problem), *dual.shape[1:]), torch.nan)
            dual = put(others, index, dual)
        return WarmStart(precision, dual)
