"""Choose between the Triton kernels, C++ and plain torch."""

import enum
import functools
import importlib
import importlib.util
import os
from collections.abc import Callable
from types import ModuleType

import torch

from ..operators import build, joint
from ..plain import links, reference


class Kernels(enum.Enum):
    """The sets of Triton kernels. Each is checked, and if need be turned off, by itself."""

    SINGLE_KERNEL = "single-kernel solver"
    SINGLE_KERNEL_ADJOINT = "single-kernel backward pass"
    SWEEPS = "GLASSO sweeps"
    SWEEPS_ADJOINT = "GLASSO sweeps' backward pass"
    TILED = "matrix solvers' kernels"
    JOINT = "joint models' kernel"
    LAYERS = "layers' kernels"


_failed: set[tuple[Kernels, torch.device]] = set()


def takes_cpu_route(device: torch.device) -> bool:
    """Say whether to solve as suits a CPU. With Triton forced, the CPU goes a GPU's way."""
    return device.type == "cpu" and not _wants_triton(device)


def uses_triton(kernels: Kernels, device: torch.device) -> bool:
    return _wants_triton(device) and not has_failed(kernels, device)


def has_own_solver(device: torch.device) -> bool:
    """Say whether a device has Triton, and an engine in it that has not failed."""
    engines = Kernels.SWEEPS, Kernels.SINGLE_KERNEL
    return _wants_triton(device) and not all(has_failed(x, device) for x in engines)


def kernels_for(device: torch.device) -> ModuleType:
    """Return the module, ``fused`` or ``reference``, whose kernels should run on the device."""
    if uses_triton(Kernels.TILED, device):
        return importlib.import_module("..fused", __package__)
    return reference


def split_for(device: torch.device, classes: int) -> Callable[..., tuple[torch.Tensor, ...]]:
    """Return the ``links.split`` that should run on the device: in Triton, C++ or torch."""
    if uses_triton(Kernels.JOINT, device):
        fused = importlib.import_module("..fused.split", __package__)
        return fused.split if classes <= fused.MOST_CLASSES else links.split
    return joint.split if takes_cpu_route(device) and build.is_available("joint") else links.split


@functools.cache
def single_kernel() -> ModuleType:
    return importlib.import_module("..single_kernel", __package__)


@functools.cache
def sweeps() -> ModuleType:
    return importlib.import_module("..sweeps", __package__)


@functools.cache
def layers() -> ModuleType:
    return importlib.import_module("..layers", __package__)


def is_interpreted() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def give_up_on(kernels: Kernels, device: torch.device) -> None:
    """Do without a set of kernels on a device from now on."""
    _failed.add((kernels, device))


def has_failed(kernels: Kernels, device: torch.device) -> bool:
    return (kernels, device) in _failed


def _wants_triton(device: torch.device) -> bool:
    choice = os.environ.get("TORCHGLASSO_KERNELS", "")
    if choice == "triton":
        _check_forced(device)
    elif choice and choice != "torch":
        raise ValueError(f"TORCHGLASSO_KERNELS is {choice!r}: use 'triton' or 'torch', or unset it")
    return choice == "triton" or (not choice and device.type == "cuda" and _is_installed())


def _check_forced(device: torch.device) -> None:
    if not _is_installed():
        raise RuntimeError(
            "TORCHGLASSO_KERNELS=triton needs Triton: pip install triton, or unset the variable"
        )
    if device.type != "cuda" and not (device.type == "cpu" and _runs_on_the_host()):
        raise RuntimeError(
            f"TORCHGLASSO_KERNELS=triton cannot run on {device}: use a CUDA device, or set "
            "TRITON_INTERPRET=1 before Python starts, or make a Triton driver for the CPU active"
        )


def _runs_on_the_host() -> bool:
    """Say whether Triton interprets its kernels, or has been given a driver other than its own."""
    import triton

    drivers = triton.runtime.driver
    # The public properties would look for a GPU, and raise if there is none.
    return is_interpreted() or drivers._active not in (None, drivers._default)


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None
