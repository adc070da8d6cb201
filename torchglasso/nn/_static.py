"""Warm starts at fixed addresses, which a CUDA graph can read and write at every replay."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from .._core.result import Result
from .._core.warm_start import WarmStart

_MATRICES = "precision", "dual", "offset"


class StaticStarts:
    """One start for each kind of input. None is ever freed, since a graph may still be using it."""

    def __init__(self) -> None:
        self._starts: dict[Hashable, WarmStart] = {}

    def find(self, S: Tensor, alpha: Tensor) -> WarmStart | None:
        return self._starts.get(_kind(S, alpha))

    def keep(self, S: Tensor, alpha: Tensor, result: Result) -> None:
        """Copy a result into its buffers. The first call makes them, so it must not be captured."""
        start = result._start
        if start is None or start.dual is None or not isinstance(S, Tensor):
            return
        found = {name: x for name in _MATRICES if (x := getattr(start, name)) is not None}
        if (kept := self.find(S, alpha)) is None:
            with torch.inference_mode(False):  # A later call in another mode must write to them.
                buffers = {name: x.new_empty(x.shape) for name, x in found.items()}
            kept = self._starts[_kind(S, alpha)] = replace(start, **buffers)
        for name, value in found.items():
            if (buffer := getattr(kept, name)) is not None:
                buffer.copy_(value.detach())


def _kind(S: Tensor, alpha: Tensor) -> Hashable:
    return S.shape, S.dtype, S.device, alpha.shape, alpha.dtype, alpha.device
