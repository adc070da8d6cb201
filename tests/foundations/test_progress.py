"""A long call shows progress to someone who is watching, and to nobody else."""

import sys
import types

import pytest
import torch

import torchglasso as tg
from torchglasso._foundations import progress
from torchglasso._kernels.operators import native

X = tg.datasets.sample(tg.datasets.planar(300, seed=0), 100, seed=0)
S = tg.correlation(X)
pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
CALLS = {
    "glasso": lambda **how: tg.solve(S, 0.1, **how),
    "pista": lambda **how: tg.pista(S[:20, :20], 0.1, **how),
    "path": lambda **how: tg.path(S, [0.5, 0.3], **how),
    "solving": lambda **how: tg.sting(X, 0.5, **how),
    "EBIC": lambda **how: tg.select.ebic(S, alphas=[0.5], **how),
    "folds": lambda **how: tg.select.cross_validate(X[:, :20], alphas=[0.5], **how),
    "subsamples": lambda **how: tg.select.stars(X[:, :20], n_subsamples=2, early_stop=True, **how),
    "resamples": lambda **how: tg.select.bootstrap(X[:, :20], 0.5, n_resamples=2, **how),
    "symmetric_lasso": lambda **how: tg.graphs.symmetric_lasso(S, 0.3, **how),
    "correlation": lambda **how: tg.correlation(X[:, :9], method="kendall", **how),
    "EM": lambda **how: tg.nn.SparseGaussianMixture(1, 9, 0.1).fit(X[:, :9], **how),
}


@pytest.fixture
def shown(monkeypatch, capsys):
    """Make every call a long one, and return what a call writes to a terminal."""
    monkeypatch.setattr(progress, "DELAY", -1)
    monkeypatch.setattr(native, "SLICE_SECONDS", 0)

    def run(call, terminal=True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
        call()
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("title", CALLS)
def test_a_long_call_shows_progress_in_a_terminal(title, shown, monkeypatch):
    call = CALLS[title]
    assert title in shown(call)
    assert shown(call, terminal=False) == shown(lambda: call(progress=False)) == ""
    monkeypatch.setattr(progress, "DELAY", 1e9)
    assert shown(call) == ""


def test_a_batch_in_one_call_shows_progress(shown):
    assert "glasso" in shown(lambda: tg.solve(S[:99, :99], 0.1))


def test_a_call_within_another_has_no_bar_of_its_own(shown):
    assert "glasso" not in shown(CALLS["path"])


def test_training_is_silent(shown):
    assert shown(lambda: tg.solve(S.clone().requires_grad_(), 0.1).precision.sum().backward()) == ""
    with torch.no_grad():
        assert shown(lambda: tg.nn.SparsePrecision(0.1)(S)) == ""


def test_a_notebook_counts_and_the_environment_can_refuse(monkeypatch):
    kernel = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", kernel)
    assert progress._is_watched()
    monkeypatch.setenv("TORCHGLASSO_PROGRESS", "0")
    assert not progress._is_watched()
