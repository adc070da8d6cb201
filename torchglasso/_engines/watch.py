"""Decide, from a solver's cheap estimates, when to pay for a certificate and when to give up."""

import numpy as np

from .._foundations.host import Batch

# An estimate describes the iterate before the one that would be certified, so aim a little early.
_LOOKAHEAD = 2.0
# The first certificate comes well before the target, to learn the ratio of gap to estimate.
_FIRST_RATIO = 0.03
_MAX_UNCERTIFIED = 50
# This many iterations with no gain of any kind mean that rounding has the last word.
_MAX_IDLE = 40


class Watch(Batch):
    """Follows the members of one run, on the host."""

    def __init__(self, target: np.ndarray, patience: int | None) -> None:
        count = len(target)
        self.target = target  # The gap to reach.
        self.patience = patience  # None if there is no other solver to go to.
        self.estimate = np.full(count, np.inf)
        self.due = np.zeros(count, dtype=bool)
        self.hopeless = np.zeros(count, dtype=bool)
        self._ratio = np.full(count, _FIRST_RATIO)
        self._uncertified = np.zeros(count, dtype=np.int64)
        self._best = np.full(count, np.inf)
        self._idle = np.zeros(count, dtype=np.int64)
        self._milestone = np.full(count, np.inf)
        self._since_milestone = np.zeros(count, dtype=np.int64)

    def observe(self, *signals: np.ndarray, gap: np.ndarray) -> None:
        """Take in one iteration. ``gap`` is NaN for the members that were not certified."""
        estimate, improved, stuck = signals
        self.estimate = estimate
        known = np.isfinite(gap) & (estimate > 0)
        self._ratio[known] = gap[known] / estimate[known]
        self._uncertified = np.where(np.isnan(gap), self._uncertified + 1, 0)

        record = estimate < 0.9 * self._best
        self._best[record] = estimate[record]
        self._idle = np.where(record | (improved > 0), 0, self._idle + 1)
        self.hopeless |= (stuck > 0) | (self._idle >= _MAX_IDLE)

        if self.patience is not None:
            tenfold = estimate < 0.1 * self._milestone
            self._milestone[tenfold] = estimate[tenfold]
            self._since_milestone = np.where(tenfold, 0, self._since_milestone + 1)
            self.hopeless |= self._since_milestone >= self.patience

        near = estimate * self._ratio <= _LOOKAHEAD * self.target
        self.due = near | self.hopeless | (self._uncertified >= _MAX_UNCERTIFIED)
