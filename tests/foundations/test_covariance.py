"""Covariances and correlations, against NumPy's."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg

from ..problems import array

X = np.random.default_rng(0).normal(size=(3, 40, 5)) @ np.triu(np.ones((5, 5))) + 3


def test_a_batch_matches_numpy(device):
    for ours, theirs in [
        (tg.empirical_covariance(X, device=device), [np.cov(x.T, bias=True) for x in X]),
        (tg.empirical_covariance(X, assume_centered=True, device=device), X.mT @ X / 40),
        (tg.correlation(X, device=device), [np.corrcoef(x.T) for x in X]),
    ]:
        np.testing.assert_allclose(array(ours), theirs, atol=1e-13)
        assert torch.equal(ours, ours.mT)


def test_responsibilities_give_a_batch(device):
    weights = np.random.default_rng(1).uniform(size=(4, 40))
    ours = tg.empirical_covariance(X[0], weights=weights, device=device)
    theirs = [np.cov(X[0].T, aweights=w, bias=True) for w in weights]
    np.testing.assert_allclose(array(ours), theirs, atol=1e-13)


def test_a_large_offset_in_float32():
    shifted = (X[0] + 1e6).astype(np.float32)
    expected = np.cov(shifted.astype(float).T, bias=True)
    np.testing.assert_allclose(array(tg.empirical_covariance(shifted)), expected, atol=1e-5)
    narrowed = tg.correlation(X[0] + 1e9, dtype=torch.float32)
    np.testing.assert_allclose(array(narrowed), np.corrcoef(X[0].T), atol=1e-6)


def test_integers_do_not_wrap():
    counts = np.random.default_rng(0).integers(0, 60_000, (20, 3), dtype=np.uint16)
    np.testing.assert_allclose(array(tg.empirical_covariance(counts)), np.cov(counts.T, bias=True))


def test_a_constant_column():
    frame = pd.DataFrame(X[0], columns=list("abcde")).assign(c=0.1)
    assert not tg.empirical_covariance(frame, weights=np.arange(40))[2].any()
    with pytest.warns(UserWarning, match=r"variable 2 \('c'\)"):
        assert tg.correlation(frame)[2].tolist() == [0, 0, 1, 0, 0]


def test_gradients():
    samples = torch.tensor(X[0, :8], requires_grad=True)
    weights = torch.linspace(1, 2, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(tg.correlation, samples)
    assert torch.autograd.gradcheck(
        lambda x, w: tg.empirical_covariance(x, weights=w), (samples, weights)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.ones(4)}, "one row per sample"),
        ({"X": np.ones((0, 4))}, "at least one"),
        ({"X": [[1, 2], [3, np.nan]]}, "nan in row 1 of variable 1"),
        ({"weights": np.ones(39)}, "one weight per sample"),
        ({"weights": np.ones((2, 40))}, "one weight per sample"),
        ({"weights": -np.ones(40)}, "at least 0"),
        ({"weights": np.zeros(40)}, "not all 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.empirical_covariance(**{"X": X} | arguments)
