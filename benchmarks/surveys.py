"""False networks among independent yes/no items: ``python -m benchmarks.surveys``."""

import argparse
import warnings

import numpy as np

import torchglasso as tg

from .versus import print_row

SHARES = 0.01, 0.03, 0.1, 0.3, 0.5


def false_edges(p: int, n: int, share: float, seed: int) -> int:
    answers = np.random.default_rng(seed).random((n, p)) < share
    return len(tg.select.ebic(tg.correlation(answers, method="polychoric")).result.edges())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, nargs="+", default=[12, 30])
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("The median number of edges, and the share of runs that have over 5% of the pairs.")
    print_row("Items", "Rows", *(f"{share:.0%} yes" for share in SHARES), header=True)
    for p in options.items:
        for n in options.rows:
            runs = (
                np.array([false_edges(p, n, share, seed) for seed in range(options.seeds)])
                for share in SHARES
            )
            most = 0.05 * p * (p - 1) / 2
            print_row(p, n, *(f"{np.median(x):.0f}, {np.mean(x > most):.1%}" for x in runs))


if __name__ == "__main__":
    main()
