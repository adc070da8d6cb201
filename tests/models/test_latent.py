"""``latent`` against cvxpy, and the contract that every solver keeps."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from benchmarks.models import planted_factors

from ..families import latent_by_cvxpy, latent_objective
from ..problems import array, assert_valid, factor_model

SPREAD = np.linspace(0.2, 5, 8)
CASES = {
    "plain": (factor_model(8, 60), 0.1, 0.3, False),
    "penalised": (factor_model(8, 60), 0.1, 0.2, True),
    "singular": (factor_model(8, 5), 0.15, 0.3, False),
    "uneven": (factor_model(8, 60) * np.outer(SPREAD, SPREAD), 0.3, 0.5, True),
    "per edge": (factor_model(8, 60), abs(factor_model(8, 9, 1)) / 4, 0.3, False),
    "high rank": (factor_model(8, 60), 0.1, 0.01, False),
    "no rank": (factor_model(8, 60), 0.1, 3, False),
    "no edges": (factor_model(8, 60), 2, 0.3, False),
    "no alpha": (factor_model(8, 60), 0, 0.3, False),
}


@functools.cache
def optimum(name):
    return latent_objective(*latent_by_cvxpy(*CASES[name]), *CASES[name])


def solved(name, **options):
    *problem, penalize_diagonal = CASES[name]
    return tg.models.latent(*problem, penalize_diagonal=penalize_diagonal, **options)


def assert_certified(result, name):
    assert_valid(result)
    assert torch.equal(result.precision, result.sparse - result.low_rank)
    eps = torch.finfo(result.gap.dtype).eps
    assert np.linalg.eigvalsh(array(result.low_rank))[0] >= -10 * eps * result.low_rank.max()
    value = latent_objective(result.sparse, result.low_rank, *CASES[name])
    assert -1e-6 <= (value - optimum(name)) / 8 <= float(result.gap) + 1e-14
    assert float(result.objective) == pytest.approx(value, abs=1000 * eps)


@pytest.mark.parametrize("solver", ["auto", "dual_gradient"])
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_cvxpy(device, name, solver, dtype):
    result = solved(name, solver=solver, device=device, dtype=dtype)
    assert result.converged
    assert_certified(result, name)


@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_an_early_stop_is_valid_and_certified(max_iter):
    with pytest.warns(tg.ConvergenceWarning):
        assert_certified(solved("plain", max_iter=max_iter, tol=1e-14), "plain")


@pytest.mark.parametrize("rank_penalty", [50, np.inf])
def test_with_a_large_rank_penalty_it_is_solve(rank_penalty):
    S = factor_model(20, 40)
    result = tg.models.latent(S, 0.1, rank_penalty, tol=1e-13)
    alone = tg.solve(S, 0.1, penalize_diagonal=False, tol=1e-16)
    assert result.rank == 0
    assert not result.low_rank.any()
    np.testing.assert_allclose(result.precision, alone.precision, atol=1e-5)


def test_it_finds_the_planted_rank(dtype):
    graph, X = planted_factors(60, 3, 4000, seed=0)
    table = pd.DataFrame(X.numpy(), columns=[f"x{i}" for i in range(60)])
    result = tg.models.latent(tg.correlation(table), 0.05, 0.4, dtype=dtype)
    assert result.rank == 3
    assert "rank=3" in repr(result)
    assert tg.metrics.edge_f1(result, graph) > 0.75
    assert len(result.edges()) == (result.sparse.count_nonzero() - 60) // 2
    assert result.edges()[0].source.startswith("x")


def test_a_batch_and_its_bad_members():
    S = np.stack([factor_model(10, 50, seed) for seed in range(4)])
    costs = np.array([0.2, 0.5, -1, 20]).reshape(4, 1, 1)
    with pytest.raises(ValueError, match="rank_penalty is -1 in batch member 2"):
        tg.models.latent(S, 0.1, costs)
    batch = tg.models.latent(S, 0.1, costs, on_error="nan")
    assert batch.converged.tolist() == [True, True, False, True]
    assert batch.rank.tolist()[2:] == [-1, 0]
    alone = tg.models.latent(S[1], 0.1, 0.5)
    torch.testing.assert_close(batch[1].low_rank, alone.low_rank, atol=1e-3, rtol=0)
    assert tg.models.latent(S[0], 0.1, costs[:2]).rank.shape == (2,)
    assert tg.models.latent(S[:0], 0.1, 0.3).sparse.shape == (0, 10, 10)
    assert tg.models.latent([[4.0]], 0.1, 0.3).precision == 0.25


def test_warm_starts():
    cold = solved("plain")
    assert solved("plain", init=cold).n_iter == 0
    for init in (cold, cold.precision, 1e3 * np.eye(8)):
        assert_certified(solved("singular", init=init), "singular")


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale, dtype):
    S, alpha, cost, _ = CASES["plain"]
    result = tg.models.latent(S * scale, alpha * scale, cost * scale, dtype=dtype)
    np.testing.assert_allclose(array(result.low_rank) * scale, solved("plain").low_rank, atol=0.02)


def test_what_is_refused(monkeypatch):
    S = torch.tensor(factor_model(8, 60), requires_grad=True)
    with pytest.raises(NotImplementedError, match="not differentiable"):
        tg.models.latent(S, 0.1, 0.3)
    with torch.no_grad():
        assert tg.models.latent(S, 0.1, 0.3).converged
    with pytest.raises(ValueError, match="rank_penalty has shape"):
        tg.models.latent(S.detach(), 0.1, [0.3, 0.4])
    with pytest.raises(tg.UnboundedError):
        tg.models.latent([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], 0.1, 0.3)
    with pytest.raises(tg.UnboundedError):
        tg.models.latent(factor_model(8, 5), 0, 0.3)
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "3e7")
    with pytest.raises(MemoryError, match="latent model"):
        tg.models.latent(np.eye(600), 0.1, 0.3)


def test_stock_returns():
    result = tg.models.latent(cases.load("sp500").S, 0.1, 5)
    assert result.rank == 3
    assert float(result.objective) == pytest.approx(308.348573, abs=452e-8 + 1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_it_compiles_as_one_graph():
    def parts(S):
        result = tg.models.latent(S, 0.1, 0.5)
        return result.sparse, result.low_rank, result.gap

    S = torch.tensor(factor_model(10, 60, strength=2))
    found = torch.compile(parts, fullgraph=True, backend="aot_eager")(S)
    torch.testing.assert_close(found, parts(S))
    assert found[1].any()


@pytest.mark.parametrize("factor", [1, 1e3])
@pytest.mark.parametrize("penalties", [(0.05, 0.5), (0.5, 0.5), (1, 0.1)])
def test_it_converges_however_the_variables_are_scaled(factor, penalties):
    from sklearn.datasets import load_breast_cancer

    S = np.cov(factor * load_breast_cancer().data.T)
    result = tg.models.latent(S, *penalties)
    assert result.converged
    if factor == 1 and penalties == (0.05, 0.5):
        # This α leaves nothing for hidden variables to explain. An L within the tolerance of zero
        # may still count towards the rank, as rounding has it, so the objectives are compared.
        plain = tg.solve(S, penalties[0], penalize_diagonal=False, tol=1e-12)
        assert abs(plain.objective - result.objective) <= 1e-8 * len(S)
    else:
        assert result.rank > 0
    assert result.rank < 30
    assert (result.sparse == 0).any()
