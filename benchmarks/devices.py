"""Each GPU against the CPU, on generated problems: ``python -m benchmarks.devices``.

Seconds in float32 at the default tolerance, with S on the device. The first table is of solves, in
which ``solve`` is GLASSO, in C++ or in Triton, above 64 variables, beside ``dual_gradient``.
The second is of training steps, forward and backward, each against the C++ step.
"""

import functools
from collections.abc import Callable

import torch

import torchglasso as tg
from torchglasso._kernels.common.dispatch import Kernels, uses_triton

from .versus import best_time, print_row

# The batch, p, the samples and α.
SOLVES = [(1000, 25, 100, 0.1), (32, 128, 128, 0.2), (1, 1000, 30, 0.4), (1, 3000, 90, 0.4)]
STEPS = [
    (16, 16, 32, 0.1),
    (256, 16, 32, 0.1),
    (16, 64, 128, 0.1),
    (128, 64, 128, 0.1),
    (16, 256, 512, 0.1),
    (1, 384, 512, 0.1),
    (1, 1024, 2048, 0.1),
]


def correlations(count: int, p: int, n: int) -> torch.Tensor:
    truth = tg.datasets.planar(p, seed=0).expand(count, p, p)
    return tg.correlation(tg.datasets.sample(truth, n, seed=0), dtype=torch.float32)


def seconds(work: Callable[[], torch.Tensor]) -> float:
    """Time work that says which members converged. Reading that waits for the device."""

    def call() -> None:
        assert work().all()

    return best_time(call)


def solve_seconds(solver: str, S: torch.Tensor, alpha: float) -> float:
    if not S.is_cpu or solver == "solve":
        getattr(tg, solver)(S, alpha)  # It may compile.
    return seconds(lambda: getattr(tg, solver)(S, alpha).converged)


def step_seconds(solver: str, S: torch.Tensor, alpha: float, manner: str = "waits") -> float:
    S = S.clone().requires_grad_()

    def step() -> torch.Tensor:
        result = getattr(tg, solver)(S, alpha, wait=manner == "waits")
        (gradient,) = torch.autograd.grad(result.precision.square().sum(), S)
        return result.converged & gradient.isfinite().all()

    if manner != "CUDA graph":
        step()  # It may compile.
        return seconds(step)
    with torch.cuda.device(S.device):
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            step()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            converged = step()
        return seconds(lambda: graph.replay() or converged)


def cells(cpu: float, others: list[float | None]) -> list[str]:
    return [f"{cpu:.3g}", *("" if t is None else f"{t:.3g} ({cpu / t:.1f}×)" for t in others)]


def solves(gpus: dict[str, str], cpu: str) -> None:
    print_row("Batch", "p", "Solver", cpu, *gpus.values(), header=True)
    for count, p, n, alpha in SOLVES:
        S = correlations(count, p, n)
        for solver in ("solve", "pista", "dual_gradient"):
            time = functools.partial(solve_seconds, solver, alpha=alpha)
            print_row(count, p, solver, *cells(time(S), [time(S.to(device)) for device in gpus]))


def steps(gpus: dict[str, str], cpu: str) -> None:
    print_row("Batch", "p", "The GPU's step", f"C++ step, {cpu}", *gpus.values(), header=True)
    for count, p, n, alpha in STEPS:
        S = correlations(count, p, n)
        ours = step_seconds("glasso", S, alpha)
        if not gpus:
            print_row(count, p, "", *cells(ours, []))
            continue
        for solver in ("pista", "solve"):
            for manner in ("waits", "wait=False", "CUDA graph"):
                times = [
                    step_seconds(solver, S.to(device), alpha, manner)
                    if manner == "waits" or uses_triton(Kernels.SWEEPS, torch.device(device))
                    else None
                    for device in gpus
                ]
                print_row(count, p, f"{solver}, {manner}", *cells(ours, times))


def main() -> None:
    gpus = {f"cuda:{i}": torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())}
    if torch.backends.mps.is_available():
        gpus["mps"] = "Apple GPU"
    if not gpus:
        print(f"torch {torch.__version__} sees no GPU, so the tables have only the CPU.\n")
    for table in (solves, steps):
        table(gpus, f"CPU, {torch.get_num_threads()} threads")
        print()


if __name__ == "__main__":
    main()
