"""Batches in SIMD lanes, streams, frozen modules and surveys, on random problems."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchglasso as tg

from ..random_problems import campaign

seeds, types = st.integers(0, 2**31), st.sampled_from([torch.float32, torch.float64])


def features(seed, *shape):
    """Return correlated samples, of any scale and offset."""
    random, p = np.random.default_rng(seed), shape[-1]
    mixing = np.eye(p) + random.choice([0.1, 0.5, 2]) * random.normal(size=(p, p)) / np.sqrt(p)
    X = random.normal(size=shape) @ mixing + random.choice([0, 20])
    return torch.tensor(X * 10 ** random.uniform(-3, 3))


@campaign
@given(
    seeds, st.integers(2, 40), st.integers(1, 40), st.integers(3, 90), st.floats(0.01, 0.6), types
)
def test_a_member_s_answer_is_that_which_it_gets_alone(seed, p, count, n, alpha, dtype):
    S = tg.correlation(features(seed, count, n + (n == p), p), dtype=dtype)
    batch, alone = tg.solve(S, alpha), tg.solve(S[-1].double(), alpha)
    assert batch.converged.all()
    assert batch.route[0].n_problems == count
    theta = batch.precision[-1].double()
    objective = (S[-1] * theta).sum() + alpha * theta.abs().sum() - theta.logdet()
    assert objective - alone.objective <= p * batch.gap[-1] + 1e-6


@campaign
@given(seeds, st.integers(1, 12), st.lists(st.integers(1, 40), min_size=1, max_size=8), types)
def test_a_stream_has_the_moments_of_all_its_samples(seed, p, sizes, dtype):
    X = features(seed, 3, sum(sizes), p).to(dtype)
    layer = tg.nn.FeaturePrecision(p, 0.1, batch_shape=3, momentum=None, dtype=dtype)
    for batch in X.split(sizes, 1):
        layer.update(batch)
    expected = tg.empirical_covariance(X.double(), wait=False)
    error = (layer.running_covariance - expected).abs().max()
    assert error <= 1000 * torch.finfo(dtype).eps * expected.abs().max()


@campaign
@given(
    seeds, st.integers(1, 30), st.floats(0.01, 1), st.sampled_from([None, 4]), st.booleans(), types
)
def test_a_frozen_result_scores_as_the_formula_does(seed, p, alpha, df, is_sparse, dtype):
    X = features(seed, 2, 41, p).to(dtype)
    result, means = tg.solve(tg.empirical_covariance(X), alpha, scale="mean"), X.mean(1)
    served = tg.nn.FrozenGaussian()
    served.load_state_dict(result.freeze(is_sparse, mean=means, df=df).state_dict())
    centred = X.double() - means.unsqueeze(1)
    squares = ((centred @ result.precision.double()) * centred).sum(-1)
    torch.testing.assert_close(served.mahalanobis(X).double(), squares, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(served(X), result.log_prob(X, means, df=df), rtol=1e-4, atol=1e-3)


@campaign
@given(seeds, st.integers(3, 6), st.integers(20, 200), st.sampled_from(["pearson", "polychoric"]))
def test_a_survey_ends_in_a_graph_with_no_edge_where_nothing_was_seen(seed, p, n, method):
    random = np.random.default_rng(seed)
    Z = features(seed, n, p).numpy()
    X = np.stack(
        [
            np.digitize(z, np.quantile(z, np.sort(random.random(random.integers(1, 5)))))
            for z in Z.T
        ],
        1,
    ).astype(float)
    X[: n // 2, 0] = X[n // 2 :, 1] = np.nan
    options = {"method": method, "missing": "pairwise", "sample_weights": random.uniform(0.2, 2, n)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        S = tg.correlation(X, **options)
        choice = tg.select.ebic(S, n_alphas=10, min_ratio=0.3)
    assert torch.equal(S, S.T)
    assert S.abs().max() == pytest.approx(1)
    assert choice.result.precision[0, 1] == 0
