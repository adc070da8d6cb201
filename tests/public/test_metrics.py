"""Edge-recovery scores, against worked examples and scikit-learn."""

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_curve

import torchglasso as tg
from torchglasso import datasets, graphs, metrics

TRUTH = datasets.hubs(30, size=6, value=-0.3)
S = tg.correlation(datasets.sample(TRUTH, 40, seed=0))


def test_precision_recall_and_f1():
    found = np.zeros((2, 4, 4))
    found[0, 1, 0] = found[0, 0, 3] = 1  # One of a chain's three edges, and a false one.
    scores = metrics.edge_precision, metrics.edge_recall, metrics.edge_f1
    expected = [[1 / 2, 1], [1 / 3, 0], [2 / 5, 0]]
    assert [score(found, datasets.chain(4)).tolist() for score in scores] == expected
    assert metrics.edge_f1(tg.refit(S, TRUTH), TRUTH) == 1
    both, either = (graphs.neighborhood_lasso(S, 0.3, rule=rule) for rule in ("and", "or"))
    assert metrics.edge_precision(both, either) == 1 > metrics.edge_recall(both, either)


@pytest.mark.parametrize("scores", [S, S.round(decimals=1)], ids=["distinct", "tied"])
def test_the_area_is_that_under_the_start_of_the_roc_curve(scores):
    pairs = np.triu_indices(30, 1)
    real = TRUTH.numpy()[pairs] != 0
    false, true, _ = roc_curve(real, scores.abs().numpy()[pairs])
    grid = (np.arange(100_000) + 0.5) / 100_000 * real.sum() / (~real).sum()
    expected = np.interp(grid, false, true).mean()
    assert float(metrics.fractional_auc(scores, TRUTH)) == pytest.approx(expected, abs=1e-5)


def test_perfect_and_blind_rankings():
    areas = metrics.fractional_auc(torch.stack([TRUTH, torch.zeros(30, 30)]), TRUTH)
    assert areas.tolist() == pytest.approx([1, 25 / 410 / 2])


def test_paths_rank_edges_as_they_enter():
    path = graphs.path("correlation_screen", S, [0.3, 0.0, 0.5])
    assert metrics.fractional_auc(path, TRUTH) == metrics.fractional_auc(S, TRUTH)
    graph = graphs.statewise(S, 50)
    assert metrics.fractional_auc(graph, TRUTH) == metrics.fractional_auc(
        (51 - graph.order) * graph.adjacency, TRUTH
    )
    assert 0.2 < metrics.fractional_auc(tg.path(S, min_ratio=0.3), TRUTH) < 1


def test_refusals():
    for arguments, message in [
        ((S, torch.eye(30)), "at least one edge"),
        ((S, TRUTH[:5, :5]), "same variables"),
        ((S * np.nan, TRUTH), "holds NaN"),
        ((S[0], TRUTH), "must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            metrics.fractional_auc(*arguments)
