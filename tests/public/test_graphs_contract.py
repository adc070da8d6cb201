"""What every graph estimator promises."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from torchglasso import graphs
from torchglasso.graphs._api import ESTIMATORS

from ..problems import STORED, factor_model

S = np.stack([factor_model(10, 30, seed) for seed in range(3)])
ITERATIVE = [name for name in ESTIMATORS if name not in ("correlation_screen", "edge_in")]


@pytest.fixture(params=ESTIMATORS)
def method(request):
    return getattr(graphs, request.param)


def test_alpha_max_is_where_the_first_edge_enters(method):
    largest = graphs.alpha_max(method, S)[:, None, None]
    assert not method(S, largest).adjacency.any()
    assert not method(S, np.inf).adjacency.any()
    assert method(S, 0.99 * largest).adjacency.flatten(1).any(1).all()


def test_a_batch_and_a_path_equal_the_loop(method, dtype, device):
    given = torch.tensor(S, dtype=dtype, device=device)
    path = graphs.path(method, given, n_alphas=4, min_ratio=0.3)
    assert not path[0].adjacency.any()
    assert torch.equal(given.cpu(), torch.tensor(S, dtype=dtype))
    for member in range(3):
        alone, graph = method(given[member], path.alphas[3, member]), path[3][member]
        torch.testing.assert_close(graph.weights, alone.weights, rtol=0, atol=2e-4)
        assert (graph.weights.dtype, graph.weights.device.type) == (dtype, device)
        assert graph.converged
        assert graph.residual <= 1e-6
        assert torch.equal(graph.adjacency, graph.adjacency.T)


def test_any_grid_and_a_penalty_per_problem(method):
    alphas = np.array([0.3, 0.6, 0.45])
    path, batch = graphs.path(method, S[0], alphas), method(S[0], alphas[:, None, None])
    for graph, other in zip(path, batch, strict=True):
        torch.testing.assert_close(graph.weights, other.weights, rtol=0, atol=2e-4)
    assert method(S[:0], 0.3).weights.shape == (0, 10, 10)
    assert method([[1.0]], 0.3).edges() == []


@pytest.mark.parametrize("name", ITERATIVE)
def test_a_run_cut_short_warns_and_goes_on_from_there(name):
    method = getattr(graphs, name)
    with pytest.warns(tg.ConvergenceWarning, match=f"{name} did not reach") as caught:
        short = method(S, 0.1, max_iter=1, tol=1e-12)
    assert len(caught) == 1
    assert not short.converged.any()
    assert (short.residual > 1e-12).all()
    done = method(S, 0.1, init=short)
    assert done.converged.all()
    assert method(S, 0.1, init=done, tol=1e-5).n_iter.max() == 0


def test_one_bad_member(method):
    batch = S.copy()
    batch[1, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"S\[2, 3\] is nan in batch member 1"):
        method(batch, 0.3)
    graph = graphs.path(method, batch, [0.5, 0.3], on_error="nan")[1]
    assert graph.converged.tolist() == [True, False, True]
    assert graph.weights[1].isnan().all()
    torch.testing.assert_close(graph.weights[2], method(S[2], 0.3).weights, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", [*ITERATIVE, "edge_in"])
def test_an_indefinite_matrix_has_no_solution(name):
    indefinite = np.full((4, 4), -0.9) + 1.9 * np.eye(4)
    with pytest.raises(tg.UnboundedError, match="indefinite"):
        getattr(graphs, name)(indefinite, 0.01)


def test_duplicate_and_constant_columns(method):
    X = np.random.default_rng(0).normal(size=(12, 6))
    X[:, 1] = X[:, 0]
    graph = method(np.corrcoef(X.T), 0.3)
    assert graph.adjacency[0, 1]
    X[:, 5] = 2
    if method is graphs.graphical_group_lasso:
        with pytest.raises(tg.UnboundedError, match="variable 5 has variance 0"):
            method(np.cov(X.T), 0.3)
    else:
        assert not method(np.cov(X.T), 0.3).adjacency[5].any()


def through_torch(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def named_path():
    frame = pd.DataFrame(S[0], columns=list("abcdefghij"))
    return graphs.path("symmetric_lasso", frame, [0.9, 0.6])


@pytest.mark.parametrize(
    "travel",
    [
        through_torch,
        lambda path: pickle.loads(pickle.dumps(path)),
        lambda _: torch.load(STORED / "graph-path-1.pt"),
    ],
)
def test_graphs_travel_whole(travel):
    path = named_path()
    other = travel(path)
    assert other.alphas.tolist() == [0.9, 0.6]
    assert [link[:2] for link in other[1].edges()] == [link[:2] for link in path[1].edges()]
    assert other[1].edges()[0].source in "abcdefghij"
    assert f"edges={len(path[1].edges())}," in repr(other[1])
    torch.testing.assert_close(other[1].variances, path[1].variances, rtol=0, atol=1e-5)


def test_refusals():
    lasso = graphs.neighborhood_lasso
    for call, error, message in [
        (lambda: lasso(S, -1), ValueError, "0 or more"),
        (lambda: lasso(S, [0.1, 0.2, 0.3]), ValueError, "ambiguous"),
        (lambda: lasso(S, np.ones((10, 10))), ValueError, "no penalty per edge"),
        (lambda: lasso(S[0, :4], 0.1), ValueError, "must be a square"),
        (lambda: lasso(np.triu(S), 0.1), ValueError, "not symmetric"),
        (lambda: lasso(S, 0.1, rule="xor"), ValueError, "rule is"),
        (lambda: lasso(S, 0.1, from_data=True), TypeError, "'from_data'"),
        (lambda: lasso(S, 0.1, init=graphs.space(S, 0.3)), ValueError, "init must be"),
        (lambda: lasso(S, 0.1).precision, AttributeError, "refit"),
        (lambda: lasso(S, 0.1).edges(), ValueError, "Pick a member"),
        (lambda: graphs.statewise(S, 0.5), ValueError, "n_edges is"),
        (lambda: graphs.path(graphs.statewise, S), ValueError, "method is"),
        (
            lambda: graphs.edge_out(np.ones((2, 10**6)).cumsum(0), 1, from_data=True),
            MemoryError,
            "GB",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
