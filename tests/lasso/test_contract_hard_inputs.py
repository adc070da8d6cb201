"""Inputs on which other libraries fail. Every solver must get each of them right."""

import warnings

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from .. import emulator
from ..problems import array, assert_certified, assert_valid, factor_model, optimum, penalty_matrix

INDEFINITE = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


def alpha_max(S):
    return np.abs(S - np.diag(np.diag(S))).max()


def test_two_variables(solver):
    result = solver([[6, 2], [2, 1]], 0.1, penalize_diagonal=False, tol=1e-18)
    np.testing.assert_allclose(array(result.covariance), [[6, 1.9], [1.9, 1]], atol=1e-7)


@pytest.mark.parametrize("screen", [True, False])
@pytest.mark.parametrize(("variances", "alpha"), [([4, 9, 16], 0.1), ([4], 0), ([4, 4], 1e30)])
def test_diagonal(solver, variances, alpha, screen):
    result = solver(np.diag(variances), alpha, penalize_diagonal=False, screen=screen)
    np.testing.assert_allclose(array(result.precision), np.diag(1 / np.array(variances)), 1e-14)
    assert result.converged


def test_a_negative_variance(solver):
    with pytest.raises(tg.UnboundedError, match="variable 1 has variance -61"):
        solver([[96, 12], [12, -61]], 0.1)


def test_indefinite_but_solvable(solver, dtype):
    result = solver(INDEFINITE, 0.5, penalize_diagonal=False, dtype=dtype)
    penalty = penalty_matrix(INDEFINITE, 0.5, False)
    assert_certified(result, INDEFINITE, penalty, optimum(INDEFINITE, penalty))


@pytest.mark.parametrize(
    ("S", "alpha"),
    [
        (INDEFINITE, 0.1),
        (INDEFINITE, 0.39),  # The least alpha with a solution is 0.4.
        (np.ones((2, 2)), 0),
        (factor_model(12, 6), 0),
        (factor_model(12, 12), 0),
        (
            np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]),
            [[0, 0, 0.1], [0, 0, 0.1], [0.1, 0.1, 0]],
        ),
    ],
)
def test_no_solution(solver, dtype, S, alpha):
    with pytest.raises(tg.UnboundedError, match=r"variable \d+ .* larger alpha helps"):
        solver(S, alpha, penalize_diagonal=False, dtype=dtype)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("entry", [(1, 2), (2, 1), (3, 3)])
def test_non_finite_entries(solver, value, entry):
    S = np.stack([factor_model(4, 20)] * 3)
    S[2][entry] = value
    with pytest.raises(
        ValueError, match=rf"S\[{entry[0]}, {entry[1]}\] is {value} in batch member 2"
    ):
        solver(S, 0.1)


def test_a_constant_column(solver):
    X = np.random.default_rng(0).normal(size=(30, 5))
    X[:, 3] = 0.1
    S = tg.empirical_covariance(X)
    assert array(solver(S, 0.1).precision[3]).tolist() == pytest.approx([0, 0, 0, 10, 0])
    with pytest.raises(tg.UnboundedError, match="variable 3 has variance 0"):
        solver(S, 0.1, penalize_diagonal=False)


@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_duplicate_columns_and_few_samples(solver, dtype, penalize_diagonal):
    X = np.random.default_rng(0).normal(size=(4, 15))
    S = np.corrcoef(np.hstack([X, X[:, :5]]).T)
    result = solver(S, 0.1, penalize_diagonal=penalize_diagonal, dtype=dtype)
    penalty = penalty_matrix(S, 0.1, penalize_diagonal)
    assert_certified(result, S, penalty, optimum(S, penalty))


def test_a_path_on_a_tiny_matrix_of_rank_two(solver):
    X = np.random.default_rng(0).normal(size=(2, 20)) * 3e-5
    S, result = X.T @ X, None
    for alpha in alpha_max(S) * np.logspace(0, -4, 50):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tg.ConvergenceWarning)
            result = solver(S, alpha, penalize_diagonal=False, init=result, max_iter=300)
        assert_valid(result)
        assert len(caught) == (not result.converged)
        assert result.gap.isfinite()


