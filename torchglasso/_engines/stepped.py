"""The stepped engine: a matrix solver on any device, stepped from Python."""

from collections.abc import Iterator

import numpy as np

from .._foundations.host import to_host
from .._solvers.base import Solver
from .answers import Reading
from .base import Engine, Turn
from .watch import Watch


class Stepped(Engine):
    def __init__(self, method: type[Solver]) -> None:
        self.method = method
        self.name, self.copies = method.name, method.copies
        self.default_max_iter = method.default_max_iter

    def run(self, turn: Turn) -> Iterator[float]:
        run = _Run(self.method, turn)
        run.inspect()
        while not (run.finished or turn.monitor.stopped):
            run.step()
            yield run.inspect()


class _Run:
    """Certifies the members as they come due. Those that leave cost nothing more."""

    def __init__(self, method: type[Solver], turn: Turn) -> None:
        answers, mask, max_iter, has_fallback, monitor = turn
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
