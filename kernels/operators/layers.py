"""The layers' C++ operators. Their Triton forms, in ``layers``, take the same arguments."""

import functools
from types import SimpleNamespace

import torch

from . import build

_NAMES = "is_valid", "track", "moments", "regularise", "density"


@functools.cache
def operators() -> SimpleNamespace:
    """Return each operator's one overload, which is quicker to call than its packet."""
    build.load("layers")
    names = *_NAMES, *(f"{name}_backward" for name in _NAMES[2:])
    return SimpleNamespace(**{x: getattr(torch.ops.torchglasso_layers, x).default for x in names})
