"""The cost of choosing α: ``python -m benchmarks.selection``."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.preprocessing import scale

import torchglasso as tg

from . import cases, scripts
from .versus import best_time, compare, print_row, timed

CV_GRID = [0.4, 0.2, 0.1, 0.05]
SKLEARN = "answer = GraphicalLassoCV(alphas={}).fit(X).alpha_"
COR_AUTO = "answer <- cor_auto(as.data.frame(X), verbose = FALSE)"
HUGE = (
    "fit = pyhuge.huge_glasso(X, {}, verbose=False, input_type='data'); "
    "answer = pyhuge.huge_select(fit, 'stars', verbose=False).opt_lambda"
)


def returns() -> np.ndarray:
    return np.diff(np.log(cases.samples("sp500.npz")), axis=0)


def wide() -> None:
    """Every default on ``khan``, beside one cold solve at the α chosen."""
    X = cases.samples("khan_srbct.npz")
    S = tg.correlation(X)
    print_row(
        "Job", "α", "Seconds", "One cold solve", "Solves for each fold or subsample", header=True
    )
    for title, count, call in [
        ("`ebic`", 0, lambda: tg.select.ebic(S).alpha),
        ("`cross_validate`", 5, lambda: tg.select.cross_validate(X).alpha),
        ("`stars`", 20, lambda: tg.select.stars(X).alpha),
        ("`GraphicalLassoCV`", 5, lambda: tg.estimators.GraphicalLassoCV().fit(X).alpha_),
        (
            "`GraphicalLassoCV`, standardised",
            5,
            lambda: tg.estimators.GraphicalLassoCV().fit(scale(X)).alpha_,
        ),
    ]:
        alpha, seconds = timed(call)
        cold = best_time(partial(tg.solve, S, alpha, penalize_diagonal=title == "`stars`"))
        share = f"{seconds / count / cold:.1f}" if count else ""
        print_row(title, f"{alpha:.3g}", f"{seconds:.3g}", f"{cold:.2g}", share)


def small_enough() -> Iterator[tuple[str, np.ndarray]]:
    answers = cases.samples("bfi.npz")
    yield "bfi", answers[~np.isnan(answers).any(1)]
    yield "sp500", returns()
    for subject, X in enumerate(cases.samples("fmri_cni_cc200.npz")[4:6]):
        yield f"fMRI {subject}", X
    for p, kind in itertools.product((20, 60, 150, 500), ("chain", "planar", "hubs")):
        truth = tg.datasets.planar(p, seed=2) if kind == "planar" else getattr(tg.datasets, kind)(p)
        for n in (p // 2 + 5, 2 * p):
            yield f"{kind}, {n} × {p}", tg.datasets.sample(truth, n, seed=2).numpy()


def agreement() -> None:
    """Does stopping choose what the whole grid does?"""
    selectors = {
        "ebic": lambda X, **how: tg.select.ebic(tg.correlation(X), **how),
        "cross_validate": tg.select.cross_validate,
        "stars": tg.select.stars,
    }
    print_row("Selector", "Same α", "Time ÷ the whole grid's", "Differs on", header=True)
    for title, select in selectors.items():
        differing, times = [], []
        for name, X in small_enough():
            runs = [timed(partial(select, X, early_stop=stop)) for stop in (True, False)]
            differing += [name] * (runs[0][0].index != runs[1][0].index)
            times.append([seconds for _, seconds in runs])
        stopped, whole = np.sum(times, 0)
        same = f"{len(times) - len(differing)} of {len(times)}"
        print_row(f"`{title}`", same, f"{stopped / whole:.2f}", "; ".join(differing))


def against_peers(limit: float) -> None:
    X = returns()
    X = scale(X)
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


def genes() -> None:
    """Default EBIC on wide tables, and ``refit`` beside the lasso on Golub's graphs."""
    golub, khan = cases.samples("golub.npz"), cases.samples("khan_srbct.npz")
    arcene = cases.samples("arcene.npz")[:102]
    arcene = arcene[:, arcene.std(0) > 0]
    tables = {"golub": golub, "khan": khan, "arcene": arcene[:, :3000], "more": arcene[:, :6000]}
    print_row("Data", "Shape", "α", "Edges", "Seconds", header=True)
    for name, X in tables.items():
        choice, seconds = timed(partial(tg.select.ebic, tg.correlation(X)))
        shape, edges = "{} × {:,}".format(*X.shape), f"{len(choice.result.edges()):,}"
        print_row(
            name.replace("more", "arcene"), shape, f"{choice.alpha:.3g}", edges, f"{seconds:.2g}"
        )
    print()
    print_row("α", "Edges", "`solve`", "`refit`", header=True)
    S = tg.correlation(golub)
    for alpha in (0.95, 0.9, 0.85, 0.8):
        solve = partial(tg.solve, S, alpha, penalize_diagonal=False)
        ours, again = best_time(solve), best_time(partial(tg.refit, S, solve()))
        print_row(alpha, len(solve().edges()), f"{ours:.2g}", f"{again:.2g} ({again / ours:.0f}×)")


def ordinal(limit: float) -> None:
    print_row("Data", "Polychoric", "qgraph's `cor_auto`", "Largest difference", header=True)
    for name in ("ptsd", "bfi"):
        X = cases.samples(f"{name}.npz")
        X = X[~np.isnan(X).any(1)]
        ours = partial(tg.correlation, X, method="polychoric")
        outcome, theirs = scripts.timed("R", "library(qgraph)", COR_AUTO, X, limit)
        error = f"{abs(ours().numpy().ravel() - theirs).max():.0e}" if len(theirs) else ""
        print_row(name, f"{(seconds := best_time(ours)):.2g}", compare(outcome, seconds), error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=600, help="seconds for a peer")
    parts = {"peers": lambda: against_peers(arguments.limit), "wide": wide, "agreement": agreement}
    parts |= {"genes": genes, "ordinal": lambda: ordinal(arguments.limit)}
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tg.select.GridEdgeWarning)
    for name in arguments.only:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
