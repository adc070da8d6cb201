"""What a solve would send to a GPU, counted on the emulator: ``python -m benchmarks.launches``.

It also times the host's side of an single-kernel launch, through Triton's launcher to an idle
driver.
"""

import timeit

import torch

import torchglasso as tg
from tests import emulator
from tests.instruments import Launches
from torchglasso._kernels.single_kernel.solve import kernel


def planar(count: int, p: int) -> torch.Tensor:
    X = tg.datasets.sample(tg.datasets.planar(p, seed=0).expand(count, p, p), 2 * p, seed=0)
    return tg.correlation(X, dtype=torch.float32)


def print_counts(solver: str, count: int, p: int) -> None:
    S = planar(count, p).requires_grad_()
    for _ in range(2):  # The first round checks the kernels.
        with Launches() as forward:
            result = tg.solve(S, 0.1, solver=solver)
        with Launches() as backward:
            result.precision.backward(torch.ones_like(S))
    counts = [f"{len(seen.launches)} | {len(seen.waits)}" for seen in (forward, backward)]
    print(f"| `{solver}`, {count} × {p} | {int(result.n_iter.max())} | {' | '.join(counts)} |")


def print_launch_cost() -> None:
    S, calls = planar(16, 16), []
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
    print("| Call | Iterations | Launches | Waits | Backward: launches | Waits |")
    for job in [("pista", 16, 16), ("pista", 1, 256), ("pista", 4, 256), ("dual_gradient", 1, 256)]:
        print_counts(*job)
    print_launch_cost()
