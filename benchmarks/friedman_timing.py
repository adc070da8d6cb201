"""Table 1 of Friedman, Hastie and Tibshirani (2010): ``python -m benchmarks.friedman_timing``.

Seconds for 30 values of α, with the printed ones in brackets. The paper gives neither its grids nor
its first covariance. Here each grid runs from α_max to where the method has about as many edges as
the graphical lasso at a fifth of its own α_max, and the threshold is the paper's 0.001.
"""

import functools

import numpy as np
import torch

import torchglasso as tg
from torchglasso import datasets, graphs

from . import scripts
from .versus import best_time, compare, print_row

COUNT, RATIO, TOL = 30, 0.2, 1e-3
METHODS = {
    "Neighbourhoods": ("neighborhood_lasso", {}, (12.3, 245.0, 0.15)),
    "Paired group lasso": ("paired_group_lasso", {}, (3.0, 32.0, 0.03)),
    "SPACE": ("space", {}, (416.3, 280.6, 3.70)),
    "Symmetric lasso": ("symmetric_lasso", {}, (10.3, 66.0, 0.06)),
    "The same, approximate": ("symmetric_lasso", {"approximate": True}, (7.0, 42.3, 0.02)),
    "Edge-out (Section 4.4)": ("edge_out", {}, (6.3, 12.1, 0.1)),
}
GLASSO = (183.8, 767.5, 0.40)
HUGE = "fit = pyhuge.huge_mb(X, {alphas}, scr=False, verbose=False, input_type='data')"


def problems() -> dict[str, torch.Tensor]:
    covariances = [
        (500, datasets.uniform(500, density=0.2, seed=0)),
        (100, torch.eye(1000)),
        (1000, torch.eye(100)),
    ]
    return {
        f"N = {n}, p = {len(C)}": datasets.sample(C.inverse(), n, seed=0) for n, C in covariances
    }


def matching_ratio(method: str, S: torch.Tensor, n_edges: int) -> float:
    """Walk down from α_max in steps of 5%, to the first graph with that many edges."""
    largest, graph, ratio = float(graphs.alpha_max(method, S)), None, 1.0
    while graph is None or graph.adjacency.sum() < 2 * n_edges:
        ratio *= 0.95
        graph = getattr(graphs, method)(S, ratio * largest, init=graph, tol=TOL)
    return ratio


def table(samples: dict[str, torch.Tensor]) -> None:
    cases = {title: tg.correlation(X) for title, X in samples.items()}

    def row(title: str, calls: list, printed: tuple[float, ...]) -> None:
        print_row(
            title, *(f"{best_time(f):.3g} ({t})" for f, t in zip(calls, printed, strict=True))
        )

    print_row("Method", *cases, header=True)
    edges = [len(tg.solve(S, RATIO * tg.alpha_max(S)).edges()) for S in cases.values()]
    print_row("Edges at the end", *(f"{count:,}" for count in edges))
    # A gap is quadratic in the error, so this matches the others' threshold.
    lasso = functools.partial(tg.path, n_alphas=COUNT, min_ratio=RATIO, tol=TOL**2)
    row("Graphical lasso", [functools.partial(lasso, S) for S in cases.values()], GLASSO)
    path = functools.partial(graphs.path, n_alphas=COUNT, tol=TOL)
    for title, (method, options, printed) in METHODS.items():
        calls = [
            functools.partial(
                path, method, S, min_ratio=matching_ratio(method, S, count), **options
            )
            for S, count in zip(cases.values(), edges, strict=True)
        ]
        row(title, calls, printed)


def against_huge(cases: dict[str, torch.Tensor]) -> None:
    """Both start from the samples. huge returns only graphs, so accuracy is the wrong edges at the
    smallest α, and ours runs at the loosest tolerance, from 1e-4 down, that has no more of them."""
    print_row("Problem", "Wrong edges: ours", "huge's", "`neighborhood_lasso`", "huge", header=True)
    for title, X in cases.items():
        S = tg.correlation(X)
        alphas = (tg.alpha_max(S) * RATIO ** torch.linspace(0, 1, COUNT, dtype=S.dtype)).tolist()
        code = HUGE.format(alphas=alphas) + "; answer = fit.path[-1].toarray()"
        outcome, theirs = scripts.timed("Python", "import pyhuge", code, X.numpy(), 120)
        if outcome.seconds is None:
            print_row(title, "", "", "", outcome.note)
            continue

        def path(tol: float, X: torch.Tensor = X, alphas: list = alphas) -> graphs.GraphPath:
            return graphs.path("neighborhood_lasso", tg.correlation(X), alphas, tol=tol)

        exact = path(1e-11)[-1].adjacency.numpy()
        allowed = np.sum((theirs.reshape(S.shape) != 0) != exact) // 2
        for tol in 10.0 ** -np.arange(4, 12):
            if (wrong := np.sum(path(tol)[-1].adjacency.numpy() != exact) // 2) <= allowed:
                break
        ours = best_time(functools.partial(path, tol))
        print_row(title, wrong, allowed, f"{ours:.3g}", compare(outcome, ours))


if __name__ == "__main__":
    for part in (against_huge, table):
        part(problems())
        print()
