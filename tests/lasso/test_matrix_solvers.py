"""What is particular to the matrix solvers: fidelity, fallback, work and memory."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._kernels.plain import sparse
from torchglasso._lasso import routes
from torchglasso._lasso.solvers.pista import Pista

from ..instruments import Memory, Work
from ..problems import PROBLEMS, array, assert_valid, factor_model, objective, penalty_matrix

MATRIX_SOLVERS = [tg.pista, tg.gista, tg.obn, tg.alm, tg.dual_gradient]


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def subgradient_ratio(S, alpha, A):
    g = S - np.linalg.inv(A)
    return np.abs(np.where(A != 0, g + alpha * np.sign(A), soft(g, alpha))).sum() / np.abs(A).sum()


def algorithm_4_1(S, alpha):
    """The paper's pISTA, equation by equation, with no rescaling."""
    A, penalty = np.diag(1 / (S.diagonal() + alpha)), penalty_matrix(S, alpha)
    for iteration in range(500):
        if subgradient_ratio(S, alpha, A) < 1e-2:
            return A, iteration
        g = S - np.linalg.inv(A)
        M = (A != 0) | (np.abs(g) > alpha)
        G = np.where(A != 0, np.sign(A), -np.sign(g))
        C = alpha * (np.outer(A.diagonal(), A.diagonal()) + A * A.T - np.diag(A.diagonal() ** 2))
        B = A @ (g * M) @ A + alpha * A @ (G * M) @ A - C * (G * M)
        for t in 0.5 ** np.arange(14):
            new = A + M * (soft(A - t * B, t * C) - A)
            definite = np.linalg.eigvalsh(new)[0] > 0
            if definite and objective(S, penalty, new) < objective(S, penalty, A):
                break
        A = new
    raise AssertionError("The reference did not converge")


def chain_problem(p, n=30):
    return tg.correlation(tg.datasets.sample(tg.datasets.chain(p), n, seed=0)).numpy()


@pytest.mark.parametrize(
    ("S", "alpha"),
    [
        PROBLEMS["uneven variances"][:2],
        PROBLEMS["blocks"][:2],
        (chain_problem(60), 0.2),
        (chain_problem(420), 0.4),  # Large and sparse enough for the sparse products.
    ],
)
def test_pista_can_be_exactly_the_published_algorithm(device, S, alpha):
    expected, iterations = algorithm_4_1(S, alpha)
    result = tg.pista(S, alpha, fallback=False, stop="subgradient", tol=1e-2, device=device)
    assert (result.solver, result.n_iter, result.converged) == ("pista", iterations, True)
    np.testing.assert_allclose(array(result.precision), expected, atol=1e-9)


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm])
@pytest.mark.parametrize("name", ["uneven variances", "strong"])
def test_the_subgradient_rule(solver, name, device):
    S, alpha, _ = PROBLEMS[name]
    result = solver(S, alpha, stop="subgradient", tol=1e-4, device=device)
    assert result.converged
    assert 1e-7 < subgradient_ratio(S, alpha, array(result.precision)) < 1e-4
    assert result.gap >= (result.objective - tg.solve(S, alpha, device=device).objective) / len(S)


@pytest.mark.parametrize("name", ["pista", "gista"])
def test_only_a_stalled_problem_is_handed_over(name, device):
    solver, hard = getattr(tg, name), factor_model(40, 30, strength=3)
    assert solver(*PROBLEMS["weak"][:2], device=device).solver == name
    first = solver(hard, 0.05, device=device)
    assert first.solver == f"{name}+{tg.solve(hard, 0.05, device=device).solver}"
    warm, fastest = (f(hard, 0.051, init=first, device=device) for f in (solver, tg.solve))
    assert (warm.solver, warm.n_iter) == (first.solver, fastest.n_iter)
    with pytest.warns(tg.ConvergenceWarning):
        alone = solver(hard, 0.05, fallback=False, max_iter=300, device=device)
    assert (alone.solver, alone.n_iter) == (name, 300)
    assert_valid(alone)


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm])
@pytest.mark.parametrize("name", ["weak", "per edge", "uneven variances"])
def test_the_primal_solvers_converge_unaided(solver, name, dtype, device):
    assert solver(*PROBLEMS[name][:2], fallback=False, dtype=dtype, device=device).converged


