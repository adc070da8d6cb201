"""The experiments of Fujiwara et al. (2017): ``python -m benchmarks.sting [times counts blocks]``.

Every time starts from the samples. ``sting`` runs at ``tol=1e-6``, and the peers at their defaults.
"""

import argparse
import time
import warnings

import numpy as np
import torch

import torchglasso as tg
from torchglasso._kernels.common.exchange import Status
from torchglasso._kernels.operators import native

from . import cases, scripts
from .versus import best_time, compare, print_row

NAMES = ["madelon", "isolet", "arcene"]
PEERS = {
    "R glasso": ("R", "library(glasso)", "answer <- glasso(cor(X), {rho})$niter"),
    "huge": (
        "Python",
        "import pyhuge",
        "answer = len(pyhuge.huge_glasso(X, [{rho}], verbose=False, input_type='data').icov)",
    ),
}
GLASSOFAST_BY_BLOCK = """
S <- cor(X); joined <- abs(S) > {rho}; left <- rep(TRUE, ncol(S)); answer <- 0
while (any(left)) {{
  block <- front <- which(left)[1]; left[front] <- FALSE
  while (length(front <- which(left & rowSums(joined[, front, drop = FALSE]) > 0))) {{
    left[front] <- FALSE; block <- c(block, front)
  }}
  if (length(block) > 1) {{
    begun <- Sys.time(); glassoFast(S[block, block], {rho})
    answer <- answer + as.numeric(Sys.time() - begun, units = "secs")
  }}
}}
"""


def samples(name: str) -> np.ndarray:
    """The peers refuse constant columns."""
    X = cases.samples(f"{name}.npz")
    return np.ascontiguousarray(X[:, X.std(axis=0) > 0])


def our_time(X: np.ndarray, rho: float) -> float:
    return best_time(lambda: tg.sting(X, rho, tol=cases.EQUAL_ACCURACY))


def times(limit: float) -> None:
    """Figure 1. A peer that runs out of time is not tried on the harder values of ρ."""
    print_row("Data", "ρ", "`sting`", *PEERS, header=True)
    for name in NAMES:
        X, hopeless = samples(name), set()
        for rho in (0.9, 0.7, 0.5):
            ours, cells = our_time(X, rho), []
            for peer, (language, setup, code) in PEERS.items():
                if peer in hopeless:
                    cells.append("not run")
                    continue
                outcome, _ = scripts.timed(language, setup, code.format(rho=rho), X, limit)
                late = outcome.note.startswith("over")
                cells.append(compare(outcome, ours) + (f" (over {limit / ours:.0f}×)" * late))
                hopeless |= {peer} if outcome.seconds is None else set()
            print_row(name, rho, f"{ours:.3g}", *cells)


def counts(_: float) -> None:
    """Figures 2 and 3: ρ = 0.7 and rank 100. Updates are counted on the largest block."""
    titles = ["Covariances without bounds", "With bounds", "Round-robin updates", "Selective"]
    print_row("Data", *titles, header=True)
    for name in NAMES:
        X = samples(name)
        result = tg.sting(X, 0.7, rank=100, tol=cases.EQUAL_ACCURACY)
        S = tg.correlation(X[:, (result.blocks == result.blocks.mode().values).numpy()])
        p, m = X.shape[1], len(S)
        table = np.zeros((9, 1))
        *_, batch = native.solve(
            S[None],
            torch.full((1, 1, 1), 0.7, dtype=S.dtype),
            table,
            native.Start(),
            None,
            penalize_diagonal=True,
            asymmetry=1e-4,
            screen=False,
            algorithm=native.Algorithm.GLASSO,
            tol=cases.EQUAL_ACCURACY,
            max_sweeps=1000,
            patience=60,
            in_float32=range(m + 1),
        )
        for _ in batch.pauses() if batch else ():
            pass
        status, *_, passes, updates = table[:, 0]
        assert status == Status.CONVERGED
        figures = p * (p - 1) // 2, result.n_covariances, passes * (m - 1), updates
        print_row(name, *(f"{figure:,.0f}" for figure in figures))


def blocks(limit: float) -> None:
    """``arcene`` at ρ = 0.9, against correlation, screening and glassoFast on each block."""
    X = samples("arcene")
    ours = our_time(X, 0.9)
    code = GLASSOFAST_BY_BLOCK.format(rho=0.9)
    outcome, inside = scripts.timed("R", "library(glassoFast)", code, X, limit)
    print_row("`sting`", "R, in all", "Inside glassoFast", header=True)
    print_row(
        f"{ours:.3g}", compare(outcome, ours), *(f"{t:.3g} ({t / ours:.1f}×)" for t in inside)
    )


def main() -> None:
    parts = {part.__name__: part for part in (times, counts, blocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*parts, []])
    parser.add_argument("--limit", type=float, default=180, help="seconds for a peer's fit")
    arguments = parser.parse_args()
    warnings.simplefilter("error", tg.ConvergenceWarning)
    for name in arguments.parts or parts:
        start = time.perf_counter()
        parts[name](arguments.limit)
        print(f"({time.perf_counter() - start:.0f} s)\n")


if __name__ == "__main__":
    main()
