"""Cluster 178 wines by their chemistry, and draw each cluster's graph.

The data are scikit-learn's copy of those of Forina et al. The three cultivars are used only to
score the clusters.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

import torchglasso as tg


def main(output: Path = Path("wine_clusters.png")) -> tuple[int, float]:
    table, cultivars = load_wine(return_X_y=True, as_frame=True)
    table = (table - table.mean()) / table.std()
    choice = tg.select.mixture(table, range(1, 6), n_alphas=7, min_ratio=0.01, n_init=3)
    mixture, count = choice.model, choice.n_components
    score = adjusted_rand_score(cultivars, mixture.predict(table))
    print(f"{choice} predicts held-out wines best. Its adjusted Rand index is {score:.2f}.")

    figure, axes = plt.subplots(
        1, count, figsize=(6 * count, 6), layout="constrained", squeeze=False
    )
    graphs = mixture.graphs()
    for k, axis in enumerate(axes[0]):
        edges = graphs[k].edges()
        title = f"Cluster {k}: {mixture.weights[k]:.0%} of the wines, {len(edges)} edges"
        print(title, *(f"{edge.source} ~ {edge.target}" for edge in edges[:2]), sep="; ")
        tg.plot.network(graphs[k], ax=axis, layout="circle")
        axis.set_title(title)
    figure.savefig(output, dpi=80)
    plt.close(figure)
    print(f"Wrote {output}")
    return count, score


if __name__ == "__main__":
    main()