@pytest.mark.parametrize(
    "spread", [1e-6, 1e6, np.logspace(-3, 3, 10)], ids=["tiny", "huge", "mixed"]
)
def test_units_do_not_matter(solver, dtype, spread):
    S, units = factor_model(10, 40), np.multiply.outer(spread, spread)
    result = solver(S * units, 0.1 * units, dtype=dtype)
    best = optimum(S, penalty_matrix(S, 0.1))
    assert_certified(result, S * units, penalty_matrix(S, 0.1 * units), best / units)
    np.testing.assert_array_equal(array(result.precision) != 0, best != 0)


def test_one_alpha_for_very_different_variances(solver, dtype):
    spread = np.logspace(-3, 3, 10)
    units = np.outer(spread, spread)
    S = factor_model(10, 40) * units
    result = solver(S, 0.1, penalize_diagonal=False, dtype=dtype)
    penalty = penalty_matrix(S, 0.1, False)
    assert_certified(result, S, penalty, optimum(S / units, penalty / units) / units)


def test_asymmetry(solver):
    S = factor_model(8, 40)
    rounded = S * (1 + 2e-7 * np.random.default_rng(0).normal(size=S.shape))
    for matrix in (rounded, rounded.astype(np.float32)):
        assert_valid(solver(matrix, 0.1))
    S[2, 5] += 0.03
    with pytest.raises(ValueError, match=r"not symmetric: S\[2, 5\] and S\[5, 2\] differ by 0.03"):
        solver(S, 0.1)


@pytest.mark.parametrize("as_tensor", [False, True])
def test_mazumder_and_hasties_warm_start(solver, as_tensor):
    v = np.array([0.03597652, 0.03792221, 0.1058585, 0.08360659, 0.1366725])
    S = np.outer(v, v) / v[0]
    first = solver(S, 0.9 * alpha_max(S))
    alpha = 0.009 * alpha_max(S)
    warm = solver(S, alpha, init=first.precision if as_tensor else first, tol=1e-14)
    torch.testing.assert_close(
        warm.precision, solver(S, alpha, tol=1e-14).precision, rtol=1e-4, atol=1e-3
    )


@pytest.mark.skipif(emulator.CAPABILITY, reason="takes minutes on the emulator")
@pytest.mark.parametrize("name", ["fmri200", "isolet"])
def test_where_scikit_learn_finds_no_positive_definite_result(solver, name):
    if name == "isolet" and solver.func in (tg.gista, tg.obn, tg.alm, tg.dual_gradient):
        pytest.skip("pista's row covers dual_gradient, which does nearly all the work of these")
    case = cases.load(name)
    result = solver(case.S, case.alpha, tol=cases.EQUAL_ACCURACY)
    assert_valid(result)
    assert case.excess(array(result.precision)) <= result.gap <= cases.EQUAL_ACCURACY


def test_bad_members_among_a_thousand(solver):
    count, spoilt = 1000, [7, 100, 200, 300, 400]
    S = np.stack([factor_model(3, 30, seed) for seed in range(count)])
    alpha = np.full((count, 1, 1), 0.1)
    clean = solver(S, alpha, penalize_diagonal=False)
    a, b, c, d, e = spoilt
    S[a, 0, 1], S[b], S[c, 1, 1], S[d, 0, 2], alpha[e] = np.nan, INDEFINITE, 0, 5, -1
    result = solver(S, alpha, penalize_diagonal=False, on_error="nan")
    bad = ~result.converged
    assert bad.nonzero().flatten().tolist() == spoilt
    for field in ("precision", "covariance", "partial_correlation", "objective", "gap"):
        assert getattr(result, field)[bad].isnan().all()
    torch.testing.assert_close(result.objective[~bad], clean.objective[~bad], rtol=0, atol=3e-8)
    again = solver(S, alpha, penalize_diagonal=False, on_error="nan", init=result)
    assert torch.equal(again.converged, result.converged)
