"""Tables 1 and 2 of the pISTA paper beside ours: ``python -m benchmarks.pista_table [--large]``.

3% as many standardised samples as variables, float32, and the paper's stopping rule, which turns
screening off. A cell is the iterations and the non-zeros, with the printed ones in brackets.
"""

import argparse
import functools

import numpy as np
import torch

import torchglasso as tg

from .versus import print_row

GRAPHS = {
    "chain": tg.datasets.chain,
    "random": functools.partial(tg.datasets.random, seed=0),
    "planar": functools.partial(tg.datasets.planar, seed=0),
}
SOLVERS = {"pISTA": tg.pista, "G-ISTA": tg.gista, "OBN": tg.obn, "ALM": tg.alm}
TABLE_1 = {
    ("chain", 0.6): [(2.0, 2959.2), (3.0, 2970.4), (2.0, 2959.2), (11.0, 2966.0)],
    ("chain", 0.4): [(6.6, 25307.2), (10.6, 25302.0), (4.0, 25246.0), (53.8, 25246.8)],
    ("random", 0.6): [(2.2, 2184.0), (3.6, 2191.2), (2.2, 2185.2), (14.0, 2209.0)],
    ("random", 0.4): [(6.4, 26335.2), (15.2, 26400.4), (4.6, 26246.4), (53.4, 26256.8)],
    ("planar", 0.6): [(2.0, 2995.6), (2.4, 3011.6), (2.0, 2997.6), (10.2, 3039.6)],
    ("planar", 0.4): [(15.4, 28495.2), (20.2, 28623.2), (5.6, 28290.4), (69.6, 28312.8)],
}
TABLE_2 = {("chain", 0.4): [(3.0, 34685.2), (6.0, 35104.0)]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="Table 2's first row: p = 10,000")
    parser.add_argument("--draws", type=int, default=5)
    arguments = parser.parse_args()
    p, table = (10_000, TABLE_2) if arguments.large else (1000, TABLE_1)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    print_row("Graph", "α", *list(SOLVERS)[: len(table["chain", 0.4])], header=True)
    for (graph, alpha), printed in table.items():
        figures = np.zeros((len(printed), 2))
        for seed in range(arguments.draws):
            X = tg.datasets.sample(GRAPHS[graph](p), p * 3 // 100, seed=seed)
            S = tg.correlation(X, device=device, dtype=torch.float32)
            for row, solver in zip(figures, SOLVERS.values(), strict=False):
                result = solver(S, alpha, fallback=False, stop="subgradient", tol=1e-2)
                row += int(result.n_iter), int(result.precision.count_nonzero())
        cells = [
            f"{ours[0]:.1f} ({theirs[0]}); {ours[1]:,.0f} ({theirs[1]:,.0f})"
            for ours, theirs in zip(figures / arguments.draws, printed, strict=True)
        ]
        print_row(graph, alpha, *cells)


if __name__ == "__main__":
    main()
