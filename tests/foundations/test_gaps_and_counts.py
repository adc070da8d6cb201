"""The covariance of values missing at random, and the centred log-ratio."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso import select

RNG = np.random.default_rng(0)
X = tg.datasets.sample(tg.datasets.chain(4), 120, seed=0).numpy() * [1, 10, 0.1, 2] + 5
# Whether a value is missing depends on one that is seen, so dropping rows would be biased.
GAPPY = np.where((RNG.random(X.shape) < 0.2 + 0.4 * (X[:, :1] > 5)) & (np.arange(4) > 0), np.nan, X)
COUNTS = RNG.poisson(np.exp(tg.datasets.sample(tg.datasets.chain(9), 80, seed=0).numpy() + 2))


def test_em_maximises_the_likelihood(device):
    scale, rows = np.nanstd(GAPPY, 0), np.tril_indices(4)
    Z = (GAPPY - np.nanmean(GAPPY, 0)) / scale

    def covariance(x):
        factor = np.zeros((4, 4))
        factor[rows] = x[4:]
        return factor @ factor.T

    def loss(x):
        total = 0
        for seen in np.unique(~np.isnan(Z), axis=0):
            normal = scipy.stats.multivariate_normal(x[:4][seen], covariance(x)[np.ix_(seen, seen)])
            total -= np.sum(normal.logpdf(Z[(~np.isnan(Z) == seen).all(1)][:, seen]))
        return total

    best = scipy.optimize.minimize(loss, np.r_[np.zeros(4), np.eye(4)[rows]], jac="3-point").x
    S = tg.empirical_covariance(GAPPY, missing="em", device=device)
    np.testing.assert_allclose(
        S.cpu().numpy() / np.outer(scale, scale), covariance(best), atol=1e-5
    )
    correlation = tg.correlation(GAPPY, missing="em", device=device)
    torch.testing.assert_close(correlation, S / S.diagonal().outer(S.diagonal()).sqrt())
    assert torch.equal(S, S.T)


def test_em_with_no_gaps_empty_rows_constants_and_batches():
    torch.testing.assert_close(tg.empirical_covariance(X, missing="em"), tg.empirical_covariance(X))
    S = tg.empirical_covariance(GAPPY, missing="em")
    padded = np.pad(
        np.column_stack([GAPPY, GAPPY[:, 1] * 0 + 3]), [(0, 2), (0, 0)], constant_values=np.nan
    )
    found = tg.empirical_covariance(np.stack([padded, padded * 2]), missing="em")
    torch.testing.assert_close(found[1], 4 * torch.nn.functional.pad(S, (0, 1, 0, 1)))
    complete = tg.empirical_covariance(GAPPY[~np.isnan(GAPPY).any(1)])
    torch.testing.assert_close(tg.empirical_covariance(GAPPY, missing="drop"), complete)


def test_the_effective_sample_size():
    seen = ~np.isnan(GAPPY)
    pairs = (seen.T * 1 @ seen)[np.triu_indices(4, 1)]
    for missing, n in {
        "drop": seen.all(1).sum(),
        "pairwise": pairs.mean(),
        "em": seen.sum() / 4,
    }.items():
        S = tg.correlation(GAPPY, missing=missing)
        assert S.n_samples == pytest.approx(n)
    grid = {"alphas": [0.2]}
    assert select.ebic(S, **grid).scores == select.ebic(S, n, **grid).scores
    with pytest.raises(ValueError, match="n_samples is None"):
        select.ebic(S.numpy())


@pytest.mark.parametrize("shape", [(20, 30), (40, 12)])
def test_em_stays_definite_where_the_likelihood_has_no_maximum(shape):
    rng = np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match="no maximum"):
        S = tg.correlation(
            np.where(rng.random(shape) < 0.25, np.nan, rng.normal(size=shape)), missing="em"
        )
    assert torch.linalg.eigvalsh(S)[0] > 1e-3


def thinned(n):
    answers = cases.samples("bfi.npz")
    answers = answers[~np.isnan(answers).any(1)][:n]
    return answers, np.where(np.random.default_rng(0).random(answers.shape) < 0.35, np.nan, answers)


def test_em_recovers_the_questionnaire_s_graph():
    whole, gappy = thinned(None)
    found, truth = (select.ebic(tg.correlation(x, missing="em")).result for x in (gappy, whole))
    assert tg.metrics.edge_f1(found, truth) > 0.8
    assert (found.partial_correlation - truth.partial_correlation).abs().max() < 0.1


def test_no_alpha_is_chosen_for_being_near_the_edge_of_feasibility():
    S = tg.correlation(thinned(150)[1], missing="pairwise")
    edges = select.ebic(S, 150).result.edges()
    assert torch.linalg.eigvalsh(S)[0] < 0
    assert 0 < len(edges) < 100
    assert abs(edges[0].partial_correlation) < 0.6
    with pytest.raises(tg.UnboundedError, match="missing='em'"):
        select.ebic([[1, 0.6, -0.6], [0.6, 1, 0.6], [-0.6, 0.6, 1]], 10_000, gamma=0, n_alphas=3)


def test_log_ratios():
    logs = np.log(np.where(COUNTS == 0, 0.5, COUNTS))
    expected = logs - logs.mean(1, keepdims=True)
    assert (COUNTS == 0).any()
    np.testing.assert_allclose(tg.clr(COUNTS), expected, atol=1e-14)
    np.testing.assert_allclose(tg.correlation(COUNTS / 1e4, method="clr"), np.corrcoef(expected.T))
    full = COUNTS + 1
    torch.testing.assert_close(tg.clr(full / full.sum(1, keepdims=True)), tg.clr(full))


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.filterwarnings("ignore:These 9 variables sum to a constant")
def test_resampling_honours_the_method(standardize):
    for call in [
        lambda X, **how: select.stars(X, n_alphas=4, **how).scores,
        lambda X, **how: select.cross_validate(X, n_alphas=4, **how).scores,
        lambda X, **how: select.bootstrap(X, 0.1, n_resamples=9, **how).lower,
    ]:
        found = call(COUNTS, method="clr", standardize=standardize)
        torch.testing.assert_close(found, call(tg.clr(COUNTS), standardize=standardize))
    spread = select.bootstrap(GAPPY, 0.001, n_resamples=1, missing="em", standardize=standardize)
    resample = GAPPY[np.random.default_rng(0).integers(120, size=120)]
    S = (tg.correlation if standardize else tg.empirical_covariance)(resample, missing="em")
    expected = tg.solve(S, 0.001, penalize_diagonal=False).partial_correlation
    torch.testing.assert_close(spread.lower, expected, rtol=0, atol=1e-3)


def test_refusals():
    for call, message in [
        (lambda: tg.correlation(X - 5, method="clr"), "counts or proportions"),
        (lambda: tg.clr(COUNTS * (np.arange(80) != 3)[:, None]), "Row 3 of X is all zeros"),
        (lambda: tg.correlation(abs(GAPPY), method="clr", missing="em"), "whole of its row"),
        (lambda: tg.correlation(GAPPY, method="kendall", missing="em"), "nonparanormal"),
        (lambda: tg.empirical_covariance(GAPPY, missing="em", weights=X[:, 0]), "rules out"),
        (lambda: tg.empirical_covariance(GAPPY * [1, 1, 1, np.nan], missing="em"), "variable 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
