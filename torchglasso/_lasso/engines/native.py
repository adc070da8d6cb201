"""The dense C++ engine: coordinate descent, whose states and steps are in kernels/cpp."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._core import adjoint
from ..._core.answers import Answers, Outcome
from ..._core.blocks import Blocks
from ..._core.engine import Chain, Engine
from ..._core.problem import Problem
from ..._core.result import Result
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart, read_start
from ..._foundations import memory
from ..._foundations.arrays import ArrayLike
from ..._foundations.errors import Labels
from ..._foundations.host import CPU, moved, rows_of, some
from ..._foundations.linalg import invert_definite
from ..._foundations.progress import progress_bar, tick
from ..._kernels.operators import native
from ..._kernels.operators.native import Algorithm
from ..._kernels.plain.reference import outer, wide_dtype
from ..dense_adjoint import dense_adjoint
from ..system import System

_FOR_EVER = 2**31 - 1
_NARROW_FROM = 17  # Smaller blocks gain nothing from float32.
_ALLOWANCE = (8 * torch.finfo(torch.float32).eps) ** 2 / 2  # For each variable of a block.


@dataclass(frozen=True)
class Descent(Engine):
    """One C++ algorithm. Blocks converge and are certified there; Python certifies the others."""

    name: str
    algorithm: Algorithm
    patience: int  # A block leaves if this many sweeps do not cut its change tenfold.
    narrow: bool = True  # May sweep in float32, where the tolerance allows.
    copies: int = 3  # S, the penalty and the dual.
    stride: int = 1  # The sweeps that count as one iteration.

    def begin(self, answers: Answers, start: WarmStart) -> None:
        if self.algorithm != Algorithm.GLASSO or start.dual is None:
            return super().begin(answers, start)
        # GLASSO repairs its start, and certifying it first would cost more than the whole solve.
        answers.given = start

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        index, blocks = np.flatnonzero(mask), answers.blocks.take(mask)
        job, before, active = self._open(answers, mask), answers.n_iter[index], mask[mask]
        budget, watched = (
            self.stride * (answers.max_iter - before),
            answers.settings.callback is not None,
        )
        if self.stride > 1 and not is_last:  # Newton's method must have some iterations left.
            budget = budget // 3
        while some(active):
            stepwise = watched or answers.settings.progress
            limit = (np.minimum(job.sweeps + self.stride, budget) if stepwise else budget) * active
            while job.advance(limit):
                tick(f"{job.sweeps.max()} sweeps")
            answers.n_iter[index] = before - (-job.sweeps // self.stride)
            # A callback wants objectives, which C++ does not compute.
            if some(done := active & (job.status == native.CONVERGED) & (not watched)):
                linear = job.linear + blocks.size - blocks.layout.size  # C++ sums over no padding.
                write = functools.partial(job.write_solutions, done)
                found = Outcome.final(linear[done], job.gap[done], write, rows_of(job.dual, done))
                answers.record(index[done], found)
            stopped = (job.status != native.RUNNING) | (job.sweeps >= budget)
            # What float32 or a refit left when it broke down is not worth a dense certificate.
            is_narrow = (job.sweeps < budget) & (job.dual.dtype == torch.float32)
            is_lost = np.isinf(job.gap) & (budget > 0 if self.stride > 1 else is_narrow)
            if self.stride > 1 and not is_last:  # Newton's method then gets all the iterations.
                answers.n_iter[index[stopped & is_lost]] = before[stopped & is_lost]
            if some(shown := active & ~done & ((stopped & (is_last | ~is_lost)) | watched)):
                part = blocks.take(shown)
                answers.submit(index[shown], part, _iterate_of(job, part, shown))
            active = active & ~stopped & answers.open[index]
            yield job.estimate.max() / blocks.size

    def _open(self, answers: Answers, mask: np.ndarray) -> native.Job:
        blocks, narrow = answers.blocks.take(mask), self._narrow_sizes(answers.tol)
        dtype = torch.float32 if blocks.size in narrow else torch.float64
        problem = blocks.problem.S, blocks.problem.penalty, blocks.layout.rows, blocks.factor
        start = self._start(answers, mask)
        return native.Job(*problem, *start, dtype, self.algorithm, answers.tol, self.patience)

    def _start(
        self, answers: Answers, mask: np.ndarray
    ) -> tuple[tuple[Tensor, Tensor] | None, bool]:
        """Return Θ and W, if there are any, and whether they are cut into the blocks already."""
        start = answers.start(mask)
        is_cut, warm = start is not None, None
        if start is not None and (start.dual is None or self.algorithm == Algorithm.PGLASSO):
            start.dual = invert_definite(start.precision)[0]
        start, answers.given = start or answers.given, None
        if start is not None and start.dual is not None:
            warm = start.precision, start.dual
        return warm, is_cut

    def solve_whole(self, problem: Problem) -> tuple[Result, None, bool]:
        """Return too whether the result is final. If not, only what converged has an answer."""
        S, labels, settings = problem.S, problem.labels, problem.settings
        start = None if settings.init is None else _start_in_place(settings.init, S, labels)
        tol = settings.tolerance(S.dtype)
        precision, dual, gap, converged, n_iter, linear, paused, is_final = native.solve(
            S,
            problem.penalty,
            None if start is None else start.precision,
            None if start is None else start.dual,
            trusted=start is not None and start.trusted,
            shape=labels.batch_shape,
            penalize_diagonal=settings.penalize_diagonal,
            asymmetry=problem.asymmetry,
            screen=settings.screen,
            tol=tol,
            max_sweeps=min(settings.budget(self.default_max_iter), _FOR_EVER),
            patience=self.patience,
            narrow=self._narrow_sizes(tol),
        )
        if paused:
            with progress_bar(self.name, None, "", settings.progress) as bar:
                native.finish(paused, bar.update)
            is_final = bool(converged.all())
        start, fields = WarmStart(precision, dual), [precision, gap, converged, n_iter]
        if (home := problem.home) != CPU:
            fields, linear = [x.to(home) for x in fields], moved(linear, home, wide_dtype(home))
        return Result(*fields, self.name, labels.names, linear, start), None, is_final  # type: ignore[call-arg, arg-type]

    def _narrow_sizes(self, tol: float) -> range:
        """Return the sizes of block to sweep in float32, which halves the memory traffic.

        Its allowance for rounding, at Θᵢᵢ ≈ 2, must leave most of the tolerance.
        """
        largest = min(tol / 8 / _ALLOWANCE, _FOR_EVER) if self.narrow else 0
        return range(_NARROW_FROM, int(largest) + 1)


@dataclass(frozen=True)
class OnGraph(Descent):
    """GLASSO for ``refit``, whose box is a single point on the edges and has no bounds elsewhere.

    Moving any other W onto that point can make it indefinite. So the sweeps start from S, which may
    be singular: each column's update then raises its rank.
    """

    default_max_iter: int = 200
    stride: int = 25

    def begin(self, answers: Answers, start: WarmStart) -> None:
        answers.given = start

    def _start(self, answers: Answers, mask: np.ndarray) -> tuple[tuple[Tensor, Tensor], bool]:
        problem, given = answers.blocks.problem, answers.given
        # C++ reads a row of Θ only for its diagonal and its edges, and S will do for those.
        return (problem.S if given is None else given.precision, problem.S), False


GLASSO = Descent("glasso", Algorithm.GLASSO, patience=60)
WIDE_GLASSO = replace(GLASSO, narrow=False)
CAUTIOUS_GLASSO = Descent("glasso", Algorithm.CAUTIOUS_GLASSO, patience=200, narrow=False)
PGLASSO = Descent("pglasso", Algorithm.PGLASSO, patience=25)
DPGLASSO = Descent("dpglasso", Algorithm.DPGLASSO, patience=25)
ON_GRAPH: Chain = (
    OnGraph("refit", Algorithm.GLASSO, patience=200, narrow=False),
    OnGraph("refit", Algorithm.CAUTIOUS_GLASSO, patience=60, narrow=False),
)


def alone(engine: Descent) -> Chain:
    """Return the chain that runs one algorithm and no other: as it is, and then in float64."""
    return replace(engine, patience=_FOR_EVER), replace(engine, patience=_FOR_EVER, narrow=False)


def _start_in_place(init: ArrayLike, like: Tensor, labels: Labels) -> WarmStart:
    """C++ takes any batch shape, so a training loop's last result is ready as it is."""
    start = getattr(init, "_start", None)
    if start and start.dual is not None and start.dual.shape == labels.batch_shape + like.shape[1:]:
        alike = start.precision.is_cpu and start.dual.is_cpu and start.dual.dtype == like.dtype
        if alike and labels.names in (None, init.names):
            return start
    return read_start(init, like, labels)


