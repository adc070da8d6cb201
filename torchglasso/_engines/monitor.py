"""Tell the user how a solve is going: the progress bar and the callback."""

from collections.abc import Callable

from .._foundations.progress import progress_bar
from .._problem.settings import Progress, Settings


class Monitor:
    """Counts iterations, and remembers whether the callback has asked to stop."""

    def __init__(self, settings: Settings, name: str, snapshot: Callable[[int], Progress]) -> None:
        self.stopped = False
        self._iteration = 0
        self._callback = settings.callback
        self._snapshot = snapshot
        self._bar = progress_bar(name, None, "iterations") if settings.progress else None

    @property
    def has_callback(self) -> bool:
        return self._callback is not None

    @property
    def is_looking(self) -> bool:
        return self._callback is not None or self._bar is not None

    def iteration_done(self, estimate: float) -> None:
        self._iteration += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"gap ≈ {estimate:.1e}", refresh=False)
            self._bar.update()
        if self._callback is not None and not self.stopped:
            self.stopped = bool(self._callback(self._snapshot(self._iteration)))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
