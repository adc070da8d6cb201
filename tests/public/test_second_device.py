"""What branches on values, run on a simulated device: it must stay there and match the CPU."""

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchglasso as tg
from torchglasso import graphs, select

from ..second_device import Away, second_device

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")

X = tg.datasets.sample(tg.datasets.hubs(12, size=4, value=-0.4), 80, seed=0)
WEIGHTS = np.where(np.eye(12, k=5) + np.eye(12, k=-5), np.inf, 1.0)
TIGHT = {"tol": 1e-12}


def gappy(X):
    return X.where(X < 2, torch.nan)


def two(X):
    return tg.correlation(X.view(2, 40, 12))


def from_sting(X, **options):
    result = tg.sting(X, 0.3, **options, **TIGHT)
    matrices = result.precision, result.covariance, result.partial_correlation
    return [matrix.to_dense() for matrix in matrices], result.objective, result.blocks


def from_joint(X, link):
    S = two(X).detach().requires_grad_()
    result = tg.models.joint(S, 0.2, 0.1, link=link, weights=[1, 2], couple_diagonal=True, **TIGHT)
    return result.precision.detach(), torch.autograd.grad(result.precision.sum() / 100, S)


def from_mixture(X):
    with torch.device("cpu"):
        model = tg.nn.SparseGaussianMixture(2, 12, 0.2, **TIGHT)
    model.to(X.dtype).to(X.device).fit(X, seed=0, tol=1.0)
    return model.precisions, model(X), model.eval().predict_proba(X)


CALLS = {
    "covariance": lambda X: tg.empirical_covariance(X, weights=np.arange(80)),
    "nonparanormal": lambda X: tg.nonparanormal(X),
    "glasso": lambda X: tg.glasso(two(X), 0.2, init=tg.glasso(two(X), 0.3), **TIGHT).covariance,
    "path": lambda X: tg.path(two(X), n_alphas=3, weights=WEIGHTS, **TIGHT)[2][1].precision,
    "sting": from_sting,
    "sting with bounds": lambda X: from_sting(X, rank=3, standardize=False),
    "sting with glasso": lambda X: from_sting(X, solver="glasso"),
    "ebic": lambda X: select.ebic(tg.correlation(X), 80, n_alphas=4, **TIGHT).result.precision,
    "cross_validate": lambda X: (
        select.cross_validate(X, n_alphas=3, weights=WEIGHTS, **TIGHT).result.precision
    ),
    "stars": lambda X: (
        select.stars(X, n_alphas=3, n_subsamples=4, weights=WEIGHTS, **TIGHT).result.precision
    ),
    "bootstrap": lambda X: select.bootstrap(X, 0.2, n_resamples=5, **TIGHT).upper,
    "statewise": lambda X: graphs.statewise(two(X), 5).order,
    "from_data": lambda X: graphs.edge_out(X, 0.5, from_data=True).weights,
    "distributed": lambda X: (
        tg.distributed.solve(tg.distributed.correlation(X.view(2, 40, 12)), 0.2, **TIGHT).precision
    ),
    "mixture": from_mixture,
    "latent": lambda X: tg.models.latent(two(X), 0.2, 0.3, **TIGHT).low_rank,
    "adaptive": lambda X: tg.models.adaptive(two(X), 0.2, **TIGHT).precision,
    "select.joint": lambda X: (
        select.joint([X[:30], X[30:]], n_alphas=2, n_couplings=2, **TIGHT).result.precision
    ),
    "select.latent": lambda X: (
        select.latent(X, criterion="cv", alphas=[0.2], n_rank_penalties=2, **TIGHT).result.sparse
    ),
    "edge_tests": lambda X: tg.inference.edge_tests(two(X * 2)[:, :4, :4], 40, **TIGHT).upper,
    "compare": lambda X: (
        tg.inference.compare(
            X[:30], X[30:], n_permutations=19, n_alphas=3, min_ratio=0.3, **TIGHT
        ).result.precision
    ),
    "stability": lambda X: (
        tg.inference.stability(X, alpha=0.3, n_resamples=2, drops=[0.5], **TIGHT).result.precision
    ),
    "sample": lambda X: tg.datasets.sample(tg.correlation(X).float(), 2, seed=0).to(X.device),
    "narrowed": lambda X: tg.path(two(X), [0.3], weights=WEIGHTS, dtype=torch.float32)[0].gap < 1,
}
for method in ("pearson", "spearman", "kendall", "nonparanormal"):
    CALLS[f"{method} with gaps"] = lambda X, method=method: tg.correlation(
        gappy(X), method=method, missing="pairwise"
    )
for link in ("group", "fused", "sequence"):
    CALLS[f"joint, {link}"] = lambda X, link=link: from_joint(X, link)
for name in graphs._api.ESTIMATORS:
    CALLS[name] = lambda X, name=name: (
        graphs.path(name, two(X), n_alphas=3, min_ratio=0.5)[2].weights
    )


@pytest.mark.parametrize("name", CALLS)
def test_the_answer_is_the_cpus_and_is_on_the_device(name):
    expected = tree_leaves(CALLS[name](X))
    with second_device() as device:
        found = tree_leaves(CALLS[name](X.to(device)))
        assert all(isinstance(tensor, Away) for tensor in found)
        found = [tensor.cpu() for tensor in found]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_the_default_device_changes_nothing_on_the_cpu(name):
    expected = tree_leaves(CALLS[name](X))
    with torch.device("meta"):  # Whatever is made there has no values.
        found = tree_leaves(CALLS[name](X))
    torch.testing.assert_close(found, expected)


def test_scores_and_gradients_under_a_default_device():
    def summary():
        S = tg.correlation(X).requires_grad_()
        path = tg.path(S, [0.5, 0.3])
        path[1].precision.sum().backward()
        truth = tg.datasets.hubs(12, size=4, value=-0.4)
        scores = tg.metrics.edge_f1(path[1], truth), tg.metrics.fractional_auc(path, truth)
        return S.grad, *scores, tg.distributed.empirical_covariance(X)

    with torch.device("meta"):
        found = summary()
    torch.testing.assert_close(found, summary())


def test_what_would_wait_for_the_device_refuses_not_to():
    with second_device() as device:
        for solver in (tg.obn, tg.glasso, tg.pista):
            with pytest.raises(ValueError, match="wait=False needs Triton on CUDA"):
                solver(tg.correlation(X.to(device)), 0.3, wait=False)


def test_exports_and_scores_read_from_the_device():
    def summary(X):
        S = tg.correlation(X)
        fits = (
            tg.solve(S, 0.3, **TIGHT),
            graphs.space(S, 0.3),
            select.bootstrap(X, 0.3, n_resamples=3),
        )
        scores = [float(tg.metrics.edge_f1(fit, S.abs() > 0.4)) for fit in fits[:2]]
        return scores, [{edge[:2] for edge in fit.edges()} for fit in fits], repr(fits[1])

    with second_device() as device:
        found = summary(X.to(device))
    assert found == summary(X)


def test_the_device_refuses_what_a_gpu_would():
    with second_device() as device:
        there = X.to(device)
        for call in (lambda: there + X, lambda: X[there > 0], there.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                call()
