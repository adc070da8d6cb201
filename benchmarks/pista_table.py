"""Table 1 of the pISTA paper beside ours: ``python -m benchmarks.pista_table``.

p = 1000, 30 standardised samples, float32, the paper's stopping rule, and the mean of five draws.
"""

import functools

import numpy as np
import torch

import torchglasso as tg

P, SAMPLES, DRAWS = 1000, 30, 5
GRAPHS = {
    "chain": tg.datasets.chain,
    "random": functools.partial(tg.datasets.random, seed=0),
    "planar": functools.partial(tg.datasets.planar, seed=0),
}
SOLVERS = {"pISTA": tg.pista, "G-ISTA": tg.gista}
# The printed iterations and non-zeros of each solver.
PRINTED = {
    ("chain", 0.6): [(2.0, 2959.2), (3.0, 2970.4)],
    ("chain", 0.4): [(6.6, 25307.2), (10.6, 25302.0)],
    ("random", 0.6): [(2.2, 2184.0), (3.6, 2191.2)],
    ("random", 0.4): [(6.4, 26335.2), (15.2, 26400.4)],
    ("planar", 0.6): [(2.0, 2995.6), (2.4, 3011.6)],
    ("planar", 0.4): [(15.4, 28495.2), (20.2, 28623.2)],
}


def main() -> None:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    columns = [f"{name} {what}" for name in SOLVERS for what in ("iterations", "non-zeros")]
    print("| Graph | α |", " | ".join(columns), "|\n|" + "---|" * (2 + len(columns)))
    for (graph, alpha), printed in PRINTED.items():
        truth = GRAPHS[graph](P)
        draws = torch.stack(
            [tg.datasets.sample(truth, SAMPLES, seed=seed) for seed in range(DRAWS)]
        )
        S = tg.correlation(draws, device=device, dtype=torch.float32)
        cells = []
        for solver, (iterations, nonzeros) in zip(SOLVERS.values(), printed, strict=True):
            result = solver(S, alpha, fallback=False, stop="subgradient", tol=1e-2)
            cells.append(f"{np.mean(result.n_iter.tolist()):.1f} ({iterations})")
            cells.append(f"{int(result.precision.count_nonzero()) / DRAWS:,.0f} ({nonzeros:,.0f})")
        print(f"| {graph} | {alpha} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
