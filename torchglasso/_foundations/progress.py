"""Progress bars. One that nobody asked for appears only in a long call that someone is watching."""

import os
import sys
import threading
import time
import warnings
from typing import Any

from typing_extensions import Self

DELAY = 3.0  # Seconds.
_local = threading.local()


class Bar:
    """Counts work. With no arguments, it never shows."""

    def __init__(
        self, title: str = "", total: int | None = None, unit: str = "", shown: bool | None = False
    ) -> None:
        self._total, self.n = total, 0
        self._title, self._unit, self._shown = title, unit, shown
        self._start = time.monotonic()
        self._tqdm: Any = None
        if shown:
            self.update(0)

    def __enter__(self) -> Self:
        self._enclosing, _local.bar = getattr(_local, "bar", None), self
        return self

    def __exit__(self, *_: object) -> None:
        _local.bar = self._enclosing
        if self._tqdm is not None:
            self._tqdm.close()

    def update(self, count: int = 1, note: str | None = None) -> None:
        """With a count of 0, show only that the work goes on."""
        self.n += count
        if self._tqdm is None:
            if self._shown is None and time.monotonic() - self._start > DELAY:
                self._shown = _is_watched()
            if self._shown:
                self._tqdm = self._open()
        else:
            if note is not None:
                self._tqdm.set_postfix_str(note, refresh=False)
            self._tqdm.update(count)

    def _open(self) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A notebook without widgets gets a bar of text.
            from tqdm.auto import tqdm

        counting = {"total": self._total, "initial": self.n, "unit": f" {self._unit}"}
        layout = None if self._unit else "{desc}: {elapsed}{postfix}"
        return tqdm(desc=self._title, miniters=0, bar_format=layout, **counting)


class _Within(Bar):
    """The bar of a call within another. It keeps that one alive, and adds to a like count."""

    def __init__(self, outer: Bar, unit: str) -> None:
        self._outer = outer
        super().__init__(unit=unit)

    def update(self, count: int = 1, note: str | None = None) -> None:
        self.n += count
        self._outer.update(count if self._unit == self._outer._unit else 0)


def progress_bar(title: str, total: int | None, unit: str, shown: bool | None) -> Bar:
    """Show a bar, or with ``shown=None`` leave that to the enclosing call, or else to the clock."""
    outer = getattr(_local, "bar", None)
    return Bar(title, total, unit, shown) if outer is None or shown else _Within(outer, unit)


def tick(note: str | None = None) -> None:
    """Keep the enclosing call's bar alive, if there is one."""
    if (bar := getattr(_local, "bar", None)) is not None:
        bar.update(0, note)


def _is_watched() -> bool:
    if os.environ.get("TORCHGLASSO_PROGRESS") == "0":
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
