"""Launch Triton kernels at little cost to the host, and say when one has to be compiled."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.runtime.cache import get_cache_manager

# Loads must not be moved to an earlier iteration of a loop, where they would pass a barrier.
# Unfused arithmetic rounds alike on both sides of the diagonal, and in every thread. Fused, the
# threads' copies of a sum of products can differ in the last bit, and then branch apart.
OPTIONS: dict[str, object] = {"num_stages": 1, "enable_fp_fusion": False}
if torch.version.hip is None:
    # Left to itself, NVIDIA's assembler spills a little in order to fit more programs at once.
    OPTIONS["maxnreg"] = 255


def launching_on(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Triton launches on the current device, not on its arguments'.

    Its interpreter computes in NumPy, which would warn of the inf and NaN that the kernels expect.
    """
    return torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore")


class EntryPoint:
    """A kernel of which one compiled form serves every value of the arguments.

    At each launch Triton binds the arguments, derives a key from them, and compares every global
    that the kernel uses with its first value. For a large kernel that costs the host 100 µs. So
    only the first launch of a form goes that way, and later ones go straight to its compiled code.

    The first argument must be a fresh allocation, and is compiled for as aligned. The constants
    come last, and every number must be annotated with its type.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        _, *others = inspect.signature(function).parameters.values()
        variables = [x.name for x in others if x.annotation is not tl.constexpr]
        self.kernel = triton.jit(do_not_specialize=variables)(function)
        self._compiled: dict[Hashable, Any] = {}

    def launch(
        self, programs: int, arguments: list[Any], constants: tuple[int, ...], **options: object
    ) -> None:
        """The options of compilation must follow from the constants and the tensors' types."""
        device = arguments[0].device
        form = device, constants, *[x.dtype for x in arguments if isinstance(x, Tensor)]
        compiled = self._compiled.get(form)
        with launching_on(device):
            if compiled is None:
                self._compiled[form] = self.kernel[(programs,)](*arguments, *constants, **options)
            else:
                compiled[programs, 1, 1](*arguments, *constants)


@contextlib.contextmanager
def announced(subject: str, device: torch.device) -> Iterator[None]:
    """Say what the wait is for, unless a mark in Triton's cache shows that it has been paid."""
    model = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    key = f"{subject} {model} {_sources()} {triton.__version__}"
    cache = get_cache_manager(hashlib.sha256(key.encode()).hexdigest())
    is_new = cache.get_file("compiled") is None
    if is_new:
        print(f"torchglasso: compiling the {subject}, once for this machine...", file=sys.stderr)
    yield
    if is_new:
        cache.put(key, "compiled", binary=False)


@functools.cache
def _sources() -> str:
    paths = sorted(Path(__file__).parents[1].glob("*/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
