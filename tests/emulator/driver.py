"""Triton's own CUDA driver and launcher, on top of the emulator's libcuda."""

import ctypes
import functools
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import triton
from triton.backends.nvidia.driver import CudaDriver, CudaLauncher

from . import library
from .ptx import Fault, Kernel


class Launch(NamedTuple):
    kernel: str
    programs: int
    warps: int
    instructions: int  # Summed over all warps.
    longest: int  # Those of a mean warp in the longest program: its part of the critical path.


class Gpu(CudaDriver):
    """One device, whose memory is the host's, and which runs each launch before it returns."""

    def __init__(self, capability):
        super().__init__()
        self.launcher_cls = functools.partial(_Launcher, self)
        # Triton would ask torch for these.
        self.get_device_capability = lambda _: divmod(capability, 10)
        self.get_current_device = lambda: self.current
        self.current = 0
        self.get_current_stream = lambda _: 0

        self.launches = []
        self.kernels = {}  # By Triton's hash.
        self.edit = lambda ptx: ptx  # A test can plant a fault in the code that is loaded next.
        self.idle = False  # If true, launches cost the host what they would, and nothing runs.
        self.most_instructions = 2 * 10**9  # For one program. More is taken for an endless loop.
        self._lock = threading.Lock()
        triton.knobs.runtime.kernel_load_start_hook.add(self._load)

    def _load(self, module, function, name, files, key):
        (path,) = (path for file, path in files.items() if file.endswith(".ptx"))
        self.kernels[key] = Kernel(self.edit(Path(path).read_text()))

    def run(self, kernel, tensors, launch):
        """Call Triton's launcher, once the machine knows the code and the memory it may touch."""
        regions, report = _regions(tensors), library.Report()
        with self._lock:
            library.load().emulator_stage(
                *(kernel.handle, regions.ctypes.data, len(regions)),
                *(self.most_instructions, ctypes.addressof(report)),
            )
            launch()
        return report


class _Launcher(CudaLauncher):
    def __init__(self, gpu, source, metadata):
        super().__init__(source, metadata)
        self._gpu, self._key, self._warps = gpu, metadata.hash, metadata.num_warps
        self._name = f"{source.fn.__module__.rpartition('_kernels.')[2]}.{source.fn.__name__}"

    def __call__(self, x, y, z, *arguments):
        if self._gpu.idle:
            return super().__call__(x, y, z, *arguments)
        kernel = self._gpu.kernels[self._key]
        launch = functools.partial(super().__call__, x, y, z, *arguments)
        report = self._gpu.run(kernel, _tensors(arguments), launch)
        if report.fault:
            place, text = kernel.statements[report.instruction]
            where = f"{place}, in program {report.program} of {self._name}"
            raise Fault(f"{report.fault.decode()}, at {where}: `{text}`")
        counts = report.executed, report.longest
        self._gpu.launches.append(Launch(self._name, x * y * z, self._warps, *counts))


def _tensors(arguments):
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from _tensors(argument)
        elif isinstance(argument, torch.Tensor) and argument.numel():
            yield argument


def _regions(tensors):
    """Return the rows of ``Region``. Tensors that overlap share one, so that their races show."""
    spans = []
    for tensor in sorted(tensors, key=lambda x: x.data_ptr()):
        last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
        begin = tensor.data_ptr()
        end = begin + (last + 1) * tensor.element_size()
        if spans and begin < spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([begin, end])
    return np.array([(begin, end - begin, begin) for begin, end in spans], np.uint64)


def install(capability):
    """Make the emulator Triton's device, for the rest of this process, and return it."""
    library.load()
    triton.knobs.nvidia.libcuda_path = str(library.folder())
    gpu = Gpu(capability)
    triton.runtime.driver.set_active(gpu)
    return gpu
