"""``sting`` up to 100,000 variables: ``python -m benchmarks.scale``.

Each size runs in a process of its own, whose peak memory includes Python, torch and X.
"""

import resource
import subprocess
import sys
import timeit

import numpy as np
import torch

import torchglasso as tg

from .versus import print_row

N, ALPHA = 200, 0.5


def draw(p: int) -> np.ndarray:
    """Groups of 2 to 500 variables, in a random order. Each group shares one factor."""
    generator = np.random.default_rng(0)
    X = generator.standard_normal((N, p))
    ends = np.cumsum(generator.integers(2, 501, p // 100))
    for group in np.split(generator.permutation(p), ends[ends < p]):
        loadings = generator.uniform(0.7, 1.3, len(group))
        X[:, group] += np.outer(generator.standard_normal(N), loadings)
    return X


def tiled_product(X: np.ndarray, width: int = 1024) -> None:
    """The upper triangle of XᵀX in float32, with nothing done to the tiles."""
    bands = torch.from_numpy(X).T.float().contiguous().split(width)
    buffer = torch.empty(width * width)
    for i, left in enumerate(bands):
        for right in bands[i:]:
            torch.mm(left, right.T, out=buffer[: len(left) * len(right)].view(len(left), -1))


def measure(p: int) -> None:
    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9

    tg.sting(draw(300), ALPHA)
    idle, X, results = peak(), draw(p), []
    ours = timeit.timeit(lambda: results.append(tg.sting(X, ALPHA, tol=1e-6)), number=1)
    (result,), memory = results, peak()
    product = timeit.timeit(lambda: tiled_product(X), number=1)
    print_row(
        f"{p:,}",
        int(result.blocks.bincount().max()),
        f"{(len(result.precision.values()) - p) // 2:,}",
        f"{result.gap:.0e}",
        f"{ours:.3g}",
        f"{product:.3g} ({ours / product:.2f}×)",
        f"{memory:.2f} ({memory - idle:.2f})",
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(int(sys.argv[1]))
    else:
        titles = ["Largest block", "Edges", "Gap", "`sting`", "XᵀX", "Peak GB (above idle)"]
        print_row("p", *titles, header=True)
        for size in (10_000, 25_000, 50_000, 100_000):
            subprocess.run([sys.executable, "-m", __spec__.name, str(size)], check=True)
