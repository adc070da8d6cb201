"""Turn whatever the user holds into a tensor on the device, and of the type, to compute in."""

import math
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import memory, tables
from .host import CPU
from .stored import Stored
from .tables import Names

ArrayLike: TypeAlias = Any  # A tensor, NumPy array, DataFrame, nested list or number.
DeviceLike: TypeAlias = torch.device | str | int | None

SEQUENCES = list, tuple
_SCALARS, _KEPT = (int, float, str), (Tensor, np.ma.MaskedArray)
_FLOATS = tuple(map(np.dtype, (np.float64, np.float32, np.float16)))


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """View a value as a real tensor, copying only where torch cannot share its memory.

    Whatever is masked or missing becomes NaN. The tables of a list are matched by column.
    """
    if isinstance(value, float):
        return torch.from_numpy(np.array(value))
    if (
        type(value) is np.ndarray
        and value.dtype in _FLOATS
        and value.flags.carray
        and 1 not in value.shape
    ):
        return torch.from_numpy(value)
    if type(value) is not Tensor:
        value = _converted(value, name)
    if value.is_complex():
        raise ValueError(f"{name} is complex: the graphical lasso is for real data")
    if value.layout == torch.strided:
        return value
    _check_copy(name, value.numel() * value.element_size(), value.device)
    return value.to_dense()


def in_order(value: ArrayLike, name: str, names: Names) -> Tensor:
    """Read a table, or a labelled vector, with its last dimension in the order of the names."""
    labels = column_names(value)
    places = tables.places_of(names, labels or tables.row_labels(value), name)
    tensor = as_tensor(value, name)
    return tensor if places is None else tensor[..., places]


def stacked(parts: list[Tensor], name: str) -> Tensor:
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"The members of {name} differ in shape: a batch has one size")
    return torch.stack(parts)


def _converted(value: ArrayLike, name: str) -> Tensor:
    if isinstance(value, Tensor):
        if not torch.masked.is_masked_tensor(value):
            return value
        masked: Any = value if value.is_floating_point() else value.to(torch.float64)
        return masked.to_tensor(torch.nan)
    if not is_batch(value):
        return torch.from_numpy(_as_array(value, name))
    names = shared_names(value, name)
    return stacked([in_order(x, f"{name}[{k}]", names) for k, x in enumerate(value)], name)


def shared_names(members: ArrayLike, name: str) -> Names:
    """Return the names of a list's first table. Matching to those must leave no column out."""
    names = column_names(members)
    for index, member in enumerate(members if names else ()):
        tables.places_of(column_names(member), names, f"Beside {name}[{index}], the first table")
    return names


def is_batch(value: ArrayLike) -> bool:
    """Is it a list that NumPy cannot be left with, as it would lose a label, mask or gradient?"""
    if not isinstance(value, SEQUENCES) or not value or isinstance(value[0], _SCALARS):
        return False
    return any(
        is_batch(x) if isinstance(x, SEQUENCES) else isinstance(x, _KEPT) or tables.is_table(x)
        for x in value
    )


def _check_copy(name: str, size: int, device: torch.device = CPU) -> None:
    memory.require_for_copy(size, device, name)


def _as_array(value: ArrayLike, name: str) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None: pass numbers")
    if isinstance(value, str):
        choosing = " To have it chosen from the data, call select.ebic or select.cross_validate."
        raise ValueError(f"{name} is {value!r}: pass numbers." + choosing * ("alpha" in name))
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    elif tables.is_table(value):
        value = tables.numbers_in(value, name)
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
        if isinstance(value, Stored):
            raise ValueError(
                f"{name} is a whole {type(value).__name__}, where numbers are needed. Pass the "
                "matrix that you mean, such as result.precision or path[0].precision."
            ) from None
        cause = _cell_to_blame(value, name) or error
        raise ValueError(f"{name} must be a rectangular array of numbers: {cause}") from error
    if array.flags.writeable and all(s >= 0 and s % array.itemsize == 0 for s in array.strides):
        return array
    _check_copy(name, array.nbytes)
    return array.copy()


def _cell_to_blame(value: ArrayLike, name: str) -> str | None:
    """Describe the first cell of a plain array that holds text which is no number."""
    cells = np.asarray(value, dtype=object) if isinstance(value, (*SEQUENCES, np.ndarray)) else None
    for index, column in enumerate(
        cells.T.tolist() if cells is not None and cells.ndim == 2 else ()
    ):
        if any(isinstance(cell, str) and not tables.spells_a_number(cell) for cell in column):
            return tables.fault_in(column, list(range(len(column))), f"Column {index} of {name}")
    return None


def can_read_values() -> bool:
    """Say whether Python may branch on tensors' values: not under torch.compile or torch.func."""
    return not (torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active())


def is_tracked(tensor: Tensor) -> bool:
    """Say whether autograd, torch.func or torch.compile follows what is done to a tensor."""
    if not can_read_values() or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def column_names(value: ArrayLike) -> Names:
    """Return a table's names, those of a list's first table, or those that ``with_names`` gave."""
    if isinstance(value, (float, np.ndarray)):
        return None
    if isinstance(value, Tensor):
        return getattr(value, "columns", None)
    if isinstance(value, SEQUENCES):
        return next(filter(None, map(column_names, value)), None) if is_batch(value) else None
    return tables.column_labels(value) if tables.is_table(value) else None


def with_names(tensor: Tensor, names: Names) -> Tensor:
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
        return CPU
    backend = getattr(torch, device.type, None)
    count = backend.device_count() if backend is not None and backend.is_available() else 0
    if (device.index or 0) >= count:
        raise ValueError(
            f"device={str(device)!r} is not available: torch {torch.__version__} sees {count} "
            f"{device.type.upper()} device(s). Use device='cpu', or check the driver and that "
            "this build of torch supports the device."
        )
    if device.index is not None:
        return device
    # A tensor's device always has an index, and would not compare equal to this one.
    current = getattr(backend, "current_device", None)  # MPS has only one.
    return torch.device(device.type, 0 if current is None else current())


def members_at(values: Tensor, index: Any) -> Tensor:
    """Return the places in a flat batch that an index selects, from a value for each problem."""
    if type(index) is int and not -len(values) <= index < len(values):
        raise IndexError(f"There is no problem {index} in a batch of {len(values)}.")
    return torch.arange(values.numel(), device=values.device).view(values.shape)[index]
