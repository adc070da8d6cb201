"""Mazumder and Hastie's timings of a whole path: ``python -m benchmarks.mazumder_hastie``.

Twenty penalties, 0.8ⁱ · 0.9 · α_max. "Dual" is ``glasso`` and "primal" is ``dpglasso`` with no
fallback. glassoFast is warm-started too. Every run has the same accuracy.
"""

import functools

import numpy as np
import torch

import torchglasso as tg

from . import cases, peers
from .versus import best_time, compare, print_row

TRUTHS = {1: functools.partial(tg.datasets.uniform, seed=0), 2: tg.datasets.ar2}
# (type, p, n): the printed seconds at TOL = 1e-4, in the order of the columns below.
PRINTED = {
    (1, 200, 50): (65.87, 50.99, 37.40, 23.32),
    (1, 200, 200): (35.29, 25.70, 17.32, 11.72),
    (1, 500, 200): (605.45, 559.14, 395.11, 191.88),
    (2, 200, 50): (110.18, 98.23, 48.98, 26.97),
    (2, 200, 200): (50.63, 40.68, 23.94, 9.97),
    (2, 500, 200): (1200.24, 885.76, 718.75, 291.61),
}
COLUMNS = ["Dual cold", "Dual warm", "Primal cold", "Primal warm"]
TOL = cases.EQUAL_ACCURACY


def primal(S: torch.Tensor, alphas: list[float], warm: bool) -> None:
    result = None
    for alpha in alphas:
        result = tg.dpglasso(S, alpha, tol=TOL, fallback=False, init=result if warm else None)


def row(kind: int, p: int, n: int) -> list[str]:
    S = tg.empirical_covariance(tg.datasets.sample(TRUTHS[kind](p), n, seed=1))
    alphas = (0.9 * float(tg.alpha_max(S)) * 0.8 ** np.arange(1, 21)).tolist()
    calls = [
        lambda: [tg.glasso(S, alpha, tol=TOL) for alpha in alphas],
        lambda: tg.path(S, alphas, tol=TOL),
        lambda: primal(S, alphas, warm=False),
        lambda: primal(S, alphas, warm=True),
    ]
    times = [best_time(call) for call in calls]
    optima = np.array([[float(result.objective) for result in tg.path(S, alphas, tol=1e-10)]])
    theirs = peers.at_equal_accuracy("glassoFast", S.numpy()[None], alphas, optima, warm=True)
    cells = [
        f"{ours:.2f} ({paper:.0f})" for ours, paper in zip(times, PRINTED[kind, p, n], strict=True)
    ]
    return [*cells, compare(theirs, times[1])]


def main() -> None:
    print_row("Type", "p", "n", *COLUMNS, "glassoFast, against dual warm", header=True)
    for key in PRINTED:
        print_row(*key, *row(*key))


if __name__ == "__main__":
    main()
