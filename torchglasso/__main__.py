"""``python -m torchglasso``: build the C++ solvers now, and check what runs on each device."""

import argparse
import sys
import warnings

import torch

from . import __version__
from ._core.settings import Settings
from ._kernels.common.dispatch import Kernels, uses_triton
from ._kernels.operators import build
from ._lasso import engines_for, uses_cpp
from ._lasso.first_use import check_every_engine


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
            like = torch.empty(0, dtype=dtype, device=device)
            chain = engines_for(Settings(solver="pista", stop="subgradient"), False, like)
            for kernels, passed in check_every_engine(chain, like):
                print(f"  {kernels.value}, {dtype}: {'passed' if passed else 'FAILED'}", flush=True)
                while reasons:
                    print(f"    {reasons.pop(0).message}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
