"""Keep a solve in a forked process from waiting for threads that the fork did not copy.

OpenMP remembers a team for each thread that has run a parallel loop. A child inherits the record of
the thread that forked, but not the team, so that thread's next parallel loop never ends.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_forked_thread: int | None = None  # In a forked child, the thread that came from the parent.


def _note_fork() -> None:
    global _forked_thread
    _forked_thread = threading.get_ident()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def fork_safe(function: Callable[P, T]) -> Callable[P, T]:
    """In a forked child, run a function on one thread, and then restore torch's setting."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _forked_thread is None or torch.compiler.is_compiling():
            return function(*args, **kwargs)
        threads = torch.get_num_threads()
        if threads == 1 or threading.get_ident() != _forked_thread:
            return function(*args, **kwargs)
        torch.set_num_threads(1)
        try:
            return function(*args, **kwargs)
        finally:
            torch.set_num_threads(threads)

    return call
