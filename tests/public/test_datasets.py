"""The generators give the graphs that the papers describe."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso import datasets


def test_chain():
    expected = [[1.1, -0.5, 0], [-0.5, 1.1, -0.5], [0, -0.5, 1.1]]
    np.testing.assert_allclose(datasets.chain(3), expected)


@pytest.mark.parametrize(("make", "printed"), [(datasets.random, 5936), (datasets.planar, 6958)])
def test_non_zeros_are_near_the_pista_papers(make, printed):
    precision = make(1000, seed=0)
    assert int(precision.count_nonzero()) == pytest.approx(printed, rel=0.06)
    assert torch.equal(precision, precision.T)
    assert precision.triu(1).abs().max() == 1
    assert torch.linalg.eigvalsh(precision)[0] > 0
    assert torch.equal(precision, make(1000, seed=0))
    assert not torch.equal(precision, make(1000, seed=1))


def test_mazumder_and_hasties_types():
    precision = datasets.uniform(200, seed=0)
    assert float((precision == 0).double().mean()) == pytest.approx(0.77, abs=0.015)
    assert float(torch.linalg.eigvalsh(precision)[0]) == pytest.approx(1)
    assert datasets.ar2(6)[2].tolist() == [0.25, 0.5, 1, 0.5, 0.25, 0]


def test_a_large_random_graph_is_definite():
    assert torch.linalg.cholesky_ex(datasets.random(2100, density=0.02, seed=0)).info == 0


def test_samples_have_the_covariance():
    precision = datasets.planar(6, seed=0)
    S = tg.empirical_covariance(datasets.sample(precision, 200_000, seed=0))
    np.testing.assert_allclose(S @ precision, np.eye(6), atol=0.05)


def test_refusals():
    with pytest.raises(ValueError, match="at least 3"):
        datasets.planar(2)
    with pytest.raises(ValueError, match="density"):
        datasets.random(5, density=2)
    with pytest.raises(ValueError, match="not positive definite"):
        datasets.sample(-np.eye(2), 5)


def test_friedman_s_graphs_have_the_printed_numbers_of_edges():
    for truth, edges, degree, value in [
        (datasets.hubs(400), 380, 19, -0.175),
        (datasets.cliques(400, value=0.5), 420, 6, 0.5),
        (datasets.erdos_renyi(400, n_edges=447, seed=0), 447, None, -0.2),
    ]:
        assert (truth.triu(1) == value).sum() == truth.triu(1).count_nonzero() == edges
        assert (truth.diagonal() == 1).all()
        assert degree in (None, truth.count_nonzero(1).max() - 1)
    for call, message in [
        (lambda: datasets.hubs(40, value=0.5), "not positive definite"),
        (lambda: datasets.cliques(5), "need 7 variables"),
        (lambda: datasets.erdos_renyi(3, n_edges=4), "only 3 pairs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_no_seed_follows_torchs():
    def draw():
        return datasets.sample(datasets.planar(9), 4)

    torch.manual_seed(0)
    first, second = draw(), draw()
    torch.manual_seed(0)
    assert torch.equal(draw(), first)
    assert not torch.equal(first, second)
