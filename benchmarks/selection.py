"""Choosing α on standardised S&P 500 returns: ``python -m benchmarks.selection``."""

import argparse

import numpy as np

import torchglasso as tg

from . import cases, scripts
from .versus import best_time, compare, print_row

CV_GRID = [0.4, 0.2, 0.1, 0.05]
SKLEARN = "answer = GraphicalLassoCV(alphas={}).fit(X).alpha_"
HUGE = (
    "fit = pyhuge.huge_glasso(X, {}, verbose=False, input_type='data'); "
    "answer = pyhuge.huge_select(fit, 'stars', verbose=False).opt_lambda"
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=600, help="seconds for a peer")
    limit = parser.parse_args().limit
    X = np.diff(np.log(cases.samples("sp500.npz")), axis=0)
    X = (X - X.mean(0)) / X.std(0)
    # huge's default grid.
    grid = (float(tg.alpha_max(tg.correlation(X))) * np.geomspace(1, 0.1, 10)).tolist()
    print_row("Job", "Our α", "Ours", "The peer's α", "The peer", header=True)
    for title, ours, setup, code in [
        (
            "`GraphicalLassoCV`, against scikit-learn's",
            lambda: tg.estimators.GraphicalLassoCV(alphas=CV_GRID).fit(X).alpha_,
            "from sklearn.covariance import GraphicalLassoCV",
            SKLEARN.format(CV_GRID),
        ),
        (
            "`stars`, against huge's",
            lambda: tg.select.stars(X, alphas=grid).alpha,
            "import pyhuge",
            HUGE.format(grid),
        ),
    ]:
        alpha, seconds = ours(), best_time(ours)
        outcome, theirs = scripts.timed("Python", setup, code, X, limit)
        chosen = f"{theirs[0]:.3g}" if len(theirs) else ""
        print_row(title, f"{alpha:.3g}", f"{seconds:.3g}", chosen, compare(outcome, seconds))


if __name__ == "__main__":
    main()
