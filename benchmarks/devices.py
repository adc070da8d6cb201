"""Each GPU beside the CPU, in one table to send back: ``python -m benchmarks.devices``.

The times are milliseconds in float32, at the default tolerance, with the inputs on the device. A
step is a mixture's, forward and backward. An error is relative to the CPU's precision or gradient.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

import torchglasso as tg
from torchglasso._kernels.common.dispatch import Kernels, uses_triton

from . import step
from .versus import best_time, print_row

Work = Callable[[], Tensor]
# The batch, p, the samples and α.
SOLVES = [(1000, 25, 100, 0.1), (32, 128, 128, 0.2), (1, 1000, 30, 0.4), (1, 3000, 90, 0.4)]
STEPS = [*step.SHAPES, (10, 384, 2048)]


def correlations(count: int, p: int, n: int) -> Tensor:
    truth = tg.datasets.planar(p, seed=0).expand(count, p, p)
    return tg.correlation(tg.datasets.sample(truth, n, seed=0), dtype=torch.float32)


def measured(work: Work) -> tuple[float, Tensor]:
    """Return the milliseconds and the answer. The first call may compile, and reading waits."""
    answer = work().detach().cpu().clone()
    return 1e3 * best_time(lambda: float(work().flatten()[0])), answer


def solving(S: Tensor, alpha: float, solver: str, device: str) -> Work:
    there = S.to(device)
    return lambda: tg.solve(there, alpha, solver=solver).precision


def stepping(shape: Sequence[int], device: str, **options: bool) -> Work:
    """With no options it is the plain mixture's step."""
    (batch,) = step.batches_of(shape, 1, device)
    mixture: step.Mixture = step.plain_mixture
    if options:
        mixture = step.sparse_mixture("The layer", shape, device=device, **options)
    return lambda: torch.autograd.grad(mixture(*batch).mean(), batch)[0]


def replayed(work: Work, device: str) -> Work:
    with torch.cuda.device(device):
        with torch.cuda.stream(torch.cuda.Stream()):
            work()
        torch.cuda.synchronize()
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            answer = work()
    return lambda: graph.replay() or answer


def jobs(device: str) -> Iterator[tuple[str, str, Work, Work | None]]:
    """Yield each job's name, its manner, the work, and the plain mixture's if it has one."""
    for count, p, n, alpha in SOLVES:
        S = correlations(count, p, n)
        for solver in ("auto", "pista"):
            yield f"Solving {count} × {p}", solver, solving(S, alpha, solver, device), None
    for shape in STEPS:
        name, plain = f"A step of {' × '.join(map(str, shape))}", stepping(shape, device)
        yield name, "waiting", stepping(shape, device, wait=True), plain
        if device != "cpu" and uses_triton(Kernels.SWEEPS, torch.device(device)):
            queued = functools.partial(stepping, shape, device, wait=False)
            yield name, "`wait=False`", queued(), plain
            yield (
                name,
                "CUDA graph",
                replayed(queued(), device),
                replayed(stepping(shape, device), device),
            )


def main() -> None:
    devices = {"cpu": f"CPU, {torch.get_num_threads()} threads"}
    devices |= {
        f"cuda:{i}": torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())
    }
    if torch.backends.mps.is_available():
        devices["mps"] = "Apple GPU"
    print(f"torchglasso {tg.__version__}, torch {torch.__version__}\n")
    columns = "ms", "Times as fast as the CPU", "÷ the plain mixture there", "Error"
    print_row("Job", "Manner", "Device", *columns, header=True)
    on_cpu: dict[str, tuple[float, Tensor]] = {}
    for device, title in devices.items():
        for name, manner, work, plain in jobs(device):
            time, answer = measured(work)
            cpu_time, expected = on_cpu.setdefault(name, (time, answer))
            ratio = f"{time / measured(plain)[0]:.2f}" if plain else ""
            error = torch.dist(answer, expected) / expected.norm()
            print_row(
                name, manner, title, f"{time:.3g}", f"{cpu_time / time:.2g}", ratio, f"{error:.0e}"
            )


if __name__ == "__main__":
    main()
