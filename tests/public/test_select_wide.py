"""EBIC with more variables than samples, where it scores each graph by its unpenalised fit."""

import math

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso import estimators, select

from ..instruments import Memory

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")


def by_hand(S, n, alpha):
    lasso = tg.solve(S, alpha, penalize_diagonal=False)
    charge = len(lasso.edges()) * (math.log(n) + 2 * math.log(len(S)))
    return n * float(tg.refit(S, lasso).objective) + charge


@pytest.mark.parametrize(("name", "edges"), [("golub", 500), ("khan_srbct", 2000), ("colon", 500)])
def test_gene_expression_gets_a_graph_in_little_memory(name, edges):
    S = tg.correlation(cases.samples(f"{name}.npz"))
    with Memory() as memory:
        choice = select.ebic(S)
    assert choice.refit
    assert "refit=True" in repr(choice)
    assert len(choice.result.edges()) > edges
    assert memory.peak <= 4 * S.nbytes
    assert 0 < choice.index < int((~choice.skipped).sum())


def test_the_refitted_score_is_foygel_and_drtons(device):
    S = tg.correlation(cases.samples("golub.npz")[:, :400] * 1.0, device=device)
    choice = select.ebic(S, alphas=[1, 0.9, 0.8, 0.75], refit=True)
    np.testing.assert_allclose(
        choice.scores, [by_hand(S, 38, float(x)) for x in choice.alphas], atol=1
    )


def test_it_stops_before_the_fit_ceases_to_exist():
    X = cases.samples("golub.npz")[:12, :60]
    choice = select.ebic(tg.correlation(X), refit=True)
    assert choice.skipped[-1]
    assert torch.equal(choice.scores.isnan(), choice.skipped)
    assert choice.result.precision.count_nonzero(1).max() < 12


def test_the_plain_score_stands_where_it_finds_a_graph():
    X = tg.datasets.sample(tg.datasets.chain(600), 100, seed=0)
    default, plain = (select.ebic(tg.correlation(X), refit=refit) for refit in (None, False))
    assert plain.result.edges()
    assert (default.index, default.refit) == (plain.index, False)


@pytest.mark.parametrize("shape", [(100, 20), (38, 700)])
def test_noise_still_gets_no_edge(shape):
    tables = np.random.default_rng(0).normal(size=(10, *shape))
    assert sum(bool(select.ebic(tg.correlation(X)).result.edges()) for X in tables) <= 1


def test_the_estimator_says_which_score_chose():
    X = cases.samples("golub.npz")[:, :300]
    models = [estimators.GraphicalLassoEBIC(refit=refit).fit(X) for refit in (None, False)]
    assert [(own.refit_, len(own.result_.edges()) > 5) for own in models] == [
        (True, True),
        (False, False),
    ]
