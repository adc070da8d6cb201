"""Refuse what cannot fit, before the system kills the process for trying."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import ParamSpec, TypeVar

import numpy as np
import torch

from .host import is_capturing

P = ParamSpec("P")
T = TypeVar("T")

# Asking the system takes longer than a small solve, so less than this is taken on trust.
TRIFLE = 2**24
USE_STING = "torchglasso.sting(X, alpha) works from the samples, and holds no p × p matrix."
IN_PARTS = "Take a part of the batch at a time."
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIPS = Path("/proc/self/cgroup")


class OutOfMemoryError(MemoryError, torch.OutOfMemoryError):
    """Caught as Python's error, and as torch's by loops that retry with a smaller batch."""


def available(device: torch.device) -> float:
    """Return the bytes that a call may still take on the device."""
    setting = os.environ.get("TORCHGLASSO_MEMORY")
    if setting:
        try:
            return float(setting)
        except ValueError:
            raise ValueError(
                f"TORCHGLASSO_MEMORY is {setting!r}: use a number of bytes, such as 8e9, or inf."
            ) from None
    # A CUDA graph has a pool of its own, and the driver is not to be asked.
    if is_capturing(device):
        return math.inf
    if device.type == "cuda":
        free = torch.cuda.mem_get_info(device)[0]
        # memory_reserved and memory_allocated would each flatten all the statistics, in 100 µs.
        stats = torch.cuda.memory_stats_as_nested_dict(device)
        reserved, allocated = stats["reserved_bytes"]["all"], stats["allocated_bytes"]["all"]
        return free + reserved["current"] - allocated["current"]
    if device.type not in ("cpu", "mps"):
        return math.inf
    system = _system_room()
    return max(0, min([system, *_container_room(system), *_address_room()]))


def fits(needed: float, device: torch.device) -> bool:
    return torch.compiler.is_compiling() or needed <= TRIFLE or needed <= available(device)


def require(needed: float, device: torch.device, subject: str, remedy: str) -> None:
    """Raise ``MemoryError`` unless so many more bytes fit on the device."""
    if not fits(needed, device):
        raise refusal(needed, available(device), device, subject, remedy)


def remedy_for(shape: Sequence[int]) -> str:
    """Advise on covariances that do not fit. ``sting`` takes only one problem."""
    return IN_PARTS if math.prod(shape[:-2]) > 1 else USE_STING


def require_for_copy(needed: float, device: torch.device, name: str) -> None:
    """Check before an argument is converted. Its reader does not know what it is for."""
    remedy = f"Pass {name} as a dense tensor of floats, which needs no copy, or pass less of it."
    require(needed, device, f"A dense copy of {name}", remedy)


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """Make an allocation that fails after all raise what a refusal does."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except OutOfMemoryError:
            raise
        except torch.OutOfMemoryError as error:
            raise OutOfMemoryError(
                f"{error} Take a part of the batch at a time, or use float32."
            ) from None

    return call


def zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Allocate floats. NumPy asks for huge pages, which fault in several times faster."""
    if device.type == "cpu":
        return torch.from_numpy(np.zeros(shape, f"f{dtype.itemsize}"))
    return torch.zeros(shape, dtype=dtype, device=device)


def refusal(
    needed: float, room: float, device: torch.device, subject: str, remedy: str
) -> MemoryError:
    return OutOfMemoryError(
        f"{subject} needs about {_size(needed)} of memory, but {_size(room)} is available on "
        f"{device}. {remedy}"
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _system_room() -> float:
    """Return what Linux says is available. Elsewhere, settle for the machine's whole memory."""
    with contextlib.suppress(OSError, KeyError):
        return _kilobytes("/proc/meminfo", "MemAvailable")
    if sys.platform == "win32":
        import psutil

        return psutil.virtual_memory().total
    with contextlib.suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _kilobytes(file: str, key: str) -> int:
    fields = dict(line.partition(":")[::2] for line in Path(file).read_text().splitlines())
    return 1024 * int(fields[key].split()[0])


def _container_room(system: float) -> Iterator[int]:
    """Yield what each control group above this process has left. Containers and Slurm use them."""
    for limit_file, usage_file in _limited_groups(_MEMBERSHIPS, _CGROUPS):
        with contextlib.suppress(OSError, ValueError):
            room = int(limit_file.read_text()) - int(usage_file.read_text())
            if room < system:  # The statistics are slow to read.
                lines = limit_file.with_name("memory.stat").read_text().splitlines()
                stats = dict(map(str.split, lines))
                yield room + sum(int(stats.get(key, 0)) for key in ("active_file", "inactive_file"))


@functools.cache
def _limited_groups(memberships: Path, root: Path) -> list[tuple[Path, Path]]:
    """List the files of limit and usage, for the groups that had a limit when first asked."""
    try:
        lines = memberships.read_text().splitlines()
    except OSError:
        return []
    found = []
    for _, controllers, place in (line.split(":", 2) for line in lines):
        if controllers not in ("", "memory"):
            continue
        names = ("limit_in_bytes", "usage_in_bytes") if controllers else ("max", "current")
        group = Path(place.lstrip("/"))
        for part in (group, *group.parents):
            limit, usage = (root / controllers / part / f"memory.{name}" for name in names)
            with contextlib.suppress(OSError, ValueError):  # No such group, or no limit.
                if int(limit.read_text()) < 2**60:
                    found.append((limit, usage))
    return found


def _address_room() -> Iterator[int]:
    """Yield what ``ulimit -v`` leaves."""
    with contextlib.suppress(OSError, ImportError, KeyError):
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY:
            yield limit - _kilobytes("/proc/self/status", "VmSize")
