"""Each GPU against the CPU, on generated problems: ``python -m benchmarks.devices``.

Seconds in float32 at the default tolerance, with S on the device. The CPU's ``solve`` is C++,
and the others run the same algorithm on every device.
"""

import functools

import torch

import torchglasso as tg

from .versus import best_time, print_row

# The batch, p, the samples and α.
PROBLEMS = [(1000, 25, 100, 0.1), (32, 128, 128, 0.2), (1, 1000, 30, 0.4), (1, 3000, 90, 0.4)]


def seconds(solver: str, S: torch.Tensor, alpha: float) -> float:
    def call() -> None:
        assert getattr(tg, solver)(S, alpha).converged.all()  # Reading this waits for the device.

    if not S.is_cpu or solver == "solve":
        call()  # It may compile.
    return best_time(call)


def main() -> None:
    gpus = {f"cuda:{i}": torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())}
    if torch.backends.mps.is_available():
        gpus["mps"] = "Apple GPU"
    if not gpus:
        print(f"torch {torch.__version__} sees no GPU, so the table has only the CPU.\n")
    print_row(
        "Batch",
        "p",
        "Solver",
        f"CPU, {torch.get_num_threads()} threads",
        *gpus.values(),
        header=True,
    )
    for count, p, n, alpha in PROBLEMS:
        truth = tg.datasets.planar(p, seed=0).expand(count, p, p)
        S = tg.correlation(tg.datasets.sample(truth, n, seed=0), dtype=torch.float32)
        for solver in ("solve", "pista", "dual_gradient"):
            time = functools.partial(seconds, solver, alpha=alpha)
            cpu, others = time(S), [time(S.to(device)) for device in gpus]
            print_row(
                count, p, solver, f"{cpu:.3g}", *(f"{t:.3g} ({cpu / t:.1f}×)" for t in others)
            )


if __name__ == "__main__":
    main()
