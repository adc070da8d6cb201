"""Activation checkpointing runs a forward pass again, from within the backward pass.

The second run must change nothing, and must see the state that the first one saw.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, as_tensor

_MOST_PENDING = 64  # Calls of one layer that await their backward pass.


def is_rerun() -> bool:
    return torch._C._current_graph_task_id() != -1


def first_run(like: Tensor) -> Tensor | bool:
    """Say whether this is not a rerun, in a way that a compiled graph does not freeze."""
    return _first_run(like.detach()) if torch.compiler.is_compiling() else not is_rerun()


@torch.library.custom_op("torchglasso_traced::first_run", mutates_args=())
def _first_run(like: Tensor) -> Tensor:
    return like.new_full((), not is_rerun(), dtype=torch.bool)


@_first_run.register_fake
def _(like: Tensor) -> Tensor:
    return like.new_empty((), dtype=torch.bool)


def _may_be_rerun() -> bool:
    """A checkpoint either hooks the saved tensors, or runs inside an autograd function."""
    if torch._C._autograd._top_saved_tensors_default_hooks(True) is not None:
        return True
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


@dataclass
class _Call:
    fingerprint: Tensor
    value: Any
    recalled: bool = False


class Journal:
    """What recent calls took from a layer's state, to be found again by their input."""

    def __init__(self) -> None:
        self._calls: deque[_Call] = deque(maxlen=_MOST_PENDING)

    def record(self, argument: ArrayLike, value: object) -> None:
        self._calls = deque((call for call in self._calls if not call.recalled), _MOST_PENDING)
        if _may_be_rerun():
            self._calls.append(_Call(_fingerprint(argument), value))

    def recall(self, argument: ArrayLike) -> Any:
        """Return the value, or None. Of equal inputs, the backward pass meets the last first."""
        own = _fingerprint(argument)
        for call in sorted(self._calls, key=lambda call: not call.recalled)[::-1]:
            # A GPU may round the two runs differently.
            if call.fingerprint.shape == own.shape and torch.allclose(
                call.fingerprint, own, rtol=1e-5, atol=0, equal_nan=True
            ):
                call.recalled = True
                return call.value
        return None


def _fingerprint(argument: ArrayLike) -> Tensor:
    return torch.linalg.vector_norm(as_tensor(argument, "S").detach().float(), dim=-1)
