"""Activation checkpointing runs a forward pass again, from within the backward pass.

The second run must change nothing, and must see the state that the first one saw. Autograd numbers
its nodes as it makes them, so the number of the node that asks for a rerun says which calls it
repeats. A reentrant checkpoint's node is made just before its calls. Any other checkpoint hooks the
tensors that are saved within it, and the last node that needs one asks.

torch has no public way to learn any of this. If one of its private functions is missing, no call is
recorded, and a rerun finds nothing.
"""

import contextlib
import threading
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_MOST_PENDING = 64  # Calls of one layer that await their backward pass.


def is_rerun() -> bool:
    try:
        return torch._C._current_graph_task_id() != -1
    except AttributeError:
        return getattr(torch._C, "_current_autograd_node", lambda: None)() is not None


def first_run(like: Tensor) -> Tensor | bool:
    """Say whether this is not a rerun, in a way that a compiled graph does not freeze."""
    return _first_run(like.detach()) if torch.compiler.is_compiling() else not is_rerun()


@torch.library.custom_op("torchglasso_traced::first_run", mutates_args=())
def _first_run(like: Tensor) -> Tensor:
    return like.new_full((), not is_rerun(), dtype=torch.bool)


@_first_run.register_fake
def _(like: Tensor) -> Tensor:
    return like.new_empty((), dtype=torch.bool)


def _is_inside_function() -> bool:
    """An autograd function, such as a reentrant checkpoint, runs with forward mode off."""
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def _current_hook() -> Callable[..., Any] | None:
    """Return what will unpack a tensor that is saved now. Each checkpoint has its own."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
    return None if hooks is None else hooks[1]


@dataclass
class _Call:
    value: Any  # It is dropped once it has been recalled and the layer has moved on.
    position: int  # The number that autograd's next node would have had.
    thread: int  # Each thread numbers its own nodes.
    hook: weakref.ref[Any] | None  # A reentrant checkpoint has none.
    index: int  # Among the calls under that hook.
    recalled: bool = False

    @property
    def has_graph(self) -> bool:
        return self.hook is None or self.hook() is not None


class Journal:
    """What a layer's recent calls took from its state, for their reruns to take again."""

    def __init__(self) -> None:
        self._calls: deque[_Call] = deque()
        self._forgotten = -1  # The position of the last call that there was no room for.
        self._request: tuple[int, int] | None = None  # The backward pass and node being served.
        self._hook: weakref.ref[Any] | None = None  # That of the request's first call.
        self._served = 0  # The calls of that request so far.
        self._is_nested = False

    def record(self, value: object) -> None:
        self._is_nested = False
        for call in list(self._calls):
            if call.recalled or not call.has_graph:
                call.value = None
        with contextlib.suppress(AttributeError, TypeError):
            if _is_inside_function():
                self._append(value, None)
            elif (hook := _current_hook()) is not None:
                self._append(value, weakref.ref(hook))

    def recall(self) -> Any:
        """Return what this call's first run recorded, or None if that is not certain."""
        try:
            call = self._first_run_of_this_call()
        except (AttributeError, TypeError):
            return None
        if call is None:
            return None
        call.recalled = True
        return call.value

    def _append(self, value: object, hook: weakref.ref[Any] | None) -> None:
        position = torch._C._autograd._get_sequence_nr()
        index = next((x.index + 1 for x in list(self._calls)[::-1] if x.hook == hook), 0)
        self._calls.append(_Call(value, position, threading.get_ident(), hook, index))
        if len(self._calls) > _MOST_PENDING:
            self._forgotten = self._calls.popleft().position

    def _first_run_of_this_call(self) -> _Call | None:
        node = torch._C._current_autograd_node()._sequence_nr()
        index = self._count_call(node)
        calls = [call for call in self._calls if call.has_graph]
        hooked = [call for call in calls if call.hook is not None]
        pending = [call for call in calls if call.value is not None]
        self._is_nested |= _is_inside_function() or (self._hook is not None and not hooked)
        if self._is_nested or len({call.thread for call in pending}) > 1:
            return pending[0] if len(pending) == 1 else None  # The numbers cannot be trusted.
        if self._hook is None:
            later = [call for call in calls if call.hook is None and call.position > node]
            return later[index] if index < len(later) and node >= self._forgotten else None
        # A node that was made before all its checkpoint's calls needs none of their values.
        earlier = [call for call in hooked if call.position <= node]
        if not earlier and node < self._calls[0].position and self._forgotten >= 0:
            return None
        hook = (earlier[-1] if earlier else hooked[0]).hook
        return next((x for x in hooked if x.hook == hook and x.index == index), None)

    def _count_call(self, node: int) -> int:
        """Return how many calls of this rerun came before this one."""
        request = torch._C._current_graph_task_id(), node
        hook = None if (own := _current_hook()) is None else weakref.ref(own)
        if request != self._request:
            self._request = request
            self._hook = hook
            self._served = 0
        self._is_nested |= hook != self._hook
        self._served += 1
        return self._served - 1
