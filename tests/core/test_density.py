"""A result as a Gaussian: ``log_prob``, ``mahalanobis`` and ``to_distribution``."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchglasso as tg

from ..instruments import Work
from ..problems import array, factor_model

S = torch.tensor(np.stack([factor_model(6, 30, seed) for seed in range(3)]))
X = torch.tensor(np.random.default_rng(0).normal(size=(3, 11, 6)))
MEANS = X[:, 0] + 1


def density(precision, points, mean):
    return scipy.stats.multivariate_normal(mean, np.linalg.inv(array(precision))).logpdf(points)


def test_against_scipy(device):
    result = tg.solve(S, 0.1, device=device)
    expected = np.array(list(map(density, result.precision, X, MEANS)))
    np.testing.assert_allclose(array(result.log_prob(X, MEANS)), expected)
    normal = result.to_distribution(MEANS)
    np.testing.assert_allclose(array(normal.log_prob(X.to(device).transpose(0, 1)).T), expected)
    assert torch.equal(normal.precision_matrix, result.precision)
    torch.testing.assert_close(normal.covariance_matrix, result.covariance)
    centred = X - MEANS[:, None]
    squares = (centred @ result.precision.cpu() * centred).sum(-1)
    torch.testing.assert_close(result.mahalanobis(X, MEANS).cpu(), squares)


def test_shapes_broadcast():
    result = tg.solve(S, 0.1)
    shared = result.log_prob(X[0].numpy())
    torch.testing.assert_close(shared[2], result[2].log_prob(X[0], 0))
    torch.testing.assert_close(result.log_prob(X[0, 4]), shared[:, 4])
    assert result[0].log_prob(X).shape == (3, 11)
    assert result.mahalanobis(X[0, :0]).shape == (3, 0)
    for points, mean, message in [(X.mT, None, "X has"), (X[:2], None, "X has"), (X, X[0], "mean")]:
        with pytest.raises(ValueError, match=message):
            result.log_prob(points, mean)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_gradients():
    def function(S, X, mean):
        result = tg.solve(S + S.mT, 0.2, tol=1e-26)
        normal = result.to_distribution(mean)
        return result.log_prob(X, mean), result.mahalanobis(X, mean), normal.entropy()

    inputs = [x.clone().requires_grad_() for x in (S, X, MEANS)]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("tracked", [False, True])
def test_it_factorises_once(tracked):
    result = tg.solve(S[0].clone().requires_grad_(tracked), 0.1)
    with Work(6) as work:
        result.log_prob(X[0, :1]), result.mahalanobis(X[0, :1]), result.log_prob(X[0, :1])
    assert work.products == pytest.approx(1 / 6 + 3 / 6)  # A point costs a sixth of a product.


def test_a_kept_factor_never_costs_a_gradient():
    leaf = S.clone().requires_grad_()
    result = tg.solve(leaf, 0.1)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            result.log_prob(X)
    first, second = (
        torch.autograd.grad(result.log_prob(X).sum(), result.precision)[0] for _ in range(2)
    )
    assert first.any()
    assert torch.equal(first, second)


def test_an_ill_conditioned_float32_precision():
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(500, 1)) + 0.01 * rng.normal(size=(500, 30))
    result = tg.solve(np.cov(samples.T), 1e-5, dtype=torch.float32, tol=1e-2)
    assert torch.linalg.cond(result.precision.double()) > 1e5
    points = torch.tensor(samples + 100, dtype=torch.float32)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = result.log_prob(points, 100)
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found, density(result.precision, points, [100] * 30), atol=2e-3)


def test_an_invalid_member_is_nan_and_spoils_no_other():
    leaf, points = (
        torch.cat([S[:2], S[2:] * np.nan]).requires_grad_(),
        X[0].clone().requires_grad_(),
    )
    result = tg.solve(leaf, 0.1, on_error="nan")
    for value in (
        result.log_prob(points),
        result.mahalanobis(points),
        result.to_distribution().variance,
    ):
        assert value.isnan().all(-1).tolist() == [False, False, True]
    result.log_prob(points)[:2].sum().backward()
    assert leaf.grad.isfinite().all()
    assert points.grad.isfinite().all()


def test_columns_are_matched_by_name():
    table = pd.DataFrame(X[0].numpy(), columns=list("abcdef"))
    result = tg.solve(table.cov(), 0.1)
    expected = result.log_prob(X[0], X[0].mean(0))
    torch.testing.assert_close(result.log_prob(table[list("fedcba")], table.mean()[::-1]), expected)
    with pytest.raises(ValueError, match="no variable 'a'"):
        result.log_prob(table.rename(columns={"a": "z"}))


def test_a_sparse_result():
    samples = tg.datasets.sample(tg.datasets.chain(30), 100, seed=0)
    sparse = tg.sting(samples, 0.5)
    expected = density(sparse.precision.to_dense(), samples, np.ones(30))
    np.testing.assert_allclose(sparse.log_prob(samples, 1), expected)
    np.testing.assert_allclose(sparse.to_distribution(1).log_prob(samples), expected)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_it_compiles_and_maps():
    def loss(S, X):
        return tg.solve(S, 0.1).log_prob(X, X.mean(-2)).sum(-1)

    torch.testing.assert_close(torch.vmap(loss)(S, X), loss(S, X))
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(S, X), loss(S, X))
