"""What evaluation mode works out from a layer's state, kept for as long as that stays the same.

Anything may write to a buffer unseen, as averaging through ``.data`` and CUDA graphs do. So the
values themselves are compared, and nothing is kept where that would have to wait and may not.
Every solve starts cold, so that its answer depends on nothing but the state.
"""

import ctypes
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.nn import Module

from .._foundations.arrays import can_read_values
from .._foundations.tracing import constant_when_traced, is_exporting, is_recorded
from .._kernels.common.dispatch import takes_cpu_route
from ._fused import is_ordinary

T = TypeVar("T")

# By id, since torch 2.10 passes no other object out of a strict export.
_noted: "WeakValueDictionary[int, Memo]" = WeakValueDictionary()


class Memo:
    """Its layer's ``_state()`` gives the settings and the tensors that the scores follow."""

    def __init__(self) -> None:
        self._last: tuple[list[Any], list[Any], dict[Hashable, Any]] | None = None
        self._twin: Any = None
        self._belongs_to_a_twin = False

    def keeps(self, owner: Any) -> bool:
        """Say whether ``get`` will keep what it makes, which then has no gradient."""
        if torch.compiler.is_dynamo_compiling():
            return False
        if self._belongs_to_a_twin or is_recorded():
            return True
        buffers = owner._buffers
        is_free = owner._modules["layer"].waits or takes_cpu_route(buffers["format_version"].device)
        return is_free and can_read_values()

    def get(self, owner: Any, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return ``make(owner, *arguments)``."""
        if not self.keeps(owner):
            with torch.no_grad():
                return make(owner, *arguments)
        if is_recorded() and not self._belongs_to_a_twin:
            return _for_export(id(self), make, *arguments)
        kept, key = self._kept_for(owner), (make, *arguments)
        if key not in kept:
            with torch.inference_mode(False), torch.no_grad():  # Any later mode can then use it.
                kept[key] = make(owner, *arguments)
        return kept[key]

    def tensor(self, owner: Any, make: Callable[[Any], Tensor]) -> Tensor:
        """Return the same. A strict export can take a tensor as a constant, but not a module."""
        return _for_export(id(self), make) if is_strict_export() else self.get(owner, make)

    def note(self, owner: Module) -> None:
        """Remember a layer's real tensors, since an export is about to put fake ones in place.

        An exporter first lists the modules, and that is when a layer calls this.
        """
        if not torch.compiler.is_dynamo_compiling() and type(owner.format_version) is Tensor:
            self._twin = _twin_of(owner)
            _noted[id(self)] = self

    def _kept_for(self, owner: Any) -> dict[Hashable, Any]:
        settings, tensors = owner._state()
        if (last := self._last) is not None and _are_same(settings, tensors, *last[:2]):
            return last[2]
        self._last = None  # The last answers go before the next are made.
        copied = [dict(x) if isinstance(x, dict) else x for x in settings]
        self._last = last = copied, [_Copy(tensor) for tensor in tensors], {}
        return last[2]


class _Copy:
    """A tensor's values. Comparing bytes is several times quicker than ``torch.equal``."""

    def __init__(self, tensor: Tensor) -> None:
        self.kind = tensor.dtype, tensor.shape, tensor.device
        is_plain = is_ordinary(tensor) and takes_cpu_route(tensor.device)
        self.values = (
            bytearray(_bytes(tensor.contiguous())) if is_plain else tensor.detach().clone()
        )

    def differs(self, tensor: Tensor) -> bool | Tensor:
        if (tensor.dtype, tensor.shape, tensor.device) != self.kind:
            return True
        if isinstance(self.values, Tensor):
            return (self.values != tensor).any()
        return not is_ordinary(tensor) or self.values != _bytes(tensor.contiguous())


def _bytes(tensor: Tensor) -> Any:
    view: Any = (ctypes.c_char * tensor.nbytes).from_address(tensor.data_ptr())
    view.owner = tensor
    return view


def _are_same(
    settings: list[Any], tensors: list[Tensor], before: list[Any], copies: list[_Copy]
) -> bool:
    if len(tensors) != len(copies) or settings != before:
        return False
    pending = []  # A device is waited for only once.
    for tensor, copy in zip(tensors, copies, strict=True):
        if (differs := copy.differs(tensor)) is True:
            return False
        if differs is not False:
            pending.append(differs)
    return not (pending and torch.stack(pending).any())


def is_strict_export() -> bool:
    return torch.compiler.is_dynamo_compiling() and is_exporting()


def _twin_of(module: Any) -> Any:
    """Return a module that has the same tensors, and keeps them."""
    twin = object.__new__(type(module))
    vars(twin).update(
        vars(module), _buffers=dict(module._buffers), _parameters=dict(module._parameters)
    )
    vars(twin)["_modules"] = {name: _twin_of(child) for name, child in module._modules.items()}
    if "_memo" in vars(module):
        vars(twin)["_memo"] = Memo()
        twin._memo._belongs_to_a_twin = True
    return twin


@constant_when_traced
def _for_export(memo_id: int, make: Callable[..., T], *arguments: Hashable) -> T:
    """Solve outside the graph, which gets the answer as constants. A new thread is not traced."""
    twin = _noted[memo_id]._twin
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(twin._memo.get, twin, make, *arguments).result()
