"""Choose between the Triton kernels and plain torch."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Callable
from types import ModuleType

import torch

from . import build, joint, links, reference

_failed: set[torch.device] = set()


def kernels_for(device: torch.device) -> ModuleType:
    """Return the module, ``fused`` or ``reference``, whose kernels should run on the device."""
    return importlib.import_module(".fused", __package__) if uses_triton(device) else reference


def split_for(device: torch.device, classes: int) -> Callable[..., tuple[torch.Tensor, ...]]:
    """Return the ``links.split`` that should run on the device: in Triton, C++ or torch."""
    if uses_triton(device):
        fused = importlib.import_module(".fused.split", __package__)
        return fused.split if classes <= fused.MOST_CLASSES else links.split
    return joint.split if device.type == "cpu" and build.is_available("joint") else links.split


def on_chip() -> ModuleType:
    return importlib.import_module(".onchip", __package__)


def uses_triton(device: torch.device) -> bool:
    choice = os.environ.get("TORCHGLASSO_KERNELS", "")
    if choice == "triton":
        _check_forced(device)
    elif choice and choice != "torch":
        raise ValueError(f"TORCHGLASSO_KERNELS is {choice!r}: use 'triton' or 'torch', or unset it")
    wanted = choice == "triton" or (not choice and device.type == "cuda" and _is_installed())
    return wanted and not has_failed(device)


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def give_up_on(device: torch.device) -> None:
    """Use plain torch on a device from now on."""
    _failed.add(device)


def has_failed(device: torch.device) -> bool:
    return device in _failed


def _check_forced(device: torch.device) -> None:
    if device.type != "cuda" and not is_interpreted():
        raise RuntimeError(
            f"TORCHGLASSO_KERNELS=triton cannot run on {device}: use a CUDA device, or set "
            "TRITON_INTERPRET=1 before Python starts"
        )
    if not _is_installed():
        raise RuntimeError(
            "TORCHGLASSO_KERNELS=triton needs Triton: pip install triton, or unset the variable"
        )


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
