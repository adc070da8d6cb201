"""What the library's autograd functions share."""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Hide a function from ``torch.compile``, without the seconds that importing that takes."""
    disabled: list[Callable[P, T]] = []

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not disabled and "torch._dynamo" in sys.modules:
            disabled.append(torch.compiler.disable(function))
        return (disabled[0] if disabled else function)(*args, **kwargs)

    # An autograd function inspects its forward at every call, which costs as much as a small solve.
    call.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return call


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


@contextlib.contextmanager
def nested_tangents(ctx: Any) -> Iterator[list[Tensor]]:
    """Give a ``jvp`` its saved tensors, and let an outer forward mode differentiate it.

    torch runs ``jvp`` with forward mode off, so that ``jacfwd`` of ``jacfwd`` would be silently
    wrong. With it on, the tangents of this level must be kept out.
    """
    saved = [forward_ad.unpack_dual(x).primal for x in ctx.saved_tensors]
    with forward_ad._set_fwd_grad_enabled(True):
        yield saved
