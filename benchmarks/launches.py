"""What a solve would send to a GPU, counted on the emulator: ``python -m benchmarks.launches``.

Name cases to count only those. It also times the host's side of a single-kernel launch, through
Triton's launcher to an idle driver.
"""

import sys
import timeit

import torch

import torchglasso as tg
from tests import emulator
from tests.instruments import Launches
from torchglasso._kernels.single_kernel.solve import kernel

from . import cases
from .versus import print_row

CASES = ["windows", "fmri200", "fmri_dense", "sp500", "ar2_500", "isolet", "chain1000"]


def problem(name: str) -> tuple[torch.Tensor, float]:
    if name == "windows":
        return tg.correlation(cases.fmri_windows(16, 16), dtype=torch.float32), 0.1
    S, alpha = (cases.fmri_subjects()[9], 0.03) if name == "fmri_dense" else cases.load(name)[:2]
    return torch.tensor(S, dtype=torch.float32), alpha


def counts(seen: Launches) -> list[object]:
    """Instructions are those of the Triton kernels, and leave out torch's dense algebra."""
    millions = sum(launch.instructions for launch in seen.kernels) / 1e6
    return [len(seen.launches), seen.factorisations, len(seen.waits), f"{millions:.0f}"]


def print_counts(name: str, solver: str) -> None:
    S, alpha = problem(name)
    first_use = S[..., :70, :70].clone().requires_grad_()
    tg.solve(first_use, alpha, solver=solver).precision.sum().backward()
    with Launches() as forward:
        result = tg.solve(S.requires_grad_(), alpha, solver=solver)
    assert result.converged.all()
    if name in cases.NAMES:
        assert cases.load(name).excess(result.precision.detach().numpy()) <= result.gap
    backward: list[object] = [""] * 4
    if solver == "auto":  # The backward pass is the same whichever solver ran.
        with Launches() as seen:
            result.precision.backward(torch.randn(S.shape, generator=torch.manual_seed(0)))
        backward = counts(seen)
    print_row(name, f"`{result.solver}`", int(result.n_iter.max()), *counts(forward), *backward)


def print_launch_cost() -> None:
    S, calls = problem("windows")[0], []
    kernel.launch = lambda *args, **options: calls.append((args, options))
    tg.pista(S, 0.1, wait=False)
    del kernel.launch
    (((programs, arguments, constants), options),) = calls
    ways = {
        "as the library launches": lambda: kernel.launch(programs, arguments, constants, **options),
        "by Triton's usual way": lambda: kernel.kernel[programs,](
            *arguments, *constants, **options
        ),
        "a whole call of pista with wait=False": lambda: tg.pista(S, 0.1, wait=False),
    }
    emulator.gpu().idle = True
    for name, way in ways.items():
        print(f"{name}: {min(timeit.repeat(way, number=1000, repeat=5)) * 1000:.0f} µs")


if __name__ == "__main__":
    emulator.gpu()
    columns = "launches", "factorisations", "waits", "million instructions"
    print_row("Case", "Solver", "Iterations", *columns, "Backward:", *columns[1:], header=True)
    for case in sys.argv[1:] or CASES:
        for method in ("auto", "pista" if case == "windows" else "dual_gradient"):
            print_counts(case, method)
    print_launch_cost()
