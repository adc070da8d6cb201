"""The layers, the densities and the readers of samples, on random tables."""

import copy
import warnings

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchglasso as tg

from ..problems import array
from ..random_problems import campaign, scales, shrinkages
from .test_properties_around import advice, table, tables

small = tables.map(lambda problem: problem._replace(p=min(problem.p, 12), decades=0))


@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")
@campaign
@given(
    problem=small,
    components=st.integers(0, 3),
    coupling=st.sampled_from([0, 0, 0.05]),
    pooling=st.sampled_from([0, 0, 0.5, 1]),
    options=st.fixed_dictionaries(
        {}, optional={"scale": scales, "shrinkage": shrinkages, "df": st.sampled_from([3, 30])}
    ),
)
def test_a_layer_trains_and_its_state_dict_holds_it(
    problem, components, coupling, pooling, options, device
):
    X = table(problem._replace(spread=min(problem.spread, 1))).to(device).requires_grad_()
    place, alpha = {"device": device, "dtype": problem.dtype}, max(problem.ratio, 0.02)
    if components:
        coupling *= options.get("scale", "absolute") == "absolute"  # The two do not combine.
        layer = tg.nn.SparseGaussianMixture(
            components, problem.p, alpha, coupling=coupling, pooling=pooling, **place, **options
        )
        generator = torch.Generator().manual_seed(problem.seed)
        inputs = X, (10 * torch.randn(len(X), components, generator=generator)).softmax(1).to(X)
    else:
        layer, inputs = tg.nn.FeaturePrecision(problem.p, alpha, **place, **options), (X,)
    fresh = copy.deepcopy(layer)
    with advice():
        warnings.simplefilter("ignore", tg.nn.EmptyComponentWarning)
        layer(*inputs).sum().backward()
        fresh.load_state_dict(layer.state_dict())
        own, loaded = (x.eval().log_prob(X.detach()) for x in (layer, fresh))
    assert X.grad.isfinite().all()
    assert own.isfinite().all()
    torch.testing.assert_close(own, loaded)


@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")
@campaign
@given(problem=small, df=st.sampled_from([None, 0.5, 4, 1000]))
def test_the_density_is_scipy_s(problem, df, device):
    X = table(problem._replace(spread=0)).double()
    with advice():
        result = tg.solve(tg.empirical_covariance(X), 0.1, device=device, max_iter=problem.max_iter)
    covariance = scipy.stats.Covariance.from_precision(array(result.precision))
    expected = scipy.stats.multivariate_normal(array(X[0]), covariance).logpdf(array(X))
    if df:
        shape = np.linalg.inv(array(result.precision))
        expected = scipy.stats.multivariate_t(array(X[0]), shape, df).logpdf(array(X))
    found = result.log_prob(X, X[0], df=df)
    np.testing.assert_allclose(array(found), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")
@campaign
@given(
    problem=small,
    method=st.sampled_from(["pearson", "spearman", "nonparanormal"]),
    share=st.sampled_from([0, 0.1, 0.4]),
)
def test_a_correlation_with_gaps_is_semidefinite(problem, method, share, device):
    X = table(problem._replace(n=problem.n + 2))
    gaps = np.random.default_rng(problem.seed).random(X.shape) < share
    gaps[:2] = False
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(constant|no maximum|EM |rows in common)")
        X = X.masked_fill(torch.from_numpy(gaps), torch.nan)
        S = array(tg.correlation(X, method=method, missing="em", device=device))
    assert np.array_equal(S, S.T)
    np.testing.assert_allclose(S.diagonal(), 1, atol=1e-6)
    assert np.linalg.eigvalsh(S)[0] > -1e-5


@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")
@campaign
@given(problem=small)
def test_log_ratios_ignore_each_sample_s_depth(problem):
    rng = np.random.default_rng(problem.seed)
    counts = rng.integers(1, 1000, (problem.n, problem.p + 1))
    deeper = counts * rng.integers(1, 1000, (problem.n, 1))
    torch.testing.assert_close(tg.clr(counts), tg.clr(deeper))


@campaign
@given(problem=small, levels=st.integers(2, 7), share=st.sampled_from([0, 0.2]))
def test_polychoric_correlations_depend_only_on_the_order_of_the_levels(problem, levels, share):
    rng = np.random.default_rng(problem.seed)
    X = problem._replace(n=problem.n + 2).samples(rng)
    X = np.digitize(X, np.sort(rng.normal(size=levels - 1))).astype(float)
    X[2:][rng.random(X[2:].shape) < share] = np.nan
    recoded = X**2 + 3
    recoded[:, 0] *= -1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(constant|far from|one or two|rows in common)")
        S, other = (
            array(tg.correlation(x, method="polychoric", missing="pairwise")) for x in (X, recoded)
        )
    signs = np.where(np.arange(problem.p), 1, -1)
    assert np.array_equal(S, S.T)
    assert (abs(S) <= 1).all()
    # If no two rows disagree on a pair's order, its likelihood is flat to rounding near ±1.
    assert (abs(other - S * np.outer(signs, signs)) <= np.where(abs(S) > 0.9, 1e-2, 1e-4)).all()
