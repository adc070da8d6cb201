"""Tables 2–5 of Friedman, Hastie and Tibshirani (2010): ``python -m benchmarks.friedman_accuracy``.

p = 400, N = 200, and 20 trials. A cell is our AUC_f, the printed one, and their difference in
standard errors of that difference.
"""

import functools
import sys

import numpy as np
import torch

import torchglasso as tg
from torchglasso import datasets, graphs, metrics

from .versus import print_row

P, N, TRIALS = 400, 200, 20
STEP = 0.985  # From one α to the next. Edges that enter together are ranked by size.
TRUTHS = {
    "Random": datasets.erdos_renyi(P, n_edges=447, seed=0),
    "Hubs": datasets.hubs(P),
    "Cliques (−)": datasets.cliques(P),
    "Cliques (+)": datasets.cliques(P, value=0.5),
}
# For each truth, the printed mean and its standard error.
NEIGHBOURHOODS = [(0.555, 0.0050), (0.710, 0.0068), (0.339, 0.0064), (0.159, 0.0032)]
PRINTED = {
    "Correlation": [(0.554, 0.0051), (0.700, 0.0065), (0.409, 0.0082), (0.146, 0.0030)],
    "Graphical lasso": [(0.558, 0.0051), (0.704, 0.0067), (0.392, 0.0077), (0.146, 0.0030)],
    "Neighbourhoods, and": NEIGHBOURHOODS,
    "Neighbourhoods, or": NEIGHBOURHOODS,
    "Symmetric lasso": [(0.550, 0.0051), (0.609, 0.0060), (0.324, 0.0063), (0.156, 0.0032)],
    "Paired group lasso": [(0.550, 0.0051), (0.622, 0.0061), (0.323, 0.0064), (0.156, 0.0032)],
    "Statewise": [(0.494, 0.0049), (0.409, 0.0048), (0.186, 0.0025), (0.664, 0.0086)],
}


def along_a_path(method, S: torch.Tensor, n_edges: int, **options) -> torch.Tensor:
    """Score the pairs on a path that ends once it has had enough edges for all of the area."""
    largest = tg.alpha_max(S) if method is None else graphs.alpha_max(method, S)
    walk = tg.path if method is None else functools.partial(graphs.path, method)
    level = S.abs().triu(1).flatten().topk(3 * n_edges).values[-1]
    count = int(np.log(float(level / tg.alpha_max(S))) / np.log(STEP))
    while True:
        scores = metrics.entry_order(walk(S, largest * STEP ** torch.arange(count), **options))
        if scores.count_nonzero() >= 4 * n_edges:  # Both triangles, true and false.
            return scores
        count += 15


def trial(method: str, truth: torch.Tensor, seed: int) -> float:
    S = tg.correlation(datasets.sample(truth, N, seed=seed))
    n_edges = int(truth.triu(1).count_nonzero())
    scores = {
        "Correlation": lambda: S,
        "Graphical lasso": lambda: along_a_path(None, S, n_edges),
        "Neighbourhoods, and": lambda: along_a_path("neighborhood_lasso", S, n_edges, rule="and"),
        "Neighbourhoods, or": lambda: along_a_path("neighborhood_lasso", S, n_edges, rule="or"),
        "Symmetric lasso": lambda: along_a_path("symmetric_lasso", S, n_edges),
        "Paired group lasso": lambda: along_a_path("paired_group_lasso", S, n_edges),
        "Statewise": lambda: graphs.statewise(S, 2 * n_edges),
    }[method]()
    return float(metrics.fractional_auc(scores, truth))


def main() -> None:
    """Arguments, if any, choose the methods whose names start with them."""
    print_row("Method", *TRUTHS, header=True)
    for method, printed in PRINTED.items():
        if not method.startswith(tuple(sys.argv[1:]) or ""):
            continue
        cells = []
        for truth, (mean, error) in zip(TRUTHS.values(), printed, strict=True):
            areas = np.array([trial(method, truth, seed) for seed in range(TRIALS)])
            z = (areas.mean() - mean) / np.hypot(error, areas.std(ddof=1) / np.sqrt(TRIALS))
            cells.append(
                f"{areas.mean():.3f} ({mean:.3f}; {z:+.1f}){' **miss**' * int(abs(z) > 3)}"
            )
        print_row(method, *cells)


if __name__ == "__main__":
    main()
