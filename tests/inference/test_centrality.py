import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from benchmarks.inference import banded, draws
from torchglasso.inference import centrality, stability

X = tg.datasets.sample(tg.datasets.hubs(12, size=4, value=-0.4), 400, seed=0)


def random_weights(p, density, seed, tied=False):
    generator = np.random.default_rng(seed)
    values = generator.choice([-0.2, 0.1, 0.2], (p, p)) if tied else generator.normal(size=(p, p))
    weights = np.triu(values * (generator.random((p, p)) < density), 1)
    return weights + weights.T


def by_networkx(weights):
    graph, p = nx.from_numpy_array(weights), len(weights)
    for *_, edge in graph.edges(data=True):
        edge["size"], edge["length"] = abs(edge["weight"]), 1 / abs(edge["weight"])
    columns = (
        dict(graph.degree(weight="size")),
        dict(graph.degree(weight="weight")),
        {k: x / (p - 1) for k, x in nx.closeness_centrality(graph, distance="length").items()},
        nx.betweenness_centrality(graph, weight="length", normalized=False),
    )
    return np.transpose([list(column.values()) for column in columns])


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize(("p", "density"), [(2, 1), (9, 0), (15, 0.1), (30, 0.3), (150, 0.015)])
def test_a_batch_has_networkx_s_values(p, density, tied):
    batch = np.stack([random_weights(p, density, seed, tied) for seed in range(6)])
    found = centrality(batch.reshape(2, 3, p, p)).to_pandas()
    np.testing.assert_allclose(found, np.vstack([by_networkx(x) for x in batch]), atol=1e-9)
    np.testing.assert_allclose(found.loc[1, 0], centrality(batch[3]).to_pandas())


def test_sources_in_several_parts(monkeypatch):
    monkeypatch.setattr(tg.inference._shortest_paths, "_ENTRIES", 1000)
    batch = np.stack([random_weights(20, 0.3, seed) for seed in range(3)])
    expected = np.vstack([by_networkx(x) for x in batch])
    np.testing.assert_allclose(centrality(batch).to_pandas(), expected, atol=1e-9)


def test_bfi_has_qgraph_s_values():
    found = centrality(tg.select.ebic(tg.correlation(cases.samples("bfi.npz"), missing="drop")))
    # From centrality_auto on EBICglasso's graph, in qgraph 1.9.3.
    np.testing.assert_allclose(
        found.strength[::5], [0.6279, 0.8139, 0.9036, 1.169, 0.8049], atol=1e-3
    )
    influence = [-0.1296, 0.4419, -0.0417, 1.0258, 0.3986]
    np.testing.assert_allclose(found.expected_influence[::5], influence, atol=1e-3)
    closeness = [0.0022004, 0.0023545, 0.0023675, 0.0021533, 0.0022748]
    np.testing.assert_allclose(found.closeness[::5], closeness, rtol=1e-3)
    assert found.betweenness.tolist() == [
        *[6, 24, 25, 16, 12, 1, 17, 0, 20, 31, 0, 22, 24],
        *[25, 21, 7, 4, 31, 43, 10, 0, 11, 15, 8, 1],
    ]


def test_whatever_holds_a_graph():
    S = tg.correlation(pd.DataFrame(X.numpy(), columns=list("abcdefghijkl")))
    result = tg.solve(S, 0.1, tol=1e-14)
    expected = centrality(result).to_pandas()
    assert set(expected.strength.nlargest(3).index) == set("aei")
    sparse = tg.sting(X, 0.1, tol=1e-14)
    for graph in (result.precision, result.partial_correlation, sparse):
        np.testing.assert_allclose(centrality(graph).to_pandas(), expected, atol=1e-5)
    pair = tg.correlation(X.view(2, 200, 12))
    for batch in (tg.models.joint(pair, 0.1, 0.05), tg.graphs.space(pair, 0.1)):
        torch.testing.assert_close(centrality(batch).closeness[1], centrality(batch[1]).closeness)


def test_an_invalid_member_has_nan():
    S = tg.correlation(X.view(2, 200, 12))
    S[0] = torch.nan
    strength = centrality(tg.solve(S, 0.1, on_error="nan")).strength
    assert strength[0].isnan().all()
    assert strength[1].min() > 0


@pytest.mark.parametrize(
    ("graph", "message"),
    [(X, "select.ebic"), (torch.ones(3, 3).triu(), "symmetric"), (-torch.eye(3), "'weights'")],
)
def test_what_is_no_graph(graph, message):
    with pytest.raises(ValueError, match=message):
        centrality(graph)


def test_stability_is_that_of_a_plain_loop(device):
    def strength(rows):
        result = tg.solve(tg.correlation(rows), 0.1, penalize_diagonal=False)
        return centrality(result).strength

    found = stability(X, alpha=0.1, n_resamples=40, drops=[0.9, 0.5], threshold=0.9, device=device)
    generator, whole = np.random.default_rng(0), strength(X)
    parts = [X[generator.permutation(400)[:size]] for size in [200] * 20 + [40] * 20]
    expected = np.array([np.corrcoef(strength(rows), whole)[0, 1] for rows in parts])
    np.testing.assert_allclose(found.correlations["strength"], expected, atol=1e-3)
    assert (expected[:20] > 0.9).mean() >= 0.95 > (expected[20:] > 0.9).mean()
    assert found.coefficient["strength"] == 0.5
    assert found.to_pandas().share_above[1] == (expected[20:] > 0.9).mean()


def test_hubs_are_stable_and_noise_is_not():
    assert stability(X, n_resamples=100).coefficient["strength"] > 0.5
    noise = draws(banded(12, 0.0), 1, 400, seed=0)[0]
    assert set(stability(noise, n_resamples=100).coefficient.values()) == {0}


def test_stability_takes_names_ranks_and_gaps_and_counts_trouble():
    table = pd.DataFrame(X.where(X < 3, torch.nan).numpy(), columns=list("abcdefghijkl"))
    table["l"] = (np.arange(400) == 0).astype(float)
    with pytest.warns(RuntimeWarning, match=r"of 30 resamples, .*'l'"):
        found = stability(table, n_resamples=30, method="spearman", missing="drop")
    assert 0 < found.n_constant < 30
    assert found.result.names == tuple(table)


def test_a_resample_with_no_solution_is_unstable():
    with pytest.warns(RuntimeWarning, match="5 of 10 resamples.*counted as unstable"):
        found = stability(X, alpha=0, n_resamples=10, drops=[0.1, 0.98])
    assert (found.n_failed, found.coefficient["edges"]) == (5, 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drops": [25]}, "drops"),
        ({"drops": [0.995]}, "too few samples"),
        ({"n_resamples": 5}, "n_resamples"),
        ({"threshold": 70}, "threshold"),
    ],
)
def test_bad_input_to_stability(options, message):
    with pytest.raises(ValueError, match=message):
        stability(X, **options)
