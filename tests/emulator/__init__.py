"""An emulated NVIDIA GPU, on which the tests run the kernels as they were compiled.

It replaces the CUDA driver and nothing above it. Triton binds, specialises, compiles and checks
each launch as it would for a real card, and its own launcher calls our ``libcuda.so.1``. That runs
the kernel's PTX on the CPU, on the CPU's tensors, and raises ``Fault`` with the line of Python for
an access that is out of bounds, misaligned or part of a race. docs/kernels.md has its limits.

``EMULATE_SM=80`` or ``90`` puts a test run on it. A script calls ``gpu()`` before its first solve.
"""

import functools
import os

CAPABILITY = int(os.environ.get("EMULATE_SM") or 0)


@functools.cache
def gpu():
    """Return the device, and send the library's work on CPU tensors to it from now on."""
    from .driver import install

    os.environ["TORCHGLASSO_KERNELS"] = "triton"
    return install(CAPABILITY or 80)
