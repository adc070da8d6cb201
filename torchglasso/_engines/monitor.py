"""Tell the user how a solve is going: the progress bar and the callback."""

from collections.abc import Callable

from .._foundations.progress import Bar
from .._problem.settings import Progress, Settings


class Monitor:
    """Counts iterations, and remembers whether the callback has asked to stop."""

    def __init__(
        self, settings: Settings, bar: Bar, snapshot: Callable[[int], Progress] | None = None
    ) -> None:
        self.stopped = False
        self._iteration = 0
        self._callback = settings.callback
        self._snapshot = snapshot
        self._bar, self._counts = bar, bool(settings.progress)

    @property
    def has_callback(self) -> bool:
        return self._callback is not None

    @property
    def is_looking(self) -> bool:
        return self._callback is not None or self._counts

    def still_working(self, sweeps: int) -> None:
        self._bar.update(0, f"{sweeps} sweeps")

    def iteration_done(self, estimate: float) -> None:
        self._iteration += 1
        self._bar.update(1, f"gap ≈ {estimate:.1e}")
        if self._callback is not None and self._snapshot is not None and not self.stopped:
            self.stopped = bool(self._callback(self._snapshot(self._iteration)))
