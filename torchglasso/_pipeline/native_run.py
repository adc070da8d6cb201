"""A C++ solver at work on some blocks of a group."""

import numpy as np
import torch

from .._host import some
from .._kernels import native
from .._linalg import invert_definite
from .._solvers.descent import Descent
from .answers import Answers
from .dual_point import Start, certify_start
from .monitor import Monitor

# C++ hands control back this often, which is when Python sees Ctrl-C.
_SLICE_SECONDS = 0.1


class NativeRun:
    """The blocks converge, and are certified, in C++. Python certifies only those that do not."""

    def __init__(
        self, answers: Answers, mask: np.ndarray, method: Descent, max_iter: int, monitor: Monitor
    ) -> None:
        self.answers = answers
        self.monitor = monitor
        self.index = mask.nonzero()[0]
        self.blocks = blocks = answers.blocks.take(mask)
        self.budget = max_iter - answers.n_iter[self.index]
        self.active = mask[mask]
        self.sweeps = np.zeros(len(blocks), dtype=np.int64)
        self.reports: native.Reports | None = None
        self.job = native.Job(
            blocks.problem.S,
            blocks.problem.penalty,
            blocks.layout.rows,
            blocks.factor,
            _take_start(answers, mask, method),
            sweep_dtype(method, blocks.size, answers.tol),
            method.algorithm,
            answers.tol,
            method.patience,
        )

    @property
    def finished(self) -> bool:
        return not some(self.active)

    def step(self) -> None:
        """Sweep once if anyone is looking, and otherwise to the end."""
        limit = np.minimum(self.sweeps + 1, self.budget) if self.monitor.is_looking else self.budget
        limit = limit * self.active
        while True:
            self.reports = reports = self.job.advance(limit, _SLICE_SECONDS)
            if not some((reports.status == native.RUNNING) & (reports.sweeps < limit)):
                break
        sweeps = reports.sweeps.astype(np.int64)
        self.answers.n_iter[self.index] += sweeps - self.sweeps
        self.sweeps = sweeps

    def inspect(self) -> float:
        """Record and retire the blocks that are done. Return the worst estimated gap."""
        reports, answers = self.reports, self.answers
        if reports is None:
            return np.inf
        converged = self.active & (reports.status == native.CONVERGED)
        # A callback wants objectives, which C++ does not compute.
        if some(converged) and not self.monitor.has_callback:
            answers.record_native(self.job, self.index, converged, reports)
            self.active &= ~converged
        if not self.finished:
            stopped = (reports.status != native.RUNNING) | (self.sweeps >= self.budget)
            shown = self.active & (stopped | self.monitor.has_callback)
            if some(shown):
                self._certify(shown)
            self.active &= ~stopped & answers.open[self.index]
        return max(reports.estimate.tolist()) / self.blocks.size

    def _certify(self, mask: np.ndarray) -> None:
        blocks = self.blocks.take(mask)
        precision = blocks.identity()
        self.job.write_blocks(mask, precision)
        dual = self.job.dual[torch.from_numpy(mask), : blocks.size, : blocks.size].to(
            precision.dtype
        )
        real = blocks.scale > 0
        dual = blocks.layout.pad_(dual.where(real.unsqueeze(-1) & real.unsqueeze(-2), 0))
        certificate = certify_start(blocks, Start(precision, dual), self.answers.tol)
        self.answers.submit(self.index[mask], blocks, certificate)


def sweep_dtype(method: Descent, size: int, tol: float) -> torch.dtype:
    """Choose float32 if its allowance for rounding, at Θᵢᵢ ≈ 2, leaves most of the tolerance.

    It halves the memory traffic. Tiny blocks gain nothing from that.
    """
    allowance = (8 * torch.finfo(torch.float32).eps) ** 2 * size / 2
    return torch.float32 if method.narrow and size > 16 and allowance <= tol / 8 else torch.float64


def _take_start(answers: Answers, mask: np.ndarray, method: Descent) -> native.Start | None:
    hint, answers.hint = answers.hint, None
    start = answers.start(mask)
    if start is None:
        return hint
    if start.dual is None or method.algorithm == native.Algorithm.PGLASSO:
        return native.Start(start.precision, invert_definite(start.precision)[0], is_cut=True)
    return native.Start(start.precision, start.dual, is_cut=True)
