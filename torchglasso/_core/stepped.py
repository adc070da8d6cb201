"""The stepped engine: a ``Solver`` on any device, stepped from Python."""

from collections.abc import Iterator

import numpy as np

from .._foundations.host import Batch, every, some, to_host
from .._foundations.progress import tick
from .._kernels.common import rules
from .blocks import Blocks
from .engine import Engine
from .in_blocks import certify_start
from .solver import Solver
from .state import State


class Stepped(Engine):
    """It certifies each block when its estimate says that it is due, and retires those done.

    If it ``is_patient``, or the solve has no fallback, it keeps the blocks on which it is slow.
    """

    def __init__(self, method: type[Solver], is_patient: bool = False) -> None:
        self.method, self.is_patient = method, is_patient
        self.name, self.copies = method.name, method.copies
        self.title = f"{method.title or method.name}, {'patiently ' * is_patient}stepped"

    def run(self, blocks: Blocks, state: State) -> Iterator[State]:
        certify_start(blocks, state)
        if some(mask := state.is_open):
            is_patient = self.is_patient or not blocks.settings.fallback
            solver = self.method(blocks.take(mask), state.point and state.point.take(mask))
            solver.shortest_step *= not is_patient
            schedule = Schedule(np.flatnonzero(mask), solver, is_patient)
            while not every(leaving := _inspect(solver, schedule, blocks, state)):
                solver, schedule = solver.take(~leaving), schedule.take(~leaving)
                estimate = schedule.estimate.max() / blocks.size
                tick(f"{state.n_iter.max():.0f} iterations, gap ≈ {estimate:.1e}")
                if blocks.is_watched:
                    yield state
                solver.step()
                state.n_iter[schedule.index] += 1
        yield state


def _inspect(solver: Solver, schedule: "Schedule", blocks: Blocks, state: State) -> np.ndarray:
    """Certify the blocks that are due, in one transfer. Return a mask of those that are done."""
    spent = state.n_iter[schedule.index] >= blocks.max_iter
    always = solver.certifies_for_free or blocks.is_watched or blocks.settings.stop != "gap"
    due = schedule.due | spent | always
    signals = solver.stuck, solver.estimate, solver.improved
    gap = np.full(len(due), np.nan)
    leaving = np.zeros_like(due)
    if not some(due):
        schedule.observe(gap, *to_host(*signals))
        return leaving
    careful = blocks.is_watched or some(spent | schedule.has_stalled)
    part = solver.take(due)
    found, seen = part.certify(careful).read(part.blocks, *signals)
    gap[due] = found.gap * blocks.size
    schedule.observe(gap, *seen)

    # A block that gives up with an indefinite precision stays for a careful certificate.
    gives_up = (spent | schedule.has_stalled)[due] & (np.isfinite(found.objective) | careful)
    leaving[due] = ~found.is_open | gives_up
    if some(kept := leaving[due] | blocks.is_watched):
        state.record(blocks, schedule.index[due][kept], found.take(kept))
    return leaving


class Schedule(Batch):
    """Decides, from a solver's cheap estimates, when to pay for a certificate and to give up."""

    def __init__(self, index: np.ndarray, solver: Solver, is_patient: bool) -> None:
        self.index = index
        self.target = solver.blocks.targets * solver.blocks.size  # The gap to reach.
        self.patience = np.inf if is_patient else solver.patience
        self.leave_together = solver.leaves_together and not is_patient
        count = len(index)
        self.estimate, self._best, self._milestone = np.full((3, count), np.inf)
        self.due, self.has_stalled = np.zeros((2, count), dtype=bool)
        self._uncertified, self._idle, self._since_milestone = np.zeros((3, count), dtype=np.int64)
        self._ratio = np.full(count, rules.FIRST_RATIO)  # Of the gap to the estimate.

    def observe(
        self, gap: np.ndarray, stuck: np.ndarray, estimate: np.ndarray, improved: np.ndarray
    ) -> None:
        """Take in an iteration. ``gap`` is NaN for the blocks that were not certified."""
        self.estimate = estimate
        record = estimate < 0.9 * self._best
        self._best[record] = estimate[record]
        self._idle = np.where(record | (improved > 0), 0, self._idle + 1)
        tenfold = estimate < 0.1 * self._milestone
        self._milestone[tenfold] = estimate[tenfold]
        self._since_milestone = np.where(tenfold, 0, self._since_milestone + 1)
        is_slow = (self._idle >= rules.MAX_IDLE) | (self._since_milestone >= self.patience)
        self.has_stalled |= is_slow | (stuck > 0)
        # The next engine has to run anyway, and takes all the blocks in little more time than one.
        self.has_stalled |= self.leave_together and some(self.has_stalled)

        known = np.isfinite(gap) & (estimate > 0) & (estimate < np.inf)
        self._ratio[known] = gap[known] / estimate[known]
        self._uncertified = np.where(np.isnan(gap), self._uncertified + 1, 0)
        near = estimate * self._ratio <= rules.LOOKAHEAD * self.target
        self.due = near | self.has_stalled | (self._uncertified >= rules.MAX_UNCERTIFIED)
