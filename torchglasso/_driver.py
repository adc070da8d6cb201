"""The one loop: it spends the budget, certifies, retires members and changes solver."""

from collections.abc import Iterator, Sequence

import numpy as np

from ._answers import Answers, Reading
from ._dual_point import Start, certify_start
from ._host import to_host
from ._monitor import Monitor
from ._solvers.base import Solver
from ._watch import Watch

Chain = Sequence[type[Solver]]


def drive(groups: list[Answers], chain: Chain, max_iter: int, monitor: Monitor) -> None:
    """Solve every group. They advance in step, so that the monitor sees whole problems."""
    runs = [_run_chain(answers, chain, max_iter, monitor) for answers in groups]
    while runs:
        estimates = [next(run, None) for run in runs]
        runs = [run for run, estimate in zip(runs, estimates, strict=True) if estimate is not None]
        if runs:
            monitor.iteration_done(max(estimate for estimate in estimates if estimate is not None))


def _run_chain(answers: Answers, chain: Chain, max_iter: int, monitor: Monitor) -> Iterator[float]:
    """Give each solver the blocks that the last could not finish. Yield the estimated gap."""
    for method in chain:
        mask = answers.open
        if method is not chain[0]:
            mask &= (answers.n_iter < max_iter) & (not monitor.stopped)
        if not mask.any():
            break
        run = _Run(answers, mask, method, method is not chain[-1], max_iter, monitor)
        run.inspect()
        while not (run.finished or monitor.stopped):
            run.step()
            yield run.inspect()
        del run

    # Far from the optimum a solver's own bound may be inf, where log-determinants still give one.
    mask = np.isinf(answers.gap) & ~answers.unbounded
    if mask.any():
        blocks, start = answers.blocks.take(mask), Start(answers.precision, answers.dual).take(mask)
        answers.submit(mask, blocks, certify_start(blocks, start, answers.tol))


class _Run:
    """One solver at work on some blocks of a group. Those that leave cost nothing more."""

    def __init__(
        self,
        answers: Answers,
        mask: np.ndarray,
        method: type[Solver],
        has_fallback: bool,
        max_iter: int,
        monitor: Monitor,
    ) -> None:
        self.answers = answers
        self.max_iter = max_iter
        self.index = np.flatnonzero(mask)
        self.solver = method(answers.blocks.take(mask), answers.start(mask), answers.tol)
        self.watch = Watch(
            answers.tol * answers.blocks.layout.size[mask],
            method.patience if has_fallback else None,
        )
        self.watched = monitor.has_callback
        self.always_certify = method.certifies_for_free or self.watched or answers.stop != "gap"
        answers.solvers.add(method.name)

    @property
    def finished(self) -> bool:
        return len(self.index) == 0

    def step(self) -> None:
        self.solver.step()
        self.answers.n_iter[self.index] += 1

    def inspect(self) -> float:
        """Certify the members that are due, and retire those that are done, in one transfer."""
        solver, watch, answers = self.solver, self.watch, self.answers
        spent = answers.n_iter[self.index] >= self.max_iter
        due = watch.due | spent | self.always_certify
        signals = solver.estimate, solver.improved, solver.stuck
        gap, leaving = np.full(len(due), np.nan), np.zeros_like(due)
        if not due.any():
            watch.observe(*to_host(*signals), gap=gap)
        else:
            careful = self.watched or bool((spent | watch.hopeless).any())
            part = solver.take(due)
            certificate = part.certify(careful)
            numbers = to_host(*signals, *answers.measure(part.blocks, certificate))
            reading = Reading(*numbers[len(signals) :])
            gap[due] = reading.gap
            watch.observe(*numbers[: len(signals)], gap=gap)

            # One that gives up with an indefinite precision stays for a careful certificate.
            gives_up = (spent | watch.hopeless)[due] & (np.isfinite(reading.objective) | careful)
            leaving[due] = answers.passes(self.index[due], reading) | reading.unbounded | gives_up
            kept = leaving[due] | self.watched
            if kept.any():
                answers.record(self.index[due][kept], certificate.take(kept), reading.take(kept))

        worst = float((watch.estimate / solver.blocks.layout.size).max())
        self.solver, self.watch = solver.take(~leaving), watch.take(~leaving)
        self.index = self.index[~leaving]
        return worst
