"""A search that stops early chooses what the whole grid does."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso import estimators, select
from torchglasso._resampling import search

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")

SELECTORS = {
    "ebic": lambda X, **options: select.ebic(tg.correlation(X), refit=False, **options),
    "cross_validate": select.cross_validate,
    "stars": lambda X, **options: select.stars(X, n_subsamples=6, **options),
}
each_selector = pytest.mark.parametrize("selector", SELECTORS.values(), ids=SELECTORS)


def samples(n, p, kind="planar"):
    truth = tg.datasets.planar(p, seed=0) if kind == "planar" else getattr(tg.datasets, kind)(p)
    return tg.datasets.sample(truth, n, seed=1)


@each_selector
@pytest.mark.parametrize("kind", ["chain", "planar", "hubs"])
@pytest.mark.parametrize(("n", "p"), [(40, 20), (35, 60), (120, 60)])
def test_stopping_chooses_the_same_alpha(selector, kind, n, p, device):
    X = samples(n, p, kind)
    short, whole = (selector(X, early_stop=stop, device=device) for stop in (True, False))
    assert short.index == whole.index
    assert torch.equal(short.scores.isnan(), short.skipped)
    assert not whole.skipped.any()
    assert short.result.gap <= 1e-8
    kept = ~short.skipped
    torch.testing.assert_close(short.scores[kept], whole.scores[kept], rtol=0.03, atol=1e-3)


def test_ebic_outlasts_a_first_rise():
    choice = select.ebic(tg.correlation(samples(40, 20)), early_stop=True)
    assert (choice.scores[1:30] > choice.scores[0]).all()
    assert choice.index > 30


def test_stopping_still_gives_qgraph_s_alpha_on_bfi():
    S = tg.correlation(cases.samples("bfi.npz"), missing="drop")
    assert select.ebic(S, early_stop=True).alpha == pytest.approx(0.036589, abs=1e-6)


@each_selector
def test_only_a_large_default_grid_stops_unasked(selector, monkeypatch):
    X = samples(50, 130, "chain")
    choice = selector(X)
    assert choice.skipped.sum() > len(choice.alphas) / 2
    assert not selector(X, alphas=choice.alphas[: choice.index + 20 : 2][:12]).skipped.any()
    assert selector(X, alphas=choice.alphas.flip(0), early_stop=True).alpha == choice.alpha
    assert not selector(X[:, :20]).skipped.any()
    monkeypatch.setattr(search, "_CHUNK_ENTRIES", 1)
    assert selector(X).index == choice.index


@pytest.mark.parametrize("kind", [estimators.GraphicalLassoCV, estimators.GraphicalLassoEBIC])
def test_the_estimators_stop(kind):
    X = samples(40, 60).numpy()
    plain = {"refit": False} if kind is estimators.GraphicalLassoEBIC else {}
    short, whole = (kind(early_stop=stop, **plain).fit(X) for stop in (True, False))
    assert short.alpha_ == pytest.approx(whole.alpha_, rel=0.02)
    assert (short.skipped_.any(), whole.skipped_.any()) == (True, False)
    if kind is estimators.GraphicalLassoCV:
        np.testing.assert_array_equal(
            np.isinf(short.cv_results_["mean_test_score"]), short.skipped_
        )
