"""What every layer's buffers need: a format, and a type that is wide enough.

Buffers follow a cast, but never below float32, in which a covariance is still definite. The format
is a buffer, since copying a state dict can lose its metadata. A migration goes by the keys and
shapes that it finds, since weight averaging does arithmetic on that buffer too.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._foundations.stored import check_format

FORMAT = 4


def add_format(module: Module, device: torch.device) -> None:
    module.register_buffer("format_version", torch.tensor(FORMAT, device=device))


@contextlib.contextmanager
def casting(module: Module, reset: Callable[[], None]) -> Iterator[None]:
    """Go around a module's ``_apply``. ``reset`` gives its own buffers their first values."""
    before = dict(module.named_buffers(recurse=False))
    yield
    after = dict(module.named_buffers(recurse=False))
    for name, old in before.items():
        if _is_half(after[name]):
            module._buffers[name] = old.float().to(after[name].device)
    if before["format_version"].is_meta and not after["format_version"].is_meta:
        reset()  # to_empty leaves garbage, which could pass for statistics.


@contextlib.contextmanager
def loading(module: Module, state_dict: Any, prefix: str) -> Iterator[None]:
    """Go around a module's ``_load_from_state_dict``."""
    key = prefix + "format_version"
    if key in state_dict and not state_dict[key].is_meta:
        check_format(int(state_dict[key]), FORMAT, "state dict")
        state_dict[key] = torch.full_like(state_dict[key], FORMAT)
    for name, value in _since_format_3(lambda name: state_dict.get(prefix + name)).items():
        state_dict[prefix + name] = value
    yield
    _widen(module)


def upgrade(module: Module) -> None:
    """Bring a module that has just been unpickled to this format."""
    version = module.get_buffer("format_version")
    if not version.is_meta:
        check_format(int(version), FORMAT, "module")
        module.format_version = torch.full_like(version, FORMAT)
    module._buffers.update(_since_format_3(module._buffers.get))
    _widen(module)


def _since_format_3(find: Callable[[str], Tensor | None]) -> dict[str, Tensor]:
    """Return the buffers that running statistics of an earlier format lack."""
    batches, means = find("num_batches_tracked"), find("means")
    means = find("running_mean") if means is None else means
    if batches is None or means is None or find("_n_seen") is not None:
        return {}
    return {"_n_seen": torch.zeros_like(batches), "_mean_residue": torch.zeros_like(means)}


def _widen(module: Module) -> None:
    for name, buffer in module.named_buffers(recurse=False):
        if _is_half(buffer):
            module._buffers[name] = buffer.float()


def _is_half(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.itemsize < 4
