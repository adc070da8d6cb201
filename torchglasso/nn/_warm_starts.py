"""Where a layer's next solve starts."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.result import Result
from .._core.warm_start import WarmStart
from .._foundations.arrays import as_tensor
from ._reruns import Journal, is_rerun

_MATRICES = "precision", "dual", "offset"


class WarmStarts:
    """A call starts from the last result, and a checkpoint's rerun from where its first run did.

    A CUDA graph needs a start at a fixed address, to read and write at every replay. There is one
    for each kind of input, and none is ever freed, since a graph may still be using it.
    """

    def __init__(self) -> None:
        self.last: Result | None = None
        self._journal = Journal()
        self._fixed: dict[Hashable, WarmStart] = {}

    def find(self, S: Tensor, alpha: Tensor, is_captured: bool) -> Result | WarmStart | None:
        if is_captured:
            return self._fixed.get(_kind(S, alpha))
        # A rerun whose first start is not known starts cold, and agrees to the tolerance.
        last = self._journal.recall() if is_rerun() else self.last
        start = last if last is not None and _fits(last, S, alpha) else None
        if not is_rerun():
            self._journal.record(start)
        return start

    def keep(self, result: Result) -> None:
        detached = {"precision": result.precision.detach(), "_linear": result._linear.detach()}
        self.last = object.__new__(Result)  # ``replace`` would slow a small step.
        vars(self.last).update(vars(result), **detached)

    def keep_in_place(self, S: Tensor, alpha: Tensor, result: Result) -> None:
        """Copy a result to its address. The first call allots that, so it must not be captured."""
        start = result._start
        if start is None or start.dual is None or not isinstance(S, Tensor):
            return
        found = {name: x for name in _MATRICES if (x := getattr(start, name)) is not None}
        if (kept := self._fixed.get(_kind(S, alpha))) is None:
            with torch.inference_mode(False):  # A later call in another mode must write to them.
                buffers = {name: x.new_empty(x.shape) for name, x in found.items()}
            kept = self._fixed[_kind(S, alpha)] = replace(start, **buffers)
        for name, value in found.items():
            if (buffer := getattr(kept, name)) is not None:
                buffer.copy_(value.detach())


def as_saved(result: Result) -> dict[str, Any]:
    """Return a result as plain values, with all that the next solve would take from it."""
    start, fields = result._warm_start(), (*Result._TENSORS, "solver")
    dual = start.dense_dual()
    known = None if dual is None else (dual, start.stalled_method, None)
    saved = {name: getattr(result, name) for name in fields} | {"_duals": known}
    return saved if start.offset is None else saved | {"_offset": start.offset}


def restored(saved: dict[str, Any] | None) -> Result | None:
    if saved is None:
        return None
    fields, start = dict(saved), WarmStart(saved["precision"])
    start.offset = fields.pop("_offset", None)
    if known := fields.pop("_duals"):
        dual, method, stalled = known  # Up to 0.3, the last said on which problems.
        start.stalled_method = method if stalled is None or stalled.any() else None
        start.dual = dual.view(start.precision.shape)
    return Result(names=None, _start=start, **fields)


def _kind(S: Tensor, alpha: Tensor) -> Hashable:
    return S.shape, S.dtype, S.device, alpha.shape, alpha.dtype, alpha.device


def _fits(last: Result, S: Tensor, alpha: Tensor) -> bool:
    try:
        return last.precision.shape == torch.broadcast_shapes(as_tensor(S, "S").shape, alpha.shape)
    except RuntimeError:
        return False  # The solver explains the mismatch.
