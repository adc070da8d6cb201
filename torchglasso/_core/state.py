"""Where a batch stands: what one engine hands to the next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import Batch, put, rows_of, some
from .._kernels.common.exchange import Report, Status
from .posed import Posed
from .warm_start import WarmStart


@dataclass
class State(Batch):
    """Each problem's best primal and dual point so far, and the numbers of ``Report`` for those.

    The numbers are on the host, unless the solve does not wait for its device.
    """

    point: Any  # A WarmStart, or None for the cold start.
    status: np.ndarray
    gap: np.ndarray
    linear: np.ndarray
    objective: np.ndarray
    n_iter: np.ndarray
    culprit: np.ndarray
    # The objective's allowance for rounding. Where that is unknown, answers are compared by gap.
    rounding: np.ndarray | float = np.inf
    on_device: Report | None = None  # The same numbers, if a kernel has left them there.
    is_new: bool = False  # Whether the point is still a start, which nothing has certified.

    @classmethod
    def new(cls, problem: Posed, start: Any = None, n_iter: np.ndarray | None = None) -> "State":
        cold = [[Status.RUNNING], [np.inf], [problem.size], [problem.size], [0], [0]]
        state = cls(start, *np.array(cold).repeat(len(problem), 1))
        state.is_new = True
        if n_iter is not None:
            state.n_iter += n_iter
        return state

    @classmethod
    def of_kernel(
        cls, point: WarmStart, table: Tensor, seen: np.ndarray | None, n_iter_before: np.ndarray
    ) -> "State":
        """Read a table that begins with ``Report``'s rows, from its copy on the host if it can."""
        rows = len(Report._fields)
        report = Report(*table[:rows])
        state = cls(point, *(report if seen is None else seen[:rows]))
        state.on_device = report
        if seen is not None:
            state.n_iter += n_iter_before
        return state

    @property
    def is_final(self) -> bool:
        """Whether all have converged, or else the host is not to look."""
        return isinstance(self.status, Tensor) or not some(self.status)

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
        is_clear = np.abs(gain) > 2 * found.rounding
        by_gap = ~is_clear & (np.isfinite(old_gap) | np.isfinite(found.gap))
        better = np.where(by_gap, found.gap <= old_gap, gain > 0) | ~found.is_open
        # The bound for a precision also holds for a better one.
        old_gap = np.fmin(old_gap, np.where(is_clear, found.gap, np.inf))
        self.gap[index] = np.where(better, found.gap, old_gap)
        self.linear[index[better]] = found.linear[better]
        self.objective[index[better]] = found.objective[better]
        self.status[index] = found.status
        self.culprit[index] = found.culprit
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
