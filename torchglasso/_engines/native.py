"""The dense C++ engine: coordinate descent, whose states and steps are in kernels/cpp."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from .._foundations.host import some
from .._foundations.linalg import invert_definite
from .._kernels import native
from .._kernels.native import Algorithm
from .._problem.dual_point import Start, certify_start
from .answers import Answers
from .base import Engine, Turn

# C++ hands control back this often, which is when Python sees Ctrl-C.
_SLICE_SECONDS = 0.1
_FOR_EVER = 2**31 - 1


@dataclass(frozen=True)
class Descent(Engine):
    """One C++ algorithm, and how it is to be run."""

    name: str
    algorithm: Algorithm
    patience: int  # A block leaves if this many sweeps do not cut its change tenfold.
    narrow: bool = True  # May sweep in float32, where the tolerance allows.
    default_max_iter: int = 10_000
    copies: int = 3  # S, the penalty and the dual.
    on_host = True

    def run(self, turn: Turn) -> Iterator[float]:
        run = _Run(self, turn)
        while not (run.finished or turn.monitor.stopped):
            run.step()
            yield run.inspect()

    def adopt(self, answers: Answers, start: Start) -> bool:
        if self.algorithm != Algorithm.GLASSO or start.dual is None:
            return False
        # GLASSO repairs its start, and checking it first would cost more than the whole solve.
        answers.hint = native.Start(start.precision, start.dual, is_cut=False)
        return True

    def alone(self) -> tuple[Engine, ...]:
        """Run it as it is, and then in float64."""
        patient = replace(self, patience=_FOR_EVER)
        return patient, replace(patient, narrow=False)


GLASSO = Descent("glasso", Algorithm.GLASSO, patience=60)
WIDE_GLASSO = replace(GLASSO, narrow=False)
CAUTIOUS_GLASSO = Descent("glasso", Algorithm.CAUTIOUS_GLASSO, patience=200, narrow=False)
PGLASSO = Descent("pglasso", Algorithm.PGLASSO, patience=25)
DPGLASSO = Descent("dpglasso", Algorithm.DPGLASSO, patience=25)


class _Run:
    """The blocks converge, and are certified, in C++. Python certifies only those that do not."""

    def __init__(self, method: Descent, turn: Turn) -> None:
        answers, mask, max_iter, _, monitor = turn
        self.answers = answers
        self.monitor = monitor
        self.index = mask.nonzero()[0]
        self.blocks = blocks = answers.blocks.take(mask)
        self.budget = max_iter - answers.n_iter[self.index]
        self.active = mask[mask]
        self.sweeps = np.zeros(len(blocks), dtype=np.int64)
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
    if start.dual is None or method.algorithm == Algorithm.PGLASSO:
        return native.Start(start.precision, invert_definite(start.precision)[0], is_cut=True)
    return native.Start(start.precision, start.dual, is_cut=True)
