"""Choose between the Triton kernels and their plain-torch references."""

import functools
import importlib
import os
import warnings
from types import ModuleType

import torch

from . import reference


def kernels_for(device: torch.device) -> ModuleType:
    """Return the module, ``fused`` or ``reference``, whose kernels should run on the device."""
    choice = os.environ.get("TORCHGLASSO_KERNELS", "")
    if choice == "torch":
        return reference
    if choice == "triton":
        return _forced_triton(device)
    if choice:
        raise ValueError(f"TORCHGLASSO_KERNELS is {choice!r}: use 'triton' or 'torch', or unset it")
    return _best_on_gpu(device) if device.type == "cuda" else reference


def _import_fused() -> ModuleType:
    return importlib.import_module(".fused", __package__)


def _forced_triton(device: torch.device) -> ModuleType:
    if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise RuntimeError(
            f"TORCHGLASSO_KERNELS=triton cannot run on {device}: use a CUDA device, or set "
            "TRITON_INTERPRET=1 before Python starts"
        )
    try:
        return _import_fused()
    except ImportError as error:
        raise RuntimeError(
            "TORCHGLASSO_KERNELS=triton needs Triton: pip install triton, or unset the variable"
        ) from error


@functools.cache
def _best_on_gpu(device: torch.device) -> ModuleType:
    try:
        fused = _import_fused()
    except ImportError:
        return reference
    # An installed Triton still needs a C compiler, Python's headers and a GPU that it supports.
    try:
        one = torch.ones(1, 1, 1, dtype=torch.float32, device=device)
        fused.subgradient(one, one, one, one)
    except Exception as error:
        warnings.warn(
            f"Triton cannot run on {device} ({error}), so torchglasso uses plain torch there. "
            "Set TORCHGLASSO_KERNELS=torch to choose that without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
        return reference
    return fused