def test_pistas_safe_step_descends(monkeypatch):
    monkeypatch.setattr("torchglasso._kernels.common.rules.PISTA_HALVINGS", 0)
    seen, steps = [], []
    step_length = Pista._step_length
    monkeypatch.setattr(
        Pista, "_step_length", lambda *a: steps.append(step_length(*a)) or steps[-1]
    )
    with pytest.warns(tg.ConvergenceWarning):
        result = tg.pista(*PROBLEMS["strong"][:2], fallback=False, max_iter=6, callback=seen.append)
    assert (np.diff([info.objective for info in seen]) < 0).all()
    assert 0 < steps[-1] < 0.81
    assert_valid(result)


def test_sparse_and_dense_products_agree_on_a_batch(monkeypatch):
    S = np.stack([chain_problem(50), factor_model(50, 80, strength=0.3)])
    alpha = np.random.default_rng(0).uniform(0.2, 0.3, (50, 50))
    dense = tg.pista(S, alpha, fallback=False, screen=False)
    monkeypatch.setattr(sparse, "pays", lambda _: True)
    monkeypatch.setattr(sparse, "_PANEL_BYTES", 1)
    result = tg.pista(S, alpha, fallback=False, screen=False)
    assert torch.equal(result.n_iter, dense.n_iter)
    torch.testing.assert_close(result.precision, dense.precision)
    torch.testing.assert_close(result.gap, dense.gap, rtol=1e-4, atol=0)


@pytest.mark.parametrize("solver", MATRIX_SOLVERS)
def test_finished_members_cost_nothing(solver):
    def work(*members):
        with Work(20) as counter:
            solver(np.stack(members), 0.1, screen=False)
        return counter.products

    hard, easy = factor_model(20, 30, strength=2), factor_model(20, 500, strength=0.1)
    assert work(hard, *[easy] * 9) <= 1.2 * (work(hard, hard) / 2 + work(*[easy] * 9))


@pytest.mark.parametrize(
    ("name", "best"),
    {"chain1000": 20, "planar1000": 36, "ar2_500": 19, "fmri200": 35, "sp500": 70}.items(),
)
def test_pistas_work_is_near_the_best_methods(name, best, monkeypatch):
    monkeypatch.setattr(sparse, "pays", lambda _: False)
    monkeypatch.setattr(routes, "has_operators", lambda: False)  # It hands over to the dual.
    case = cases.load(name)
    with Work(len(case.S)) as work:
        result = tg.pista(case.S, case.alpha, tol=cases.EQUAL_ACCURACY)
    assert case.excess(array(result.precision)) <= result.gap <= cases.EQUAL_ACCURACY
    assert best / 4 < work.products <= 1.5 * best + 30


@pytest.mark.parametrize("solver", MATRIX_SOLVERS)
@pytest.mark.parametrize(
    "S", [chain_problem(150), factor_model(150, 100) * np.outer(*[np.linspace(1, 2, 150)] * 2)]
)
def test_peak_memory_is_ten_matrices(solver, S):
    with Memory() as memory:
        solver(S, 0.3)
    assert 4 < memory.peak / S.nbytes <= (13.1 if solver is tg.obn else 10)  # CG has its own.


def test_float32_finishes_where_its_gradient_is_noise(device):
    case = cases.load("isolet")
    result = tg.dual_gradient(case.S, case.alpha, dtype=torch.float32, device=device)
    assert result.precision.dtype == torch.float32
    assert case.excess(array(result.precision)) <= result.gap <= 1e-5
