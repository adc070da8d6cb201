"""The stepped engine: a ``Solver`` on any device, stepped from Python."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from .._foundations.host import Batch, every, some, to_host
from .._kernels.common import rules
from .answers import Answers
from .engine import Engine
from .model import Tensors
from .solver import Solver

_ROUNDS = 8  # The iterations that are queued between two waits for the device, if a solver can.

# Queues rounds of iterations. For each round it returns the estimates, whether the blocks
# improved, and which step length each accepted, or −1. It returns None if it cannot run now.
Burst: TypeAlias = Callable[[Any, int], Sequence[Tensor] | None]


class Stepped(Engine):
    """It certifies each block when its estimate says that it is due, and retires those done."""

    def __init__(self, method: type[Solver], burst: Burst | None = None) -> None:
        self.method, self.burst, self.name = method, burst, method.name
        self.copies, self.default_max_iter = method.copies, method.default_max_iter

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        solver = self.method(answers.blocks.take(mask), answers.start(mask), answers.tol)
        schedule = Schedule(answers, mask, solver, is_last)
        solver.shortest_step *= not is_last
        every_iterate = answers.settings.callback is not None or answers.settings.stop != "gap"
        always = solver.certifies_for_free or every_iterate
        burst, log = None if every_iterate else self.burst, None
        for iteration in itertools.count():
            leaving = _inspect(solver, schedule, answers, log, always)
            worst = float((schedule.estimate / solver.blocks.layout.size).max())
            done = every(leaving)
            if some(leaving) and not done:
                solver, schedule = solver.take(~leaving), schedule.take(~leaving)
            if iteration:
                yield worst
            if done:
                return
            if log is not None and every(schedule.hopeless):
                log = None  # They wait only for their last certificate.
                continue
            rounds = min(_ROUNDS, answers.max_iter - answers.n_iter[schedule.index].max())
            # A first step may well show that the method is to be left, so no more are queued yet.
            plain = some(schedule.blocked) or (iteration == 0 and solver.shortest_step > 0)
            log = burst(solver, rounds) if burst and not plain else None
            if log is None:
                solver.step()
                answers.n_iter[schedule.index] += 1


def _inspect(
    solver: Solver, schedule: "Schedule", answers: Answers, log: Tensors | None, always: bool
) -> np.ndarray:
    """Certify the blocks that are due, in one transfer. Return a mask of those that are done."""
    index, watched = schedule.index, answers.settings.callback is not None
    ending = answers.n_iter[index] + (len(log[0]) if log else 0) >= answers.max_iter
    due = schedule.due | ending | always
    signals = solver.stuck, *(log or (solver.estimate, solver.improved))
    gap, leaving = np.full(len(due), np.nan), np.zeros_like(due)
    if not some(due):
        answers.n_iter[index] += schedule.observe(gap, *to_host(*signals))
        return leaving
    careful, part = watched or some(ending | schedule.hopeless), solver.take(due)
    found, seen = part.certify(careful).read(part.blocks, *signals)
    gap[due] = found.gap
    answers.n_iter[index] += schedule.observe(gap, *seen)

    # A block that gives up with an indefinite precision stays for a careful certificate.
    spent = answers.n_iter[index] >= answers.max_iter
    gives_up = (spent | schedule.hopeless)[due] & (np.isfinite(found.objective) | careful)
    leaving[due] = answers.passes(index[due], found) | found.unbounded | gives_up
    if some(kept := leaving[due] | watched):
        answers.record(index[due][kept], found.take(kept))
    return leaving


class Schedule(Batch):
    """Decides, from a solver's cheap estimates, when to pay for a certificate and to give up."""

    def __init__(self, answers: Answers, mask: np.ndarray, solver: Solver, is_last: bool) -> None:
        self.index = np.flatnonzero(mask)
        self.target = answers.tol * answers.blocks.layout.size[mask]  # The gap to reach.
        self.patience = None if is_last else solver.patience
        self.leave_together = solver.leaves_together and not is_last
        count = len(self.index)
        self.estimate, self._best, self._milestone = np.full((3, count), np.inf)
        # A block that a whole burst did not move is blocked, and needs a plain step's line search.
        self.due, self.hopeless, self.blocked = np.zeros((3, count), dtype=bool)
        self._uncertified, self._idle, self._since_milestone = np.zeros((3, count), dtype=np.int64)
        self._ratio = np.full(count, rules.FIRST_RATIO)  # Of the gap to the estimate.

    def observe(self, gap: np.ndarray, stuck: np.ndarray, *seen: np.ndarray) -> np.ndarray | int:
        """Take in a plain step or a burst. ``gap`` is NaN for the blocks not just certified.

        Return the iterations that each block made, if it was a burst.
        """
        moved, rounds = 0, 1
        if len(seen) == 2:
            self._observe_round(*seen, 1)
            self.blocked[:] = False
        else:
            for estimate, improved, trial in zip(*seen, strict=True):
                self._observe_round(estimate, improved, trial >= 0)
            moved, rounds = (seen[2] >= 0).sum(0), _ROUNDS
            self.blocked = np.asarray(moved == 0)
        known = np.isfinite(gap) & (self.estimate > 0) & (self.estimate < np.inf)
        self._ratio[known] = gap[known] / self.estimate[known]
        self._uncertified *= np.isnan(gap)
        self.hopeless |= stuck > 0
        # The next engine has to run anyway, and takes all the blocks in little more time than one.
        self.hopeless |= self.leave_together and some(self.hopeless)
        near = self.estimate * self._ratio <= rules.LOOKAHEAD * rounds * self.target
        self.due = near | self.hopeless | (self._uncertified >= rules.MAX_UNCERTIFIED)
        return moved

    def _observe_round(self, estimate: np.ndarray, improved: np.ndarray, moved: Any) -> None:
        self.estimate = estimate
        self._uncertified += moved
        record = estimate < 0.9 * self._best
        self._best[record] = estimate[record]
        self._idle = np.where(record | (improved > 0), 0, self._idle + moved)
        self.hopeless |= self._idle >= rules.MAX_IDLE
        if self.patience is not None:
            tenfold = estimate < 0.1 * self._milestone
            self._milestone[tenfold] = estimate[tenfold]
            self._since_milestone = np.where(tenfold, 0, self._since_milestone + moved)
            self.hopeless |= self._since_milestone >= self.patience
