"""What every layer's buffers need: a format, a type that is wide enough, and first values."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._foundations.stored import check_format

FORMAT = 2


class Layer(torch.nn.Module):
    """Its buffers follow a cast, but never below float32, in which a covariance is still definite.

    The format is a buffer, since copying a state dict can lose its metadata. A migration goes by
    the keys that are missing, since weight averaging does arithmetic on that buffer too.
    """

    format_version: Tensor

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT, device=device))

    def reset_parameters(self) -> None:
        """Forget all that was learnt, and restore the values that the layer was made with."""
        for module in self.modules():
            if isinstance(module, Layer):
                module._reset()

    def _reset(self) -> None:
        """Give this module's own buffers and parameters their first values."""
        self.format_version.fill_(FORMAT)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, old in before.items():
            if _is_half(new := getattr(self, name)):
                self._buffers[name] = old.float().to(new.device)
        if before["format_version"].is_meta and not self.format_version.is_meta:
            self._reset()  # to_empty leaves garbage, which could pass for statistics.
        return self

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        key = prefix + "format_version"
        if key in state_dict and not state_dict[key].is_meta:
            check_format(int(state_dict[key]), FORMAT, "state dict")
            state_dict[key] = torch.full_like(state_dict[key], FORMAT)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._widen()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not self.format_version.is_meta:
            check_format(int(self.format_version), FORMAT, "module")
            self.format_version = torch.full_like(self.format_version, FORMAT)
        self._widen()

    def _widen(self) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if _is_half(buffer):
                self._buffers[name] = buffer.float()


def metadata_in(state_dict: Any, prefix: str) -> dict[str, Any]:
    """Return a module's part of a state dict's metadata: the place for what has no fixed shape."""
    return getattr(state_dict, "_metadata", {}).get(prefix[:-1], {})


def _is_half(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.itemsize < 4
