"""``scale`` and ``shrinkage``, against the same problems made by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.covariance import oas

import torchglasso as tg
from torchglasso import estimators

from ..problems import array, assert_valid, factor_model

SPREAD = np.geomspace(0.01, 30, 8)
X = np.random.default_rng(0).multivariate_normal(np.zeros(8), factor_model(8, 40), 60) * SPREAD
S = np.cov(X.T, bias=True)
V, UNITS = S.diagonal().mean(), np.sqrt(np.outer(S.diagonal(), S.diagonal()))
BY_HAND = {
    "absolute": (0.7 * S + 0.3 * V * np.eye(8), 0.1),
    "mean": (0.7 * S + 0.3 * V * np.eye(8), 0.1 * V),
    "variance": (0.7 * S + 0.3 * np.diag(S.diagonal()), 0.1 * UNITS),
}
each_scale = pytest.mark.parametrize("scale", BY_HAND)
traced = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_same(found, expected):
    scale = np.sqrt(np.outer(*[array(expected).diagonal()] * 2))
    np.testing.assert_allclose(np.asarray(found) / scale, array(expected) / scale, atol=2e-3)


@each_scale
def test_every_solver(solver, scale):
    result = solver(S, 0.1, scale=scale, shrinkage=0.3)
    assert_valid(result)
    assert_same(array(result.precision), tg.solve(*BY_HAND[scale]).precision)


@each_scale
def test_the_functions_around_a_solve(scale):
    options = {"scale": scale, "shrinkage": 0.3, "penalize_diagonal": False}
    expected = tg.solve(*BY_HAND[scale], penalize_diagonal=False).precision
    layer = tg.nn.FeaturePrecision(8, 0.1, reg_covar=0, dtype=torch.float64, **options)
    for found in (
        tg.path(S, [0.2, 0.1], **options)[1].precision,
        tg.distributed.solve(S, 0.1, **options).precision,
        tg.models.joint(S[None], 0.1, 0.0, **options).precision[0],
        tg.nn.SparsePrecision(0.1, **options)(torch.tensor(S)),
        layer(torch.tensor(X)),
        layer.running_result().precision,
        estimators.GraphicalLasso(0.1, **options).fit(X).precision_,
        estimators.GraphicalLassoCV(alphas=[0.1, 0.1], **options).fit(X).precision_,
        estimators.GraphicalLassoEBIC(alphas=[0.1], standardize=False, **options).fit(X).precision_,
        estimators.SparseGaussianMixture(1, 0.1, reg_covar=0, **options).fit(X).precisions_[0],
    ):
        assert_same(found, expected)


@each_scale
def test_the_default_path_begins_at_the_first_edge(scale):
    path = tg.path(S, n_alphas=2, min_ratio=0.99, scale=scale, shrinkage=0.3, tol=1e-14)
    assert path.alphas[0] == tg.alpha_max(S, scale=scale, shrinkage=0.3)
    assert [len(result.edges()) > 0 for result in path] == [False, True]


def test_variance_gives_the_correlations_graph_however_the_units_differ():
    wide = pd.DataFrame(X * SPREAD**2, columns=list("abcdefgh"))
    found = tg.solve(tg.empirical_covariance(wide), 0.1, scale="variance")
    expected = tg.solve(tg.correlation(wide), 0.1)
    assert [edge[:2] for edge in found.edges()] == [edge[:2] for edge in expected.edges()]


@pytest.mark.parametrize("scale", ["mean", "variance"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_relative_problem_has_no_units(scale, factor, dtype):
    dead = np.pad(S, (0, 1))
    options = {"scale": scale, "shrinkage": 0.1, "penalize_diagonal": False, "dtype": dtype}
    found, expected = (tg.solve(dead * x, 0.05, **options).precision for x in (factor, 1))
    assert_same(array(found) * factor, expected)


@pytest.mark.parametrize("kind", [estimators.GraphicalLasso, estimators.GraphicalLassoCV])
def test_the_error_for_a_dead_unit_names_its_remedy(kind):
    features = np.pad((X / SPREAD).clip(0), ((0, 0), (0, 1)))
    with pytest.raises(tg.UnboundedError, match='scale="variance"'):
        kind().fit(features)
    precision = kind(scale="variance").fit(features).precision_
    assert precision[-1, -1] == pytest.approx(1000 / features.var(0).mean())
    assert not precision[-1, :-1].any()


def test_oas_is_scikit_learns():
    expected = tg.solve(oas(X)[0], 0.1).precision
    batch = tg.solve(tg.empirical_covariance(np.stack([X, X])), 0.1, shrinkage="oas")
    assert_same(batch.precision[1], expected)
    with pytest.raises(ValueError, match="needs the number of samples"):
        tg.solve(S, 0.1, shrinkage="oas")


@traced
@each_scale
def test_derivatives_maps_and_compilation(scale):
    def function(S, alpha, share):
        penalty = alpha.expand(4, 4).masked_fill(torch.eye(4).flip(0) > 0, torch.inf)
        return tg.solve(S + S.mT, penalty, scale=scale, shrinkage=share, tol=1e-24).precision

    half = torch.tensor(np.stack([factor_model(4, 9, k) for k in (0, 1)])) * 0.7
    inputs = [
        x.requires_grad_() for x in (half, half.new_tensor(0.1), half.new_full((2, 1, 1), 0.2))
    ]
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, fast_mode=True)
    expected = function(*inputs)
    torch.testing.assert_close(torch.vmap(function, (0, None, 0))(*inputs), expected)
    torch._dynamo.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*inputs), expected)


@pytest.mark.parametrize("scale", ["mean", "variance"])
def test_a_fault_is_found_where_it_is_and_spoils_no_other(scale):
    batch = torch.tensor(np.stack([S, S]))
    batch[1, 5, 5], share = torch.nan, torch.tensor(0.2, requires_grad=True)
    with pytest.raises(ValueError, match=r"S\[\d, 5\] is .* member 1|S\[5, 5\] is nan"):
        tg.solve(batch, 0.1, scale=scale, shrinkage=share)
    result = tg.solve(batch.requires_grad_(), 0.1, scale=scale, shrinkage=share, wait=False)
    result.precision[0].sum().backward()
    assert result.converged.tolist() == [True, False]
    assert batch.grad.isfinite().all()
    assert share.grad.isfinite()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.solve(S, 0.1, scale="unit"), "scale is 'unit'"),
        (lambda: tg.solve(S, 0.1, shrinkage=1.5), "from 0 to 1"),
        (lambda: tg.solve(S, 0.1, shrinkage=None), "from 0 to 1"),
        (lambda: tg.solve(S, 0.1, shrinkage=torch.tensor(-0.1)), "sigmoid"),
        (lambda: tg.solve(S, 0.1, shrinkage=torch.ones(3)), r"\(B, 1, 1\)"),
        (lambda: tg.solve(X, 0.1, scale="mean"), "must be a square"),
        (lambda: tg.models.latent(S, 0.1, 1.0, scale="variance"), "scale='mean'"),
        (lambda: tg.models.adaptive(S, 0.1, scale="mean"), "drop scale"),
        (lambda: tg.solve(S, "auto"), "call select.ebic"),
        (lambda: tg.select.bootstrap(X, "ebic"), "Choose it first"),
        (lambda: tg.solve(S, 0.1, fallback=False), "drop fallback"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_solve_hands_a_named_solver_its_own_options():
    found = tg.solve(factor_model(8, 400, strength=0.2), 0.1, solver="pista", fallback=False)
    assert found.solver == "pista"
