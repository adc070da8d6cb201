"""Turn whatever the user holds into a tensor on the device, and of the type, to compute in."""

import decimal
import math
import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import memory
from .host import CPU

ArrayLike: TypeAlias = Any  # A tensor, NumPy array, DataFrame, nested list or number.
DeviceLike: TypeAlias = torch.device | str | int | None

SEQUENCES = list, tuple
_FLOATS = tuple(map(np.dtype, (np.float64, np.float32, np.float16)))


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """View a value as a real tensor, copying only where torch cannot share its memory."""
    if isinstance(value, float):
        return torch.from_numpy(np.array(value))
    if type(value) is np.ndarray and value.dtype in _FLOATS and value.flags.carray:
        return torch.from_numpy(value)
    if not isinstance(value, Tensor):
        value = _converted(value, name)
    if value.is_complex():
        raise ValueError(f"{name} is complex: the graphical lasso is for real data")
    if value.layout == torch.strided:
        return value
    _check_copy(name, value.numel() * value.element_size(), value.device)
    return value.to_dense()


def _converted(value: ArrayLike, name: str) -> Tensor:
    if not (isinstance(value, SEQUENCES) and value and all(isinstance(v, Tensor) for v in value)):
        return torch.from_numpy(_as_array(value, name))
    if len({item.shape for item in value}) > 1:
        raise ValueError(f"The tensors in {name} differ in shape: a batch has one size")
    return torch.stack(list(value))


def _check_copy(name: str, size: int, device: torch.device = CPU) -> None:
    memory.require(size, device, f"A dense copy of {name}", memory.USE_STING)


def _as_array(value: ArrayLike, name: str) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None: pass numbers")
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    elif hasattr(value, "iloc") and value.ndim == 2:
        value = _frame_values(value, name)
    elif hasattr(value, "toarray"):
        _check_copy(name, math.prod(value.shape) * value.dtype.itemsize)
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"its type is {array.dtype}")
        if array.dtype.kind != "c" and array.dtype not in _FLOATS:
            _check_copy(name, 8 * array.size)
            array = array.astype(np.float32 if array.dtype.char == "f" else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.flags.writeable and all(s >= 0 and s % array.itemsize == 0 for s in array.strides):
        return array
    _check_copy(name, array.nbytes)
    return array.copy()


def _frame_values(frame: Any, name: str) -> np.ndarray:
    """Return a pandas DataFrame's numbers, with NaN for whatever it counts as missing."""
    if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in frame.dtypes):
        return frame.to_numpy()
    _check_copy(name, 8 * frame.size)
    values = np.full(frame.shape, np.nan)
    for index, (title, column) in enumerate(frame.items()):
        seen = column.notna().to_numpy()
        if column.dtype.kind not in "biuf":
            for entry in column[seen]:
                if not isinstance(entry, numbers.Real | decimal.Decimal | np.bool_):
                    raise ValueError(
                        f"Column {title!r} of {name} holds {entry!r}, which is not a number. Drop "
                        "the column, make it the index, or encode it as numbers."
                    )
        values[seen, index] = column[seen].to_numpy(dtype=np.float64)
    return values


def can_read_values() -> bool:
    """Say whether Python may branch on tensors' values: not under torch.compile or torch.func."""
    return not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())


def is_tracked(tensor: Tensor) -> bool:
    """Say whether autograd, torch.func or torch.compile follows what is done to a tensor."""
    if not can_read_values() or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def column_names(value: ArrayLike) -> tuple[Hashable, ...] | None:
    """Return a DataFrame's column names, or those that ``with_names`` gave a tensor."""
    columns = getattr(value, "columns", None)
    if columns is None:
        return None
    return tuple(name.item() if isinstance(name, np.generic) else name for name in columns)


def with_names(tensor: Tensor, names: tuple[Hashable, ...] | None) -> Tensor:
    """Name the columns of a tensor that the library has made. No operation on it keeps them."""
    if names is not None:
        vars(tensor)["columns"] = names
    return tensor


def home_device(value: ArrayLike, device: DeviceLike) -> torch.device:
    """Return the device asked for, or else the one that the value is on."""
    if device is not None:
        return _available(device)
    if isinstance(value, SEQUENCES) and value:
        value = value[0]
    return value.device if isinstance(value, Tensor) else CPU


def placement(
    tensor: Tensor, device: DeviceLike, dtype: torch.dtype | None
) -> tuple[torch.device, torch.dtype]:
    """Return where and in what type to compute: as asked, or else as the tensor is."""
    device = home_device(tensor, device)
    if dtype is None:
        dtype = tensor.dtype if tensor.is_floating_point() else torch.float64
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype is {dtype!r}: use torch.float32 or torch.float64")
    if dtype == torch.float64 and device.type == "mps":
        raise ValueError("MPS has no float64: pass dtype=torch.float32, or device='cpu'")
    return device, dtype if dtype == torch.float64 else torch.float32


def _available(requested: torch.device | str | int) -> torch.device:
    try:
        device = torch.device(requested)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={requested!r} is not available: try 'cpu' or 'cuda'") from error
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type, None)
    count = backend.device_count() if backend is not None and backend.is_available() else 0
    if (device.index or 0) >= count:
        raise ValueError(
            f"device={str(device)!r} is not available: torch {torch.__version__} sees {count} "
            f"{device.type.upper()} device(s). Use device='cpu', or check the driver and that "
            "this build of torch supports the device."
        )
    return device
