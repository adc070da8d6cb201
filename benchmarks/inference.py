"""The tests of ``inference``: their error rates by simulation, and their speed beside qgraph.

``python -m benchmarks.inference edges``, ``compare`` or ``speed``. The last needs R with qgraph.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torchglasso as tg
from torchglasso.inference._pairs import upper

from . import cases, scripts
from .models import related_graphs


def banded(p: int, *values: float) -> Tensor:
    """Return a precision whose partial correlations at distance 1, 2, … are these."""
    bands = sum(np.eye(p, k=k) * value for k, value in enumerate(values, 1))
    return torch.from_numpy(np.eye(p) - bands - np.transpose(bands))


def draws(precision: Tensor, count: int, n: int, seed: int) -> Tensor:
    return tg.datasets.sample(precision, count * n, seed=seed).view(count, n, -1)


def edge_rates(truth: Tensor, n: int, repetitions: int, **options: object) -> dict[str, float]:
    """Return each rate at the 5% level, as a mean over the repetitions."""
    batches = (draws(truth, 50, n, seed) for seed in range(repetitions // 50))
    S, edges = torch.cat([tg.empirical_covariance(X) for X in batches]), upper(truth) != 0
    fdr, holm = (tg.inference.edge_tests(S, n, correction=x, **options) for x in ("fdr", "holm"))
    covered, found = upper((fdr.lower <= truth) & (truth <= fdr.upper)), upper(fdr.significant)
    rates = {
        "Non-edges rejected": upper(fdr.p_value)[:, ~edges] <= 0.05,
        "Edges covered": covered[:, edges],
        "Non-edges covered": covered[:, ~edges],
        "FDR": found[:, ~edges].sum(1) / found.sum(1).clamp_min(1),
        "Holm: any false edge": upper(holm.significant)[:, ~edges].any(1),
        "Power, at that FDR": found[:, edges],
    }
    return {name: float(x.double().mean()) for name, x in rates.items()}


def edges(repetitions: int) -> Iterator[tuple[str, dict[str, float]]]:
    graphs = {
        "Chain of 0.4": banded(50, 0.4),
        "Bands of 0.25 and 0.1": banded(50, 0.25, 0.1),
        "Random": related_graphs(1, 50, 2, seed=0)[0][0],
        "Hubs": tg.datasets.hubs(50, size=10, value=-0.25),
    }
    for name, truth in graphs.items():
        yield f"{name}, n = 1,000", edge_rates(truth, 1000, repetitions)
    for n in (200, 80):
        yield f"Random, n = {n}", edge_rates(graphs["Random"], n, repetitions)
    yield "Chain, no refit", edge_rates(graphs["Chain of 0.4"], 1000, repetitions, refit=False)


def compare_rates(
    other: Tensor,
    sizes: tuple[int, int],
    repetitions: int,
    shift: float = 0,
    paired: bool = False,
    **options: object,
) -> dict[str, float]:
    """Return how often each test rejects at 5%, when the first group is a chain of 0.3."""
    truth, rejected = banded(len(other), 0.3), []
    for seed in range(repetitions):
        first = tg.datasets.sample(truth, sizes[0], seed=2 * seed)
        second = tg.datasets.sample(other, sizes[1], seed=2 * seed + 1)
        second = 0.6 * first + 0.8 * second if paired else second
        found = tg.inference.compare(
            first, second + shift, n_permutations=99, paired=paired, seed=seed, **options
        )
        own = found.structure_p_value, found.strength_p_value, float(found.edge_p_value[0, 1])
        rejected.append([p_value <= 0.05 for p_value in own])
    return dict(zip(["Structure", "Strength", "One edge"], np.mean(rejected, 0), strict=True))


def comparisons(repetitions: int) -> Iterator[tuple[str, dict[str, float]]]:
    same, cut = banded(10, 0.3), banded(10, 0.3)
    cut[0, 1] = cut[1, 0] = 0
    few = repetitions // 5
    yield "Same, 250 and 250", compare_rates(same, (250, 250), repetitions)
    yield "Same, 100 and 400", compare_rates(same, (100, 400), repetitions)
    yield "Same, 250 pairs", compare_rates(same, (250, 250), repetitions, paired=True)
    yield "Same, means 1 apart", compare_rates(same, (250, 250), few, shift=1)
    yield "That edge cut, 500 each", compare_rates(cut, (500, 500), few)
    yield "Every edge 0.2, 500 each", compare_rates(banded(10, 0.2), (500, 500), few)


_QGRAPH = """suppressMessages(library(qgraph))
network <- function(rows) suppressWarnings(suppressMessages(EBICglasso(cor(rows), nrow(rows))))
differences <- function(X) {
  first <- 1:(nrow(X) %/% 2); a <- network(X[first, ]); b <- network(X[-first, ])
  c(max(abs(a - b)), abs(sum(abs(a)) - sum(abs(b))) / 2)
}"""
_PART = 20  # Of the 1,000 rounds, those that R is timed on.


def speed() -> Iterator[tuple[str, dict[str, float]]]:
    X = cases.samples("bfi.npz")
    X = X[~np.isnan(X).any(1)]
    halves = np.array_split(X, 2)
    ours = {
        "compare": lambda: tg.inference.compare(*halves),
        "stability": lambda: tg.inference.stability(X),
    }
    theirs = {
        "compare": f"for (k in 1:{_PART}) answer <- differences(X[sample(nrow(X)), ])",
        "stability": f"for (drop in rep(seq(0.05, 0.75, length = 10), {_PART // 10})) answer <- "
        "centrality(network(X[sample(nrow(X), round((1 - drop) * nrow(X))), ]))$Betweenness",
    }
    for name, call in ours.items():
        call()
        start = time.perf_counter()
        call()
        seconds = time.perf_counter() - start
        outcome, _ = scripts.timed("R", _QGRAPH, theirs[name], X, 300)
        if outcome.seconds is None:
            raise SystemExit(f"qgraph: {outcome.note}")
        peer = outcome.seconds * 1000 / _PART
        yield name, {"Ours, seconds": seconds, "qgraph": peer, "Ratio": peer / seconds}
    found = ours["compare"]()
    print("Structure and strength:", found.structure, found.strength)
    print("From qgraph:", *scripts.timed("R", _QGRAPH, "answer <- differences(X)", X, 60)[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["edges", "compare", "speed"])
    parser.add_argument("--repetitions", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    simulate = edges if arguments.part == "edges" else comparisons
    for title, row in speed() if arguments.part == "speed" else simulate(arguments.repetitions):
        print(
            title, *(f"{name}: {value:.3g}" for name, value in row.items()), sep=" | ", flush=True
        )
