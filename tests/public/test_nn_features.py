"""The layer from features to a precision."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso.nn import FeaturePrecision

TRUTH = tg.datasets.chain(8)
X = tg.datasets.sample(TRUTH, 2400, seed=0) + 3


def test_each_set_has_its_own_precision_in_training(device):
    layer, sets = FeaturePrecision(8, 0.125, reg_covar=0).to(device), X.view(2, 3, -1, 8).to(device)
    expected = tg.solve(tg.empirical_covariance(sets), 0.125)
    torch.testing.assert_close(layer(sets), expected.precision)
    torch.testing.assert_close(layer.log_prob(sets), expected.log_prob(sets, sets.mean(-2)))
    assert layer.num_batches_tracked == 2
    assert layer.eval()(sets).shape == (2, 3, 8, 8)
    assert layer.num_batches_tracked == 2


@pytest.mark.parametrize("shape", [(600, 4), (100, 6, 4)])
def test_batches_too_small_for_a_graph_add_up_to_one(shape):
    layer = FeaturePrecision(8, 0.25, momentum=None, reg_covar=0).double()
    for batch in X.view(*shape, 8):
        layer(batch)
    whole = tg.solve(tg.empirical_covariance(X), 0.25)
    torch.testing.assert_close(layer.running_mean, X.mean(0))
    torch.testing.assert_close(layer.eval()(X[:1]), whole.precision)
    torch.testing.assert_close(layer.log_prob(X), whole.log_prob(X, X.mean(0)))
    assert tg.metrics.edge_recall(layer.running_result(), TRUTH) == 1


def test_momentum_is_the_last_batch_s_share():
    layer = FeaturePrecision(8, 0.1, momentum=0.25).double()
    layer(X[:300]), layer(X[300:400])
    torch.testing.assert_close(layer.running_covariance, tg.empirical_covariance(X[:400]))


def test_evaluation_follows_the_buffers_and_solves_once():
    layer = FeaturePrecision(8, 0.1)
    layer(X.float())
    first = layer.eval().running_result()
    layer(X).zero_()
    assert layer.running_result() is first
    assert first.precision.any()
    layer.running_covariance.data.copy_(0.9 * torch.eye(8))
    torch.testing.assert_close(layer(X), torch.eye(8))


def test_gradients_reach_the_features_and_the_penalty():
    layer = FeaturePrecision(8, 0.1, learn_alpha=True, tol=1e-26).double()
    batch = X[:40].view(2, 20, 8).clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: (layer(x), layer.log_prob(x)), batch, fast_mode=True)
    layer(batch).sum().backward()
    assert layer.layer.log_factor.grad != 0
    assert all(buffer.grad_fn is None for buffer in layer.buffers())


def test_one_sample_and_dead_features():
    layer = FeaturePrecision(8, 0.1, penalize_diagonal=False)
    for batch in (X[:1], X[:5] * (torch.arange(8) < 4)):
        batch = batch.float().requires_grad_()
        layer.log_prob(batch).sum().backward()
        assert batch.grad.isfinite().all()


def test_refusals():
    layer = FeaturePrecision(8, 0.1)
    for call, message in [
        (lambda: FeaturePrecision(0, 0.1), "at least 1"),
        (lambda: FeaturePrecision(8, 0.1, momentum=2), "momentum"),
        (lambda: layer(X.T), r"must be \(n, 8\)"),
        (lambda: layer(X[0]), "at least one sample"),
        (lambda: layer(X[:0]), "at least one sample"),
        (lambda: layer(X * np.inf), "X is -?inf in row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert layer.num_batches_tracked == 0
