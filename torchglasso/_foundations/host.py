"""Traffic between the device, which holds the matrices, and the host, which takes decisions."""

import copy
import math
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .._kernels.plain.reference import wide_dtype

CPU = torch.device("cpu")
_MOST_PINNED = 2**26  # Bytes. torch never gives pinned memory back to the system.


def to_host(*tensors: Tensor) -> list[np.ndarray]:
    """Copy small tensors to float64 arrays, in one transfer. Only this waits for the device."""
    if len(tensors) == 1:
        return [_download(tensors[0]).copy()]
    wide = wide_dtype(tensors[0])
    flat = _download(torch.cat([tensor.to(wide).flatten() for tensor in tensors]))
    arrays = []
    for tensor in tensors:
        arrays.append(flat[: tensor.numel()].reshape(tensor.shape))
        flat = flat[tensor.numel() :]
    return arrays


def _download(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64, copy=False)


def some(mask: np.ndarray) -> bool:
    """Return ``mask.any()`` five times sooner, which counts when a solve takes microseconds."""
    return bool(np.count_nonzero(mask))


def every(mask: np.ndarray) -> bool:
    """Return ``mask.all()``, likewise."""
    return bool(np.count_nonzero(mask) == mask.size)


def to_device(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Send an array to the device, on CUDA without waiting for the work queued there."""
    tensor = torch.from_numpy(array)
    if dtype is not None and tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    return tensor if device == CPU else tensor.to(device, non_blocking=device.type == "cuda")


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Convert a tensor. Going from the host to CUDA does not wait for the device.

    Between the host and a device, the type changes on the host: MPS has no float64.
    """
    if tensor.device == device:
        return tensor if tensor.dtype == dtype else tensor.to(dtype)
    if not tensor.is_cpu:
        return tensor.to(device).to(dtype) if device.type == "cpu" else tensor.to(dtype).to(device)
    tensor = tensor.to(dtype)
    if device.type != "cuda":
        return tensor.to(device)
    if tensor.numel() == 1 and not tensor.requires_grad:
        # Unlike a copy from the host, a fill can be captured in a CUDA graph.
        return torch.empty(tensor.shape, dtype=dtype, device=device).fill_(tensor.reshape(()))
    return _pinned(tensor, device).to(device, non_blocking=True)


def _pinned(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy from ordinary host memory may wait for the device, even if it is asked not to."""
    if is_capturing(device):
        if not tensor.is_pinned():
            raise _not_capturable(tensor, device)
        return tensor  # Each replay of the graph reads it afresh.
    # The device would read pinned memory later, when its owner may have refilled it.
    if torch.compiler.is_compiling() or tensor.is_pinned():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    return tensor.contiguous().pin_memory() if tensor.nbytes <= _MOST_PINNED else tensor


def check_capturable(arguments: Iterable[object], device: torch.device) -> None:
    """Refuse a host array of one value during a capture, since ``moved`` would freeze that value.

    Only the caller can tell such an array from a number, which is meant to be a constant.
    """
    if is_capturing(device):
        for value in arguments:
            on_host = isinstance(value, np.ndarray) or (isinstance(value, Tensor) and value.is_cpu)
            if on_host and math.prod(value.shape) == 1:  # type: ignore[attr-defined]
                raise _not_capturable(value, device)


def _not_capturable(array: Any, device: torch.device) -> ValueError:
    return ValueError(
        f"An argument of shape {tuple(array.shape)} is on the CPU, and its copy cannot be "
        f"captured in a CUDA graph. Move it to {device} before the capture."
    )


def is_capturing(device: torch.device) -> bool:
    """Say whether work for the device is being recorded in a CUDA graph, and not run."""
    return (
        device.type == "cuda"
        and torch.cuda.is_initialized()
        and torch.cuda.is_current_stream_capturing()
    )


class Batch:
    """An object whose tensors, arrays and nested batches all have the batch as their first axis."""

    _WHOLE: ClassVar[tuple[str, ...]] = ()  # The attributes that are exceptions.

    def take(self, mask: np.ndarray) -> Self:
        """Return the items that a mask selects: the object itself if that is all of them."""
        if every(mask):
            return self
        index = np.flatnonzero(mask)
        sent: dict[torch.device, Tensor] = {}

        def select(value: Any) -> Any:
            if isinstance(value, Tensor):
                if value.device not in sent:
                    sent[value.device] = to_device(index, value.device)
                return value.index_select(0, sent[value.device])
            if isinstance(value, np.ndarray):
                return value[index]
            return value.take(mask) if isinstance(value, Batch) else value

        part = copy.copy(self)
        for name, value in vars(self).items():
            vars(part)[name] = value if name in self._WHOLE else select(value)
        return part


def rows_of(tensor: Tensor, mask: np.ndarray) -> Tensor:
    """Return the items that a mask selects, uncopied if that is all of them."""
    if every(mask):
        return tensor
    return tensor.index_select(0, to_device(np.flatnonzero(mask), tensor.device))


def put(target: Tensor, index: np.ndarray, values: Tensor) -> Tensor:
    """Write ``values`` to the items at a sorted index. If that is all, return it uncopied."""
    if len(index) == len(target):
        return values
    return target.index_copy_(0, to_device(index, target.device), values)
