"""The stepped engine: a ``Solver`` on any device, stepped from Python."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from .._foundations.host import Batch, every, some, to_host
from .._foundations.progress import tick
from .._kernels.common import rules
from .blocks import Blocks
from .engine import Engine
from .in_blocks import certify_start
from .model import Tensors
from .solver import Solver
from .state import State

_ROUNDS = 8  # The iterations that are queued between two waits for the device, if a solver can.

# Queues rounds of iterations. For each round it returns the estimates, whether the blocks
# improved, and which step length each accepted, or −1. It returns None if it cannot run now.
Burst: TypeAlias = Callable[[Any, int], Sequence[Tensor] | None]


class Stepped(Engine):
    """It certifies each block when its estimate says that it is due, and retires those done.

    If it ``is_patient``, or the solve has no fallback, it keeps the blocks on which it is slow.
    """

    def __init__(
        self, method: type[Solver], burst: Burst | None = None, is_patient: bool = False
    ) -> None:
        self.method, self.burst, self.is_patient = method, burst, is_patient
        self.name, self.copies = method.name, method.copies
        self.title = f"{method.title or method.name}, {'patiently ' * is_patient}stepped"

    def run(self, blocks: Blocks, state: State) -> Iterator[State]:
        certify_start(blocks, state)
        if some(mask := state.is_open):
            for estimate in self._iterate(blocks, state, mask):
                tick(f"{state.n_iter.max():.0f} iterations, gap ≈ {estimate:.1e}")
                if blocks.is_watched:
                    yield state
        yield state

    def _iterate(self, blocks: Blocks, state: State, mask: np.ndarray) -> Iterator[float]:
        """Yield the worst estimate of a gap per variable, after each step or burst."""
        is_patient = self.is_patient or not blocks.settings.fallback
        solver = self.method(blocks.take(mask), state.point and state.point.take(mask))
        solver.shortest_step *= not is_patient
        schedule = Schedule(np.flatnonzero(mask), solver, is_patient)
        every_iterate = blocks.is_watched or blocks.settings.stop != "gap"
        always = solver.certifies_for_free or every_iterate
        burst = None if every_iterate else self.burst
        log = None
        for iteration in itertools.count():
            leaving = _inspect(solver, schedule, blocks, state, log, always)
            if every(leaving):
                return
            if some(leaving):
                solver, schedule = solver.take(~leaving), schedule.take(~leaving)
            if iteration:
                yield float(schedule.estimate.max()) / blocks.size
            if log is not None and every(schedule.has_stalled):
                log = None  # They wait only for their last certificate.
                continue
            rounds = int(min(_ROUNDS, blocks.max_iter - state.n_iter[schedule.index].max()))
            # A first step may well show that the method is to be left, so no more are queued yet.
            plain = some(schedule.blocked) or (iteration == 0 and solver.shortest_step > 0)
            log = burst(solver, rounds) if burst and not plain else None
            if log is None:
                solver.step()
                state.n_iter[schedule.index] += 1


def _inspect(
    solver: Solver,
    schedule: "Schedule",
    blocks: Blocks,
    state: State,
    log: Tensors | None,
    always: bool,
) -> np.ndarray:
    """Certify the blocks that are due, in one transfer. Return a mask of those that are done."""
    index = schedule.index
    ending = state.n_iter[index] + (len(log[0]) if log else 0) >= blocks.max_iter
    due = schedule.due | ending | always
    signals = solver.stuck, *(log or (solver.estimate, solver.improved))
    gap = np.full(len(due), np.nan)
    leaving = np.zeros_like(due)
    if not some(due):
        state.n_iter[index] += schedule.observe(gap, *to_host(*signals))
        return leaving
    careful = blocks.is_watched or some(ending | schedule.has_stalled)
    part = solver.take(due)
    found, seen = part.certify(careful).read(part.blocks, *signals)
    gap[due] = found.gap * blocks.size
    state.n_iter[index] += schedule.observe(gap, *seen)

    # A block that gives up with an indefinite precision stays for a careful certificate.
    spent = state.n_iter[index] >= blocks.max_iter
    gives_up = (spent | schedule.has_stalled)[due] & (np.isfinite(found.objective) | careful)
    leaving[due] = ~found.is_open | gives_up
    if some(kept := leaving[due] | blocks.is_watched):
        state.record(blocks, index[due][kept], found.take(kept))
    return leaving


class Schedule(Batch):
    """Decides, from a solver's cheap estimates, when to pay for a certificate and to give up."""

    def __init__(self, index: np.ndarray, solver: Solver, is_patient: bool) -> None:
        self.index = index
        self.target = solver.blocks.targets * solver.blocks.size  # The gap to reach.
        self.patience = None if is_patient else solver.patience
        self.leave_together = solver.leaves_together and not is_patient
        count = len(index)
        self.estimate, self._best, self._milestone = np.full((3, count), np.inf)
        # A block that a whole burst did not move is blocked, and needs a plain step's line search.
        self.due, self.has_stalled, self.blocked = np.zeros((3, count), dtype=bool)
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
        self.has_stalled |= stuck > 0
        # The next engine has to run anyway, and takes all the blocks in little more time than one.
        self.has_stalled |= self.leave_together and some(self.has_stalled)
        near = self.estimate * self._ratio <= rules.LOOKAHEAD * rounds * self.target
        self.due = near | self.has_stalled | (self._uncertified >= rules.MAX_UNCERTIFIED)
        return moved

    def _observe_round(self, estimate: np.ndarray, improved: np.ndarray, moved: Any) -> None:
        self.estimate = estimate
        self._uncertified += moved
        record = estimate < 0.9 * self._best
        self._best[record] = estimate[record]
        self._idle = np.where(record | (improved > 0), 0, self._idle + moved)
        self.has_stalled |= self._idle >= rules.MAX_IDLE
        if self.patience is not None:
            tenfold = estimate < 0.1 * self._milestone
            self._milestone[tenfold] = estimate[tenfold]
            self._since_milestone = np.where(tenfold, 0, self._since_milestone + moved)
            self.has_stalled |= self._since_milestone >= self.patience
