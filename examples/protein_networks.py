"""Draw node-sparse networks of flow-cytometry data: ``python examples/protein_networks.py FILE``.

These are Figures 1 and 2 of Friedman, Hastie and Tibshirani (2010), for the data of Sachs et al.
(2005). FILE is a CSV with a header, or an .npz with ``X`` and ``names``. With none, data are drawn.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import torchglasso as tg
from torchglasso import graphs


def read(file: Path | None) -> pd.DataFrame:
    if file is None:
        return pd.DataFrame(
            tg.datasets.sample(tg.datasets.hubs(11, size=4, value=-0.4), 500, seed=0)
        )
    if file.suffix.lower() == ".npz":
        with np.load(file) as arrays:
            return pd.DataFrame(arrays["X"], columns=arrays.get("names"))
    return pd.read_csv(file)


def main(file: Path | None = None, output: Path = Path("protein_networks.png")) -> dict[str, list]:
    table = read(file)
    names = np.array([str(name) for name in table.columns])
    S = tg.correlation(table)
    figure, panels = plt.subplots(2, 4, figsize=(14, 7.5), layout="constrained")
    places, arrivals = nx.circular_layout(names), {}
    for method, row in zip(["graphical_group_lasso", "edge_out"], panels, strict=True):
        path = graphs.path(method, S, n_alphas=200, min_ratio=0.2)
        # A node is in the model if its row of weights is not zero off the diagonal.
        inside = np.array(
            [graph.weights.clone().fill_diagonal_(0).any(1).numpy() for graph in path]
        )
        first = np.where(inside.any(0), inside.argmax(0), len(path))
        arrivals[method] = [names[first == index].tolist() for index in np.unique(first)]
        print(f"{method}: nodes enter as", *map("+".join, arrivals[method]))
        # The first graphs, at which nodes enter, are the sparse ones.
        shown = np.unique([*first[first < len(path)], len(path) - 1])
        for axis in row:
            axis.set_axis_off()
        for axis, index in zip(row, shown.tolist(), strict=False):
            network = nx.relabel_nodes(
                nx.Graph(path[index].adjacency.numpy()), dict(enumerate(names))
            )
            colours = np.where(inside[index], "orange", "lightgrey")
            nx.draw(network, places, axis, node_color=colours, node_size=900, edge_color="grey")
            for name, place in places.items():
                axis.text(*place, name, ha="center", va="center", size=8, parse_math=False)
            axis.set_title(f"{method}, α = {path.alphas[index]:.3f}")
    figure.savefig(output, dpi=80)
    plt.close(figure)
    print(f"Wrote {output}")
    return arrivals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path("protein_networks.png"))
    main(**vars(parser.parse_args()))
