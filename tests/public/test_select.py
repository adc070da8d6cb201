"""The selectors against their definitions, worked with plain loops."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from sklearn.model_selection import KFold

import torchglasso as tg
from benchmarks import cases
from torchglasso import select
from torchglasso._resampling import search

from ..problems import STORED, array

X = (
    tg.datasets.sample(tg.datasets.hubs(12, size=4, value=-0.4), 200, seed=0).numpy()
    * np.arange(1, 13)
    + 50
)
S = np.corrcoef(X.T)
SELECTORS = {
    "ebic": lambda X, **options: select.ebic(tg.correlation(X), len(X), n_alphas=20, **options),
    "cross_validate": select.cross_validate,
    "stars": lambda X, **options: select.stars(X, n_alphas=12, **options),
}


@pytest.fixture(params=SELECTORS)
def selector(request):
    return SELECTORS[request.param]


def test_ebic_chooses_what_qgraph_does_on_bfi():
    answers = cases.samples("bfi.npz")
    choice = select.ebic(tg.correlation(answers, missing="drop"), 2436)
    assert choice.alpha == pytest.approx(0.036589, abs=1e-6)
    assert abs(len(choice.result.edges()) - 158) <= 1


def test_ebic_s_formula(device):
    grid = [0.1, 0.9, 0.2, 0.02]
    choice = select.ebic(np.cov(X.T), 200, gamma=0.25, alphas=grid, tol=1e-16, device=device)
    for alpha, score in zip(grid, choice.scores, strict=True):
        precision = array(tg.solve(S, alpha, penalize_diagonal=False, tol=1e-16).precision)
        fit, edges = (
            np.linalg.slogdet(precision)[1] - (S * precision).sum(),
            np.count_nonzero(np.triu(precision, 1)),
        )
        assert score == pytest.approx(-200 * fit + edges * np.log(200) + edges * np.log(12))
    assert choice.alpha == grid[choice.scores.argmin()]


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_ebic_with_fewer_samples_than_variables():
    truth = tg.datasets.chain(100)
    S = tg.correlation(tg.datasets.sample(truth, 50, seed=0))
    strict, lax = (select.ebic(S, 50, gamma=gamma, n_alphas=30, refit=False) for gamma in (0.5, 0))
    assert strict.scores.isfinite().all()
    assert strict.alpha > lax.alpha
    assert tg.metrics.edge_recall(lax.result, truth) > 0.9


def test_ebic_skips_the_alphas_that_an_indefinite_matrix_cannot_have():
    indefinite = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    with pytest.warns(select.GridEdgeWarning, match="no solution"):
        choice = select.ebic(indefinite, 100, alphas=[0.1, 0.2, 0.5, 0.7])
    assert (choice.alpha, choice.scores.isnan().tolist()) == (0.5, [True, True, False, False])
    with pytest.raises(tg.UnboundedError, match="larger alphas"):
        select.ebic(indefinite, 100, alphas=[0.1, 0.2])


@pytest.mark.parametrize("standardize", [True, False])
def test_cross_validation_scores_held_out_rows(standardize, device):
    grid = [1e-4, 90.0, 0.05 if standardize else 0.5]
    choice = select.cross_validate(
        X, cv=KFold(3), alphas=grid, standardize=standardize, tol=1e-16, device=device
    )
    for (train, test), scores in zip(KFold(3).split(X), choice.fold_scores, strict=True):
        Z = (X - X[train].mean(0)) / (X[train].std(0) if standardize else 1)
        for alpha, score in zip(grid, scores, strict=True):
            fit = tg.solve(np.cov(Z[train].T, bias=True), alpha, penalize_diagonal=False, tol=1e-16)
            density = scipy.stats.multivariate_normal(cov=array(fit.covariance))
            assert score == pytest.approx(density.logpdf(Z[test]).mean())
    assert choice.index == 2


def test_stars_instability(device):
    choice, rng = select.stars(X, n_alphas=8, device=device), np.random.default_rng(0)
    subsamples = np.stack(
        [np.corrcoef(X[rng.choice(200, 141, replace=False)].T) for _ in range(20)]
    )
    for alpha, score in zip(choice.alphas, choice.scores, strict=True):
        share = array(tg.solve(subsamples, alpha).precision != 0).mean(0)
        assert score == pytest.approx((4 * share * (1 - share)).sum() / (12 * 11), abs=5e-3)
    assert choice.scores[: choice.index + 1].max() < 0.1 <= choice.scores[choice.index + 1]


def test_selectors_find_the_graph_and_obey_weights(selector):
    weights = np.ones((12, 12))
    weights[0, 1] = weights[1, 0] = np.inf
    weights[2, 9] = weights[9, 2] = 0
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    free, held = selector(frame), selector(frame, weights=weights)
    assert tg.metrics.edge_recall(free.result, tg.datasets.hubs(12, size=4)) == 1
    assert free.alpha == free.alphas[free.index]
    pairs = {edge[:2] for edge in held.result.edges()}
    assert ("a", "b") not in pairs
    assert {("a", "c"), ("c", "j")} <= pairs


def test_a_choice_at_the_edge_warns(selector):
    with pytest.warns(select.GridEdgeWarning, match="smallest"):
        selector(X, alphas=[0.9, 0.8, 0.3])
    with pytest.warns(select.GridEdgeWarning, match="largest"):
        selector(X, alphas=[0.02, 0.01])


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_fits_cut_short_warn(selector):
    with pytest.warns(tg.ConvergenceWarning) as caught:
        selector(X, max_iter=1, tol=1e-14)
    assert sum("missed the tolerance" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    "scores",
    [
        lambda **options: select.cross_validate(X, n_alphas=8, **options).scores,
        lambda **options: select.stars(X, n_alphas=8, n_subsamples=7, **options).scores,
        lambda **options: select.bootstrap(X, 0.1, n_resamples=30, **options).lower,
    ],
)
def test_the_seed_decides_and_the_chunks_do_not(scores, monkeypatch, capsys):
    monkeypatch.setattr(search, "_SMALL_ENTRIES", 0)  # Every chunk walks the grid alike.
    first = scores(seed=1, progress=True)
    assert "100%" in capsys.readouterr().err
    assert not torch.allclose(scores(seed=2), first)
    monkeypatch.setattr(search, "_CHUNK_ENTRIES", 300)
    torch.testing.assert_close(scores(seed=1), first)


def test_bootstrap_percentiles(device):
    spread, rng = (
        select.bootstrap(X, 0.1, n_resamples=90, level=0.9, device=device),
        np.random.default_rng(0),
    )
    resamples = np.stack([np.corrcoef(X[rng.integers(200, size=200)].T) for _ in range(90)])
    values = array(
        tg.solve(resamples, 0.1, penalize_diagonal=False, device=device).partial_correlation
    )
    np.testing.assert_allclose(array(spread.frequency), (values != 0).mean(0) - np.eye(12))
    bounds = np.quantile(values, [0.05, 0.95], axis=0)
    np.testing.assert_allclose([array(spread.lower), array(spread.upper)], bounds, atol=1e-7)
    table = spread.to_pandas()
    assert len(table) == np.count_nonzero(np.triu(values.any(0), 1))
    assert table.frequency.is_monotonic_decreasing
    assert table.lower[0] < table.partial_correlation[0] < table.upper[0]


def test_a_failed_resample_does_not_lose_the_run():
    rare = np.column_stack([X[:, :3], np.arange(200) == 0])  # A third of the resamples lack row 0.
    with pytest.warns(RuntimeWarning, match="of 60 resamples had no solution"):
        spread = select.bootstrap(rare, 0.1, n_resamples=60, standardize=False)
    assert 10 < spread.n_failed == 60 - spread.n_resamples < 35
    assert spread.frequency[0, 1] == 1
    with pytest.warns(RuntimeWarning, match="1 of 5 folds"):
        select.cross_validate(rare, standardize=False, alphas=[0.1])
    assert select.bootstrap(rare, 0.1, n_resamples=60).n_failed == 0


@pytest.mark.parametrize("stored", [None, "selections-1.pt", "selections-2.pt", "selections-3.pt"])
def test_selections_travel_whole(stored):
    made = select.cross_validate(X, n_alphas=8), select.bootstrap(X, 0.1, n_resamples=5)
    file = io.BytesIO()
    torch.save(made, file)
    file.seek(0)
    choice, spread = torch.load(STORED / stored if stored else file)
    assert (choice.index, choice.criterion) == (made[0].index, "log-likelihood")
    torch.testing.assert_close(choice.fold_scores, made[0].fold_scores, rtol=1e-3, atol=0)
    torch.testing.assert_close(spread.upper, made[1].upper, rtol=0, atol=1e-3)
    assert choice.skipped.tolist() == [False] * 8
    assert len(spread.result.edges()) == len(made[1].result.edges())


def test_refusals():
    for call, message in [
        (lambda: select.ebic(X, 200), "must be a square"),
        (lambda: select.ebic(S, 0), "n_samples is"),
        (lambda: select.ebic(S, 200, gamma=-1), "gamma is"),
        (lambda: select.ebic([S, S], 200), "one problem"),
        (lambda: select.ebic(-S, 200), "variable 0 has variance -1"),
        (lambda: select.ebic(S, 200, weights=-S), "must be 0 or more"),
        (lambda: select.cross_validate(X, cv=1), "cv is 1"),
        (lambda: select.cross_validate(X, cv=[([0, 999], [1])]), "rows below 200"),
        (lambda: select.cross_validate(X, missing="pairwise"), "whole rows"),
        (lambda: select.stars(X, subsample_size=200), "below the 200 rows"),
        (lambda: select.stars(X, method="kendall", standardize=False), "no scale"),
        (lambda: select.stars(X[None]), r"one \(n, p\) table"),
        (lambda: select.bootstrap(X, 0.1, level=95), "level is"),
        (lambda: select.bootstrap(X, -0.1), "must be 0 or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="square and symmetric"):
        select.bootstrap(S, 0.5, n_resamples=2)


def test_a_grid_solved_as_a_batch_scores_as_one_walked_in_order(selector, monkeypatch):
    together = selector(X, tol=1e-16)
    monkeypatch.setattr(search, "_SMALL_ENTRIES", 0)
    in_order = selector(X, tol=1e-16)
    torch.testing.assert_close(together.scores, in_order.scores)
    torch.testing.assert_close(together.result.precision, in_order.result.precision)


def test_advice_fits_the_result():
    chain = tg.correlation(tg.datasets.sample(tg.datasets.chain(10), 500, seed=0))
    for alphas, advice in [([0.03, 0.01], r"leaves \d+ edge.*larger"), ([5, 3], "no edge")]:
        with pytest.warns(select.GridEdgeWarning, match=advice):
            select.ebic(chain, 500, alphas=alphas)


def test_rare_counts_are_named():
    table = pd.DataFrame(np.column_stack([X[:5, :2], np.eye(5)]), columns=list("abcdefg"))
    for call in (
        tg.estimators.GraphicalLassoCV().fit,
        lambda X: select.cross_validate(X, standardize=False),
    ):
        with pytest.raises(
            tg.UnboundedError, match=r"2 \('c'\), variable 3 .*'g'\) had no variance"
        ):
            call(table)
