"""The cost of a training step: ``python -m benchmarks.training``."""

import argparse
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchglasso as tg

from . import cases, peers
from .versus import best_time, print_row

TYPES = {"float32": torch.float32, "float64": torch.float64}


def planar(count: int, p: int) -> tuple[Tensor, float]:
    truths = torch.stack([tg.datasets.planar(p, seed=seed) for seed in range(count)])
    return tg.correlation(tg.datasets.sample(truths, 2 * p, seed=0)), 0.1


def windows(count: int, p: int) -> tuple[Tensor, float]:
    """Evenly spaced windows of 250 days, of the first p stocks."""
    returns = np.diff(np.log(cases.samples("sp500.npz")), axis=0)[:, :p]
    firsts = np.linspace(0, len(returns) - 250, count).astype(int)
    return tg.correlation(np.stack([returns[first : first + 250] for first in firsts])), 0.1


GENERATED: dict[str, Callable[[], tuple[Tensor, float]]] = {
    "256 × 16": lambda: planar(256, 16),
    "16 × 64": lambda: planar(16, 64),
    "16 × 256": lambda: planar(16, 256),
}
BATCHES = GENERATED | {
    "`sp500`, 16 × 64": lambda: windows(16, 64),
    "`sp500`, 4 × 452": lambda: windows(4, 452),
    "fMRI, 36 × 200": lambda: (torch.tensor(cases.fmri_subjects()), 0.1),
    "`chain1000`": lambda: (torch.tensor(cases.load("chain1000").S), cases.load("chain1000").alpha),
}


def drifted(S: Tensor) -> Tensor:
    """Mix in 1% of the correlation of 2p fresh samples."""
    p, generator = S.shape[-1], torch.Generator().manual_seed(1)
    noise = torch.randn(*S.shape[:-2], 2 * p, p, generator=generator, dtype=S.dtype)
    return S.lerp(tg.correlation(noise @ torch.linalg.cholesky(S + 1e-9 * torch.eye(p)).mT), 0.01)


def best_times(*calls: Callable[[], object], seconds: float = 3) -> list[float]:
    """Take the calls in turn, so that a slow spell of the machine falls on them all."""
    best, rounds, end = [math.inf] * len(calls), 0, time.perf_counter() + seconds
    while rounds < 5 or time.perf_counter() < end:
        rounds += 1
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def upstream_for(S: Tensor) -> Tensor:
    return torch.randn(S.shape, generator=torch.Generator().manual_seed(0)).to(S.dtype)


def gradient(S: Tensor, alpha: float, **options: object) -> Tensor:
    S = S.detach().requires_grad_()
    return torch.autograd.grad(tg.solve(S, alpha, **options).precision, S, upstream_for(S))[0]


def held_matrices(S: Tensor, alpha: float) -> float:
    """Return the backward pass's peak of memory, in units of S, as Linux counts it.

    With a low ``MALLOC_MMAP_THRESHOLD_``, no freed memory is there to be reused unseen.
    """

    def status(key: str) -> int:
        fields = dict(x.split(":", 1) for x in Path("/proc/self/status").read_text().splitlines())
        return 1024 * int(fields[key].split()[0])

    gradient(S, alpha)  # Loads the code, and starts the threads.
    S, upstream = S.detach().requires_grad_(), upstream_for(S)
    result = tg.solve(S, alpha)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    result.precision.backward(upstream)
    return (status("VmHWM") - before) / S.nbytes


def ratios(before: Tensor, S: Tensor, alpha: float) -> list[str]:
    S, upstream = S.detach().requires_grad_(), upstream_for(S)
    start, cold = tg.solve(before, alpha), tg.solve(S, alpha)
    ridge = alpha * torch.eye(S.shape[-1], dtype=S.dtype)
    forward, backward, warm, step, plain = best_times(
        lambda: tg.solve(S, alpha),
        lambda: torch.autograd.grad(cold.precision, S, upstream, retain_graph=True),
        lambda: tg.solve(S, alpha, init=start),
        lambda: torch.autograd.grad(tg.solve(S, alpha, init=start).precision, S, upstream),
        lambda: torch.autograd.grad(torch.linalg.inv(S + ridge), S, upstream),
    )
    figures = backward / forward, warm / forward, step / plain
    return [f"{1e3 * forward:.3g}", *(f"{figure:.2f}" for figure in figures)]


def steps(titles: list[str]) -> None:
    print_row(
        "Batch",
        "Type",
        "Cold forward, ms",
        "Backward ÷ cold",
        "Warm ÷ cold",
        "Warm step ÷ ridge step",
        "Gradient's error",
        header=True,
    )
    for title in titles:
        before, alpha = BATCHES[title]()
        S = drifted(before)
        exact = gradient(S, alpha, tol=1e-20)
        for name, dtype in TYPES.items():
            error = torch.dist(gradient(S.to(dtype), alpha), exact) / exact.norm()
            print_row(title, name, *ratios(before.to(dtype), S.to(dtype), alpha), f"{error:.0e}")


def memory(titles: list[str]) -> None:
    print_row("Batch", *(f"Matrices held, {name}" for name in TYPES), header=True)
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(2**16)}
    for title in titles:
        commands = ([sys.executable, "-m", __spec__.name, "--held", title, kind] for kind in TYPES)
        held = (float(subprocess.check_output(command, env=environment)) for command in commands)
        print_row(title, *(f"{count:.1f}" for count in held))


def one_small_problem() -> None:
    """Our time and the peer's are each the best of five turns."""
    S, tol = cases.bfi_bootstraps(1), cases.EQUAL_ACCURACY
    optimum = tg.solve(S, 0.05, tol=1e-11).objective.numpy()[None]
    start, moved = tg.solve(S[0], 0.05, tol=tol), drifted(torch.tensor(S[0])).numpy()
    ours, theirs = math.inf, math.inf
    for _ in range(5):
        ours = min(ours, best_time(lambda: tg.solve(S[0], 0.05, tol=tol)))
        outcome = peers.at_equal_accuracy("glassoFast", S, [0.05], optimum)
        theirs = min(theirs, outcome.seconds or math.nan)
    cold, warm = best_times(
        lambda: tg.solve(moved, 0.05, tol=tol), lambda: tg.solve(moved, 0.05, tol=tol, init=start)
    )
    print_row("25 × 25, µs", "`solve` ÷ glassoFast", "Warm ÷ cold", header=True)
    print_row(f"{1e6 * ours:.0f}", outcome.note or f"{ours / theirs:.2f}", f"{warm / cold:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--held", nargs=2, help=argparse.SUPPRESS)
    if held := parser.parse_args().held:
        S, alpha = BATCHES[held[0]]()
        print(held_matrices(S.to(TYPES[held[1]]), alpha))
        return
    titles = list(BATCHES if cases.DATA.is_dir() else GENERATED)
    steps(titles)
    if sys.platform == "linux":
        print()
        memory(titles)
    if cases.DATA.is_dir():
        print()
        one_small_problem()


if __name__ == "__main__":
    main()
