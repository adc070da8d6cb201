"""Do a GPU user's job on the emulator, with every kernel, and compare the answers with the CPU's.

It needs only the package and Triton, so ``make installs`` runs it on each release of Triton.
"""

import inspect
import os
import pkgutil
import re
import warnings

import torch
import triton

import torchglasso as tg
from torchglasso._kernels import fused, layers, single_kernel, sweeps

from . import gpu


def samples(p):
    return tg.datasets.sample(tg.datasets.ar2(p).expand(2, p, p), 3 * p, seed=0).float()


def solving(solver, p):
    def job():
        S = tg.correlation(samples(p)).requires_grad_()
        precision = solver(S, 0.1).precision
        return precision, *torch.autograd.grad(precision.square().sum(), S)

    return job


def training():
    X = samples(16).flatten(0, 1).requires_grad_()
    shares = torch.eye(2).repeat_interleave(len(X) // 2, 0)
    loss = tg.nn.SparseGaussianMixture(2, 16, 0.1)(X, shares).mean()
    return loss, *torch.autograd.grad(loss, X)


JOBS = {
    "pista on 16 variables": solving(tg.pista, 16),
    "pista on 80 variables": solving(tg.pista, 80),
    "gista on 80 variables": solving(tg.gista, 80),
    "solve on 80 variables": solving(tg.solve, 80),
    "dual_gradient on 80 variables": solving(tg.dual_gradient, 80),
    "a training step of the mixture": training,
    "two joint graphs": lambda: [tg.models.joint(tg.correlation(samples(12)), 0.1, 0.1).precision],
}


def every_kernel():
    """Yield the names that the library's kernels have on the emulator's record."""
    for package in (fused, layers, single_kernel, sweeps):
        for found in pkgutil.iter_modules(package.__path__):
            module = pkgutil.resolve_name(f"{package.__name__}.{found.name}")
            for name in re.findall(r"^def (\w*kernel)\(", inspect.getsource(module), re.MULTILINE):
                yield f"{module.__name__.rpartition('_kernels.')[2]}.{name}"


def main():
    for category in (RuntimeWarning, tg.ConvergenceWarning):
        warnings.simplefilter("error", category)
    device = gpu()
    target = f"sm_{device.get_current_target().arch}"
    print(f"An emulated {target}, with torch {torch.__version__} and Triton {triton.__version__}")
    for name, job in JOBS.items():
        os.environ["TORCHGLASSO_KERNELS"] = "torch"
        expected = job()
        os.environ["TORCHGLASSO_KERNELS"] = "triton"
        job()  # The first run also compiles and checks the kernels.
        first = len(device.launches)
        errors = [torch.dist(x, y) / y.norm() for x, y in zip(job(), expected, strict=True)]
        own, error = device.launches[first:], float(max(errors).detach())
        work = sum(launch.instructions for launch in own)
        print(
            f"{name}: {len(own)} Triton launches, {work:,} warp instructions, no race, "
            f"within {error:.0e} of the CPU",
            flush=True,
        )
        assert error < 0.02
    launched = {launch.kernel for launch in device.launches}
    assert launched == set(every_kernel()), launched ^ set(every_kernel())


if __name__ == "__main__":
    main()
