"""Paths and alpha_max."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg

from ..problems import SOLVERS, STORED, assert_certified, factor_model, optimum, penalty_matrix

S = factor_model(20, 30)
BATCH = np.stack([S, 4 * factor_model(20, 30, seed=1)])


def test_alpha_max_is_where_the_first_edge_appears(device):
    largest = tg.alpha_max(torch.tensor(BATCH, device=device)).view(2, 1, 1)
    for factor, edges in [(1, 0), (0.999, 1)]:
        assert [len(member.edges()) for member in tg.solve(BATCH, factor * largest)] == [edges] * 2
    assert tg.alpha_max([[0.0]]) == 0
    weights = [[0, 0, 2], [0, 0, np.inf], [2, np.inf, 0]]
    assert tg.alpha_max(np.full((3, 3), 0.5), weights=weights) == 0.25


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "solve"])
def test_every_point_is_certified_in_the_order_given(name, device):
    alphas = np.array([0.2, 0.6, 0.05, 0.4, 0.4])
    path = tg.path(S, alphas, solver=name, penalize_diagonal=False, device=device)
    assert path.alphas.tolist() == alphas.tolist()
    for alpha, result in zip(alphas, path, strict=True):
        penalty = penalty_matrix(S, alpha, False)
        assert_certified(result, S, penalty, optimum(S, penalty))
        assert result.solver.startswith(name)


def test_each_member_gets_its_own_grid(device, dtype):
    path = tg.path(BATCH, n_alphas=5, min_ratio=0.1, device=device, dtype=dtype)
    expected = np.geomspace(1, 0.1, 5)[:, None] * tg.alpha_max(BATCH).numpy()
    np.testing.assert_allclose(path.alphas.cpu(), expected, rtol=1e-6)
    assert not path[0][1].edges()
    direct = tg.solve(BATCH[1], float(expected[-1, 1]))
    assert float(path[-1].objective[1]) == pytest.approx(float(direct.objective), abs=3e-4)


def test_warm_starts_save_sweeps():
    large = factor_model(100, 50)
    path = tg.path(large, min_ratio=0.03)
    cold = sum(tg.solve(large, alpha).n_iter for alpha in path.alphas)
    assert sum(result.n_iter for result in path) < cold
    assert tg.path(large, [0.1, 0.1])[1].n_iter == 0


def test_weights_and_names():
    weights = np.ones((20, 20))
    weights[0, 1:], weights[2, 3], weights[3, 2] = np.inf, 0, 0
    frame = pd.DataFrame(S, columns=[f"x{i}" for i in range(20)])
    path = tg.path(frame, [5, 0.1, 0], weights=weights)
    assert [edge[:2] for edge in path[0].edges()] == [("x2", "x3")]
    assert all(result.precision[0].count_nonzero() == 1 for result in path)


def test_sparse_storage_is_smaller_and_loses_nothing(monkeypatch):
    large = tg.correlation(tg.datasets.sample(tg.datasets.chain(200), 100, seed=0))
    dense = tg.path(large, n_alphas=6, min_ratio=0.4)
    monkeypatch.setattr("torchglasso._path._DENSE_BYTES", 10**6)
    sparse = tg.path(large, n_alphas=6, min_ratio=0.4)
    assert len(pickle.dumps(sparse)) < len(pickle.dumps(dense)) / 10
    for ours, theirs in zip(sparse[::-1], dense[::-1], strict=True):
        assert torch.equal(ours.precision, theirs.precision)
        assert ours.objective == theirs.objective


@pytest.mark.filterwarnings("ignore:Validating sparse tensor invariants")  # From torch 2.14.
def test_a_stored_path_of_format_1_opens():
    stored = torch.load(STORED / "path-1.pt", weights_only=True)
    fresh = tg.path(S, [0.9, 0.2])
    assert torch.equal(stored.alphas, fresh.alphas)
    for old, new in zip(stored, fresh, strict=True):
        torch.testing.assert_close(old.precision, new.precision, rtol=0, atol=1e-3)
        torch.testing.assert_close(old.objective, new.objective)


def test_one_warning_and_one_bar(capsys):
    with pytest.warns(tg.ConvergenceWarning, match="3 of 4 values") as caught:
        path = tg.path(S, [2, 0.3, 0.2, 0.1], max_iter=1, progress=True)
    assert len(caught) == 1
    assert "4/4" in capsys.readouterr().err
    assert repr(path) == "Path(n_alphas=4, converged=1/4)"


def test_a_path_that_runs_out_of_solutions():
    indefinite = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    with pytest.raises(tg.UnboundedError, match=r"alphas\[1\].*on_error"):
        tg.path(indefinite, [0.5, 0.1], penalize_diagonal=False)
    path = tg.path(indefinite, [0.5, 0.1, 0.05], penalize_diagonal=False, on_error="nan")
    assert [bool(result.converged) for result in path] == [True, False, False]


def test_a_bad_member_does_not_cost_the_others_their_path():
    path = tg.path(np.stack([S, S * np.nan]), n_alphas=4, on_error="nan")
    assert all(result.converged.tolist() == [True, False] for result in path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alphas": 20}, "n_alphas"),
        ({"alphas": []}, "one or more"),
        ({"alphas": [0.1, -1]}, "holds -1"),
        ({"n_alphas": 0}, "n_alphas is 0"),
        ({"min_ratio": 2}, "min_ratio is 2"),
        ({"solver": "quic"}, "dpglasso"),
        ({"S": S * np.nan}, "must be finite"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.path(**{"S": S} | arguments)
