"""Each graph estimator against an independent solver, or its stationarity conditions."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torchglasso as tg
from torchglasso import graphs

from ..problems import array


def samples(n, p, seed=0):
    """Centred columns of norm 1. The first few share factors, and the last is on its own."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, p)) * np.linspace(
        1.5, 0, p
    )
    X -= X.mean(0)
    return X / np.linalg.norm(X, axis=0)


@pytest.fixture(params=[(40, 7), (6, 9)], ids=["n > p", "n < p"])
def X(request):
    return samples(*request.param)


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem.value


def hollow(matrix):
    return matrix - np.diag(matrix.diagonal())


def pairs(B):
    i, j = np.triu_indices(B.shape[0], 1)
    return cp.vstack([B[i, j], B[j, i]])


PENALTIES = {
    "neighborhood_lasso": lambda B: cp.sum(cp.abs(B)),
    "paired_group_lasso": lambda B: cp.sum(cp.norm(pairs(B), axis=0)),
    "edge_out": lambda B: cp.sum(cp.norm(B, axis=1)),
    "edge_in": lambda B: cp.sum(cp.norm(B, axis=0)),
}


@pytest.mark.parametrize("method", PENALTIES)
@pytest.mark.parametrize("ratio", [0.7, 0.1])
def test_regressions_against_cvxpy(X, method, ratio):
    S = X.T @ X
    alpha = ratio * float(graphs.alpha_max(method, S))
    B = cp.Variable(S.shape)
    objective = cp.sum_squares(X - X @ B) / 2 + alpha * PENALTIES[method](B)
    best, expected = minimise(objective, [cp.diag(B) == 0]), B.value
    B.value = array(getattr(graphs, method)(S, alpha, tol=1e-9).weights)
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert B.value == pytest.approx(expected, abs=2e-3)
    assert not B.value.diagonal().any()
    assert ratio < 0.5 or (B.value == 0).sum() > len(S)


@pytest.mark.parametrize("ratio", [0.7, 0.1])
def test_the_symmetric_lasso_against_cvxpy(X, ratio):
    S, p = X.T @ X, X.shape[1]
    alpha = ratio * float(graphs.alpha_max("symmetric_lasso", S))
    T = cp.Variable((p, p), symmetric=True)
    # (9), with 1 / σʲʲ on the diagonal.
    fits = sum(cp.quad_over_lin(X @ T[:, j], T[j, j]) - cp.log(T[j, j]) for j in range(p))
    objective = fits / 2 + alpha * cp.sum(cp.abs(cp.upper_tri(T)))
    best = minimise(objective)
    graph = graphs.symmetric_lasso(S, alpha, tol=1e-9)
    assert array(graph.precision) == pytest.approx(T.value, rel=5e-3, abs=5e-3)
    T.value = array(graph.precision)
    assert objective.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("ratio", [0.9, 0.7, 0.1])
def test_the_graphical_group_lasso_against_cvxpy(X, ratio, device):
    spread = np.linspace(0.8, 1.3, X.shape[1])
    S, p = X.T @ X * np.outer(spread, spread), X.shape[1]
    alpha = ratio * float(graphs.alpha_max("graphical_group_lasso", S))
    T = cp.Variable((p, p), symmetric=True)
    rows = cp.norm(cp.multiply(T, 1 - np.eye(p)), axis=1)
    objective = cp.trace(S @ T) - cp.log_det(T) + alpha * cp.sum(rows)
    best, joined = minimise(objective), rows.value > 1e-4
    graph = graphs.graphical_group_lasso(S, alpha, device=device)
    T.value = precision = array(graph.precision)
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert np.array_equal(precision, precision.T)
    assert np.linalg.eigvalsh(precision)[0] > 0
    assert np.array_equal(graph.adjacency.cpu(), hollow(np.outer(joined, joined) * 1))
    assert joined.any()


@pytest.mark.parametrize(("n", "p", "alpha"), [(100, 30, 0.1), (50, 220, 0.25)])
def test_neighbourhoods_against_scikit_learn(n, p, alpha):
    X, B = samples(n, p) * np.sqrt(n), np.zeros((p, p))
    for j in range(p):
        others = np.arange(p) != j
        B[others, j] = Lasso(alpha, tol=1e-12, max_iter=10**5).fit(X[:, others], X[:, j]).coef_
    for rule, combine in [("or", np.logical_or), ("and", np.logical_and)]:
        graph = graphs.neighborhood_lasso(X.T @ X / n, alpha, rule=rule, tol=1e-10)
        assert array(graph.weights) == pytest.approx(B, abs=1e-7)
        assert np.array_equal(graph.adjacency, combine(B, B.T))


def test_neighbourhoods_of_ten_samples_of_120_variables():
    graph = graphs.neighborhood_lasso(
        np.corrcoef(np.random.default_rng(0).normal(size=(120, 10))), 0.01
    )
    assert graph.converged
    assert 0 < graph.weights.count_nonzero(0).max() <= 9


def subgradient(gradient, value, penalty):
    return np.where(value == 0, abs(gradient) - penalty, abs(gradient + penalty * np.sign(value)))


@pytest.mark.parametrize(("n", "p"), [(40, 7), (30, 60), (300, 200)])
def test_space_is_stationary(n, p):
    X, alpha = samples(n, p), 0.2
    graph = graphs.space(X.T @ X, alpha, tol=1e-9)
    rho, sigma = graph.weights.clone().requires_grad_(), graph.variances
    data = torch.from_numpy(X)
    residuals = data - data @ (rho * (sigma / sigma[:, None]).sqrt())
    (gradient,) = torch.autograd.grad(residuals.square().sum() / 2, rho)
    assert hollow(subgradient(array(gradient + gradient.T), array(rho), 2 * alpha)).max() < 1e-8
    assert array(residuals.square().sum(0)) == pytest.approx(array(sigma), abs=1e-8)
    assert torch.equal(rho, rho.T)
    assert 0 < graph.adjacency.sum() < p * (p - 1)


