"""The dense C++ engine: coordinate descent, whose states and steps are in kernels/cpp."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.host import CPU, every, moved, some
from .._foundations.linalg import invert_definite
from .._foundations.progress import progress_bar
from .._kernels import native
from .._kernels.native import Algorithm
from .._kernels.reference import wide_dtype
from .._problem.arguments import Arguments
from .._problem.dual_point import Start, certify_start
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from . import adjoint
from .adjoint import Adjoint, Forward
from .answers import Answers
from .base import Engine, Launched, Turn

# A result with a larger gap per variable is too far from the optimum to be given its gradient.
_NEAR_GAP = 1e-3
_FOR_EVER = 2**31 - 1
_NARROW_FROM = 17  # Smaller blocks gain nothing from float32.
_ALLOWANCE = (8 * torch.finfo(torch.float32).eps) ** 2 / 2  # For each variable of a block.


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

    def solve_whole(
        self, arguments: Arguments, start: Start | None, settings: Settings
    ) -> Launched:
        labels, tol = arguments.labels, settings.tolerance(arguments.S.dtype)
        (precision, dual, gap, converged, n_iter, linear), paused, complete = native.solve(
            arguments.S,
            arguments.alpha,
            None if start is None else start.precision,
            None if start is None else start.dual,
            trusted=isinstance(settings.init, Result),
            shape=labels.batch_shape,
            penalize_diagonal=settings.penalize_diagonal,
            asymmetry=arguments.asymmetry,
            screen=settings.screen,
            tol=tol,
            max_sweeps=min(settings.budget(self.default_max_iter), _FOR_EVER),
            patience=self.patience,
            narrow=self.narrow_sizes(tol),
        )
        if paused:
            with progress_bar(self.name, None, "", settings.progress) as bar:
                native.finish(paused, bar.update)
            complete = bool(converged.all())
        if (home := arguments.home) != CPU:
            precision, gap, converged, n_iter = (
                x.to(home) for x in (precision, gap, converged, n_iter)
            )
            linear = moved(linear, home, wide_dtype(home))
        duals = DenseDuals(dual)
        result = Result(precision, gap, converged, n_iter, self.name, labels.names, linear, duals)
        return Launched(result, complete)

    def adjoint(
        self, known: Forward, upstream: Tensor, penalize_diagonal: bool, tol: float
    ) -> Adjoint:
        """Solve by sweeps, on the CPU. Dense algebra takes the members that these cannot finish."""
        if known.dual.shape != known.precision.shape:  # The sweeps have nothing to resume.
            return super().adjoint(known, upstream, penalize_diagonal, tol)
        memory.require(
            5 * known.precision.nbytes, CPU, "The backward pass", "Use a smaller batch, or float32."
        )
        solution, sign, solved = native.adjoint(
            known.S,
            known.alpha,
            known.precision,
            known.dual,
            known.gap,
            upstream,
            penalize_diagonal=penalize_diagonal,
            accuracy=_accuracy(known.precision.dtype, tol),
            max_gap=_NEAR_GAP,
            max_sweeps=adjoint.MAX_STEPS,
            patience=CAUTIOUS_GLASSO.patience,
        )
        if every(solved.numpy()):
            return Adjoint(solution, sign, None)
        left = ~solved
        rest = super().adjoint(
            Forward(*(x[left] for x in known)), upstream[left], penalize_diagonal, tol
        )
        solution[left], sign[left] = rest.solution, rest.sign.to(sign.dtype)
        return Adjoint(solution, sign, rest.errors)

    def narrow_sizes(self, tol: float) -> range:
        """Return the sizes of block to sweep in float32, which halves the memory traffic.

        Its allowance for rounding, at Θᵢᵢ ≈ 2, must leave most of the tolerance.
        """
        largest = min(tol / 8 / _ALLOWANCE, _FOR_EVER) if self.narrow else 0
        return range(_NARROW_FROM, int(largest) + 1)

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
            torch.float32 if blocks.size in method.narrow_sizes(answers.tol) else torch.float64,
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
            self.reports = reports = self.job.advance(limit, native.SLICE_SECONDS)
            if not some((reports.status == native.RUNNING) & (reports.sweeps < limit)):
                break
            self.monitor.still_working(int(reports.sweeps.max()))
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


def _accuracy(dtype: torch.dtype, tol: float) -> native.Accuracy:
    """A gap of tol leaves Θ right to about √tol. The gradient is taken a hundred times further."""
    rtol = adjoint.RTOL[dtype]
    if dtype == torch.float32:
        return native.Accuracy(0, rtol, rtol, 1)
    wide = min(max(math.sqrt(tol) / 100, 1e-10), rtol)
    return native.Accuracy(_NARROW_FROM if tol >= 1e-8 else _FOR_EVER, 1e-6, wide, rtol / wide)


def _take_start(answers: Answers, mask: np.ndarray, method: Descent) -> native.Start | None:
    hint, answers.hint = answers.hint, None
    start = answers.start(mask)
    if start is None:
        return hint
    if start.dual is None or method.algorithm == Algorithm.PGLASSO:
        return native.Start(start.precision, invert_definite(start.precision)[0], is_cut=True)
    return native.Start(start.precision, start.dual, is_cut=True)
