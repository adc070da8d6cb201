"""``python -m torchglasso``: build the C++ solvers now, and report what runs on each device."""

import argparse
import sys

import torch

from . import __version__
from ._kernels import build
from ._kernels.dispatch import uses_triton
from ._solve import chain_for, dual_gradient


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
        if uses_triton(device):  # The first use checks the kernels, and warns if they fail.
            dual_gradient([[2, 1], [1, 2]], 0.1, device=device, dtype=torch.float32)
        kernels = "Triton" if uses_triton(device) else "plain torch"
        solver = chain_for("auto" if built else "dual_gradient", device)[0].name
        print(
            f"{device} ({description}): solve uses {solver}; matrix solvers use {kernels} kernels"
        )
    return 0 if built else 1


if __name__ == "__main__":
    sys.exit(main())