def pseudo_gradient(S, graph):
    """The gradient of (9) in each θᵢⱼ, and (45)."""
    theta, sigma = hollow(array(graph.weights)), array(graph.variances)
    half = S + S @ theta * sigma
    return hollow(half + half.T), 2 / (1 + np.sqrt(1 + 4 * (theta * (S @ theta)).sum(0)))


def test_the_approximate_symmetric_lasso_holds_the_last_variances(X):
    S = X.T @ X
    path = graphs.path("symmetric_lasso", S, approximate=True, min_ratio=0.3, tol=1e-9)
    for alpha, before, graph in zip(path.alphas[1:].tolist(), path, path[1:], strict=False):
        assert array(graph.variances) == pytest.approx(pseudo_gradient(S, before)[1])
        assert (
            hollow(subgradient(pseudo_gradient(S, graph)[0], array(graph.weights), alpha)).max()
            < 1e-8
        )
    exact, alone = (graphs.symmetric_lasso(S, alpha, approximate=flag) for flag in (False, True))
    assert 1e-3 < torch.dist(exact.weights, alone.weights) / exact.weights.norm() < 0.25


def test_statewise_takes_the_steepest_pair_and_refits():
    X = samples(60, 8)
    S, graph = X.T @ X, None
    for count in range(12):
        before, graph = graph, graphs.statewise(S, count, tol=1e-9)
        gradient, variances = pseudo_gradient(S, graph)
        assert graph.adjacency.sum() == 2 * count
        assert abs(gradient * array(graph.adjacency)).max() < 1e-8
        assert array(graph.variances) == pytest.approx(variances)
        if before is not None:
            assert graph.order.flatten()[abs(pseudo_gradient(S, before)[0]).argmax()] == count
    assert torch.equal(graphs.statewise(S, 11, init=graphs.statewise(S, 4)).order, graph.order)
    assert array(graphs.statewise(S, 99, tol=1e-10).precision) == pytest.approx(
        np.linalg.inv(S), abs=1e-6
    )
    assert graphs.statewise(np.eye(3), 2).edges() == []


def test_the_correlation_screen():
    graph = graphs.correlation_screen([[4, -1.6, 0.2], [-1.6, 1, 0.5], [0.2, 0.5, 1]], 0.3)
    assert graph.edges() == [(0, 1, pytest.approx(-0.8)), (1, 2, pytest.approx(0.5))]


@pytest.mark.parametrize("method", ["symmetric_lasso", "paired_group_lasso", "edge_out"])
@pytest.mark.parametrize(("n", "p"), [(40, 7), (21, 200)])
def test_the_data_matrix_gives_the_same_graph(method, n, p):
    X = np.stack([samples(n, p, seed) for seed in range(2)])
    expected = graphs.path(method, X.transpose(0, 2, 1) @ X, n_alphas=3, min_ratio=0.5, tol=1e-10)
    found = graphs.path(method, 3 * X + 5, n_alphas=3, min_ratio=0.5, tol=1e-10, from_data=True)
    torch.testing.assert_close(found.alphas, expected.alphas)
    torch.testing.assert_close(found[2].weights, expected[2].weights, rtol=0, atol=1e-6)
    alone = getattr(graphs, method)(X[1], found.alphas[2, 1], from_data=True, tol=1e-10)
    torch.testing.assert_close(alone.weights, expected[2].weights[1], rtol=0, atol=1e-6)


PAIR_METHODS = ["paired_group_lasso", "symmetric_lasso", "space"]


def few_samples():
    return tg.correlation(tg.datasets.sample(tg.datasets.chain(150), 30, seed=0))


@pytest.mark.parametrize("name", PAIR_METHODS)
def test_a_thin_factor_and_a_path_change_no_answer(name, monkeypatch):
    S = few_samples()
    path = graphs.path(name, S, n_alphas=20, min_ratio=0.12, tol=1e-10)
    monkeypatch.setattr(graphs._regressions, "thin_factors", lambda *_: None)
    alone = getattr(graphs, name)(S, path.alphas[-1], tol=1e-10)
    assert alone.adjacency.sum() > 150 * 10
    torch.testing.assert_close(path[-1].weights, alone.weights, atol=1e-6, rtol=0)
    assert name == "paired_group_lasso" or torch.equal(path[-1].weights, path[-1].weights.T)


def test_a_factor_is_used_only_if_it_gives_every_entry():
    S = few_samples()
    (factor,) = graphs._low_rank.thin_factors(S[None], 1e-10)
    assert factor.shape == (150, 29)
    torch.testing.assert_close(factor @ factor.T, S, atol=1e-10, rtol=0)
    S[1, 2] = S[2, 1] = S[1, 2] + 1e-6
    assert graphs._low_rank.thin_factors(S[None], 1e-10) is None


@pytest.mark.parametrize("name", PAIR_METHODS)
def test_threads_change_no_bit_of_a_pair_method(name, threads):
    S, answers = tg.correlation(tg.datasets.sample(torch.eye(200), 300, seed=0)), []
    for count in (1, 3):
        threads(count)
        answers.append(getattr(graphs, name)(S, 0.25 * graphs.alpha_max(name, S)).weights)
    assert answers[0].count_nonzero() > 3000
    assert torch.equal(*answers)
