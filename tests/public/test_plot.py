"""What the pictures hold, and the exports."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import torchglasso as tg
from torchglasso import plot

NAMES = ["$a_{$", "_b", r"\c", "d", "e", "f"]
TRUTH = np.eye(6)
TRUTH[0, 1] = TRUTH[1, 0] = -0.5
TRUTH[1, 2] = TRUTH[2, 1] = 0.3
FRAME = pd.DataFrame(tg.datasets.sample(TRUTH, 500, seed=0).numpy(), columns=NAMES)
S = tg.correlation(FRAME)


@pytest.fixture
def ax():
    figure, axis = plt.subplots()
    yield axis
    figure.canvas.draw()  # It fails if a name is read as mathematics.
    plt.close("all")


def texts(items):
    return [item.get_text() for item in items]


GRAPHS = {
    "result": lambda: tg.solve(S, 0.2),
    "sparse": lambda: tg.sting(FRAME, 0.2),
    "regression": lambda: tg.graphs.neighborhood_lasso(S, 0.2),
    "precision graph": lambda: tg.graphs.symmetric_lasso(S, 0.4),
    "estimator": lambda: tg.estimators.GraphicalLasso(0.2).fit(FRAME),
    "bootstrap": lambda: tg.select.bootstrap(FRAME, 0.2, n_resamples=2),
    "matrix": lambda: pd.DataFrame(TRUTH, columns=NAMES),
}


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_network_is_signed_weighted_and_labelled(graph, ax):
    groups = dict(zip(reversed(NAMES), ["x", "x", "x", "_$y_{$", "_$y_{$", "_$y_{$"], strict=True))
    assert plot.network(GRAPHS[graph](), ax=ax, groups=groups) is ax
    lines, nodes = ax.collections
    negative, positive = lines.get_colors()
    assert negative[0] > negative[2]
    assert positive[2] > positive[0]
    assert lines.get_linewidths()[1] > lines.get_linewidths()[0]
    np.testing.assert_allclose(lines.get_segments()[1], nodes.get_offsets()[:2])
    assert texts(ax.texts) == NAMES
    assert texts(ax.get_legend().get_texts()) == ["_$y_{$", "x"]
    assert (nodes.get_facecolors()[0] != nodes.get_facecolors()[5]).any()


def test_the_sparsity_pattern(ax):
    result = tg.solve(S, 0.2)
    plot.sparsity(result, ax=ax)
    np.testing.assert_allclose(
        ax.images[0].get_array().filled(0) + np.eye(6), result.partial_correlation
    )
    assert texts(ax.get_xticklabels()) == NAMES
    assert len(plot.sparsity(tg.datasets.chain(200)).collections[0].get_offsets()) == 398


def test_graphs_with_no_edge(ax):
    assert plot.network(tg.solve(S, 1), ax=ax).collections[0].get_segments() == []
    assert plot.sparsity(tg.solve(S, 1)).images[0].get_array().count() == 0
    assert not plot.path(tg.path(S, [1, 2])).lines


def test_the_path(ax):
    path = tg.path(S, [0.1, 0.9, 0.3])
    strongest = plot.path(path, ax=ax, n_labels=2).lines[0].get_xydata()
    expected = [[path.alphas[i], path[i].partial_correlation[0, 1]] for i in (0, 2, 1)]
    np.testing.assert_allclose(strongest, expected)
    assert texts(ax.get_legend().get_texts())[0] == "$a_{$ – _b"
    assert len(plot.path(tg.graphs.path("space", S, n_alphas=3)).lines) >= 2


def test_selection_curves(ax):
    for choice in (tg.select.ebic(S, 500), tg.select.cross_validate(FRAME), tg.select.stars(FRAME)):
        lines = plot.selection(choice).lines
        np.testing.assert_allclose(lines[0].get_ydata(), choice.scores.flip(0))
        assert lines[-1].get_xdata()[0] == choice.alpha


def test_convergence(ax):
    history = []
    result = tg.pista(S, 0.02, callback=history.append)
    plot.convergence({"_$x_{$": history}, ax=ax)
    assert ax.lines[0].get_xydata()[-1].tolist() == pytest.approx(
        [int(result.n_iter), float(result.gap)]
    )


@pytest.mark.parametrize("graph", ["result", "sparse", "regression"])
def test_exports(graph):
    result = GRAPHS[graph]()
    network, (source, target, weight) = result.to_networkx(), result.edges()[0]
    assert list(network) == NAMES
    assert network[source][target]["weight"] == weight > 0
    assert result.to_pandas().to_numpy().tolist() == list(map(list, result.edges()))
    assert result.to_scipy()[0, 1] != 0 == result.to_scipy()[0, 2]


def test_refusals(ax):
    result = tg.solve(S, 0.2)
    for call, message in [
        (lambda: plot.network(tg.solve([S, S], 0.2)), "Pick a member"),
        (lambda: plot.network(FRAME), "one precision"),
        (lambda: plot.network(result, groups=[1, 2]), "each of the 6"),
        (lambda: plot.network(result, layout="grid"), "layout is"),
        (lambda: plot.convergence(result), "Record a history"),
        (
            lambda: tg.solve(pd.DataFrame(np.eye(2), columns=["a", "a"]), 1).to_networkx(),
            "named 'a'",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
