"""The stepped engine: a matrix solver on any device, stepped from Python."""

from collections.abc import Iterator

import numpy as np

from .._foundations import memory
from .._foundations.host import to_host
from .._kernels import reference
from .._problem.dual_point import Start
from .._solvers import bursts
from .._solvers.base import Solver
from .base import Engine, Turn
from .watch import Watch

_ROUNDS = 8  # Between two looks from the host, where each look drains the device's queue.
# Beyond this b·m³, an iteration is about 1e11 operations. A look then costs little beside it, and
# the iterations that a burst would add after convergence cost much.
_BUSY = 2**34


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
        every_iterate = self.watched or answers.stop != "gap"
        self.always_certify = method.certifies_for_free or every_iterate
        self.rounds = _ROUNDS if not every_iterate and _bursts_pay(self.solver) else 1
        self.log: bursts.Log | None = None  # Of a burst that the host has yet to see.
        # A member that a whole burst did not move needs the full line search of a plain step.
        self.blocked = False

    @property
    def finished(self) -> bool:
        return len(self.index) == 0

    def step(self) -> None:
        """Take one iteration, or queue a burst of them that ends within every member's budget."""
        if self.rounds > 1 and self.watch.hopeless.all():
            return  # They wait only for their last certificate.
        if self.rounds > 1 and not self.blocked and bursts.can_burst(self.solver):
            left = self.max_iter - self.answers.n_iter[self.index].max()
            self.log = bursts.burst(self.solver, min(self.rounds, left))
        else:
            self.solver.step()
            self.answers.n_iter[self.index] += 1

    def inspect(self) -> float:
        """Certify the members that are due, and retire those that are done, in one transfer."""
        solver, watch, answers = self.solver, self.watch, self.answers
        log, self.log = self.log, None
        queued = 0 if log is None else len(log.trial)
        ending = answers.n_iter[self.index] + queued >= self.max_iter
        due = watch.due | ending | self.always_certify
        signals = solver.stuck, *(log or (solver.estimate, solver.improved))
        gap, leaving = np.full(len(due), np.nan), np.zeros_like(due)
        if not due.any():
            self._observe(gap, *to_host(*signals))
        else:
            careful = self.watched or bool((ending | watch.hopeless).any())
            part = solver.take(due)
            certificate = part.certify(careful)
            reading, seen = answers.read(part.blocks, certificate, *signals)
            gap[due] = reading.gap
            self._observe(gap, *seen)

            # One that gives up with an indefinite precision stays for a careful certificate.
            spent = answers.n_iter[self.index] >= self.max_iter
            gives_up = (spent | watch.hopeless)[due] & (np.isfinite(reading.objective) | careful)
            leaving[due] = answers.passes(self.index[due], reading) | reading.unbounded | gives_up
            kept = leaving[due] | self.watched
            if kept.any():
                found = Start(*certificate.answer).take(kept)
                answers.record(self.index[due][kept], found, reading.take(kept))

        worst = float((watch.estimate / solver.blocks.layout.size).max())
        self.solver, self.watch = solver.take(~leaving), watch.take(~leaving)
        self.index = self.index[~leaving]
        return worst

    def _observe(
        self,
        gap: np.ndarray,
        stuck: np.ndarray,
        estimate: np.ndarray,
        improved: np.ndarray,
        trial: np.ndarray | None = None,
    ) -> None:
        """Show the watch a plain step, or each round of a burst."""
        if trial is None:
            self.watch.observe(estimate, improved, 1)
            self.blocked = False
        else:
            moved = trial >= 0
            for row in zip(estimate, improved, moved, strict=True):
                self.watch.observe(*row)
            self.answers.n_iter[self.index] += moved.sum(0)
            self.blocked = not moved.any(0).all()
        self.watch.plan(stuck, gap, self.rounds)


def _bursts_pay(solver: Solver) -> bool:
    """Say whether there are kernels for bursts, room for them, and launches worth saving."""
    S = solver.blocks.S
    if solver.kernels is reference or S.numel() * S.shape[-1] > _BUSY:
        return False
    return memory.fits((solver.copies + bursts.EXTRA_COPIES) * S.nbytes, S.device)