def _iterate_of(job: native.Job, blocks: Blocks, mask: np.ndarray) -> WarmStart:
    precision, m = blocks.identity(), blocks.size
    job.write_blocks(mask, precision)
    dual = job.dual[torch.from_numpy(mask), :m, :m].to(precision.dtype)
    return WarmStart(precision, blocks.layout.pad_(dual.where(outer(blocks.scale > 0), 0)))


def native_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """Resume the sweeps from the forward pass's dual points, and then sweep for V."""
    precision = system.precision
    if system.dual.shape != precision.shape:  # The sweeps have nothing to resume.
        return dense_adjoint(system, settings)
    memory.require(
        5 * precision.nbytes, CPU, "The backward pass", "Use a smaller batch, or float32."
    )
    rtol = adjoint.gradient_rtol(settings, precision.dtype)
    accuracy = 0, rtol, rtol
    if precision.dtype == torch.float64:
        is_loose = settings.tolerance(precision.dtype) >= 1e-8
        accuracy = _NARROW_FROM if is_loose else _FOR_EVER, 1e-6, rtol
    return native.adjoint(
        system.S,
        system.alpha,
        (precision, system.dual, system.gap, system.upstream),
        penalize_diagonal=settings.penalize_diagonal,
        accuracy=accuracy,
        max_gap=adjoint.NEAR_GAP,
        max_sweeps=adjoint.MAX_STEPS,
        patience=CAUTIOUS_GLASSO.patience,
    )
