"""``python -m torchglasso``: build the C++ solvers now, and check what runs on each device."""

import argparse
import sys
import warnings
from collections.abc import Iterator

import torch

from . import __version__
from ._core.settings import Settings
from ._kernels.common.dispatch import Kernels, uses_triton
from ._kernels.common.exchange import LARGEST
from ._kernels.operators import build
from ._kernels.plain.links import Link
from ._lasso import first_use, uses_cpp
from ._lasso.engines.single_kernel import SingleKernel, single_kernel_adjoint
from ._lasso.engines.sweeps_adjoint import sweeps_adjoint
from ._lasso.routes import STEPPED, SWEEPS
from .nn._first_use import triton_kernels_work


def main() -> int:
    """Print the report. Return 1 if the C++ solvers cannot be built, so that an image fails."""
    argparse.ArgumentParser(prog="python -m torchglasso", description=__doc__).parse_args()
    print(f"torchglasso {__version__}, torch {torch.__version__}")
    try:
        for name, (_, title) in build.LIBRARIES.items():
            print(f"C++ {title}: {build.load(name)}")
        built = True
    except build.BuildError as error:
        print(f"C++ solvers: not available. {error}")
        built = False

    devices = {torch.device("cpu"): f"{torch.get_num_threads()} threads"}
    for index in range(torch.cuda.device_count()):
        devices[torch.device("cuda", index)] = torch.cuda.get_device_name(index)
    if torch.backends.mps.is_available():
        devices[torch.device("mps")] = "Apple GPU"
    for device, description in devices.items():
        triton = uses_triton(Kernels.TILED, device)
        kernels = "Triton" if triton else "plain torch"
        solver = "glasso" if triton or (built and uses_cpp(Settings(), device)) else "dual_gradient"
        print(
            f"{device} ({description}): solve uses {solver}; matrix solvers use {kernels} kernels"
        )
        if triton:
            _check_kernels(device)
    return 0 if built else 1


def _check_kernels(device: torch.device) -> None:
    """Print whether each set of Triton kernels works, and for one that does not, the reason."""
    import triton

    print(f"  Triton {triton.__version__}, CUDA {torch.version.cuda}, ROCm {torch.version.hip}")
    for dtype in (torch.float32, torch.float64):
        with warnings.catch_warnings(record=True) as reasons:
            warnings.simplefilter("always")
            for kernels, passed in _trials(torch.empty(0, 3, 0, 0, dtype=dtype, device=device)):
                print(f"  {kernels.value}, {dtype}: {'passed' if passed else 'FAILED'}", flush=True)
                while reasons:
                    print(f"    {reasons.pop(0).message}", flush=True)


def _trials(like: torch.Tensor) -> Iterator[tuple[Kernels, bool]]:
    """Yield each set of kernels, and whether it passes in its most demanding form."""
    largest = like, LARGEST[like.dtype]
    yield Kernels.SINGLE_KERNEL, first_use.single_kernel_works(SingleKernel("pista"), *largest)
    passed = first_use.single_kernel_adjoint_works(single_kernel_adjoint, *largest)
    yield Kernels.SINGLE_KERNEL_ADJOINT, passed
    yield Kernels.SWEEPS, (passed := first_use.sweeps_work(SWEEPS, like))
    yield Kernels.SWEEPS_ADJOINT, passed and first_use.sweeps_adjoint_works(sweeps_adjoint, like)
    yield Kernels.TILED, first_use.tiled_kernels_work(STEPPED["pista"], like)
    yield Kernels.JOINT, all(first_use.split_kernel_works(link, like) for link in Link)
    yield Kernels.LAYERS, triton_kernels_work(like)


if __name__ == "__main__":
    sys.exit(main())
