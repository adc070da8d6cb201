"""Decide, from a solver's cheap estimates, when to pay for a certificate and when to give up."""

import numpy as np

from .._foundations.host import Batch
from .._kernels import rules


class Watch(Batch):
    """Follows the members of one run, on the host."""

    def __init__(self, target: np.ndarray, patience: int | None) -> None:
        count = len(target)
        self.target = target  # The gap to reach.
        self.patience = patience  # None if there is no other solver to go to.
        self.estimate = np.full(count, np.inf)
        self.due = np.zeros(count, dtype=bool)
        self.hopeless = np.zeros(count, dtype=bool)
        self._ratio = np.full(count, rules.FIRST_RATIO)
        self._uncertified = np.zeros(count, dtype=np.int64)
        self._best = np.full(count, np.inf)
        self._idle = np.zeros(count, dtype=np.int64)
        self._milestone = np.full(count, np.inf)
        self._since_milestone = np.zeros(count, dtype=np.int64)

    def observe(self, estimate: np.ndarray, improved: np.ndarray, moved: np.ndarray | int) -> None:
        """Take in one round, which was an iteration for the members that moved."""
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

    def plan(self, stuck: np.ndarray, gap: np.ndarray, rounds: int) -> None:
        """Choose whom to certify so many rounds on. ``gap`` is NaN for those not just certified."""
        known = np.isfinite(gap) & (self.estimate > 0) & (self.estimate < np.inf)
        self._ratio[known] = gap[known] / self.estimate[known]
        self._uncertified *= np.isnan(gap)
        self.hopeless |= stuck > 0
        near = self.estimate * self._ratio <= rules.LOOKAHEAD * rounds * self.target
        self.due = near | self.hopeless | (self._uncertified >= rules.MAX_UNCERTIFIED)
