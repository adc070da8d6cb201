"""``wait=False`` means the same on the CPU, which has nothing to wait for, as on a GPU."""

import numpy as np
import pytest
import torch

import torchglasso as tg

from ..problems import SINGLE_KERNEL, factor_model

S = np.stack([factor_model(4, 20, seed) for seed in range(3)])


@pytest.mark.parametrize("name", [*SINGLE_KERNEL, "solve"])
def test_nothing_raises_or_warns(name, device):
    spoilt = S.copy()
    spoilt[1, 0, 1] = np.nan
    result = getattr(tg, name)(spoilt, 0.05, wait=False, max_iter=1, tol=0, device=device)
    assert result.gap.isnan().tolist() == [False, True, False]
    assert result.precision[1].isnan().all()
    assert not result.converged.any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: tg.pista(S, 0.1, wait=False, callback=print),
        lambda: tg.pista(S, 0.1, wait=False, progress=True),
        lambda: tg.path(S, wait=False),
        lambda: tg.distributed.solve(S, 0.1, wait=False),
        lambda: tg.correlation(S, missing="drop", wait=False),
        lambda: tg.correlation(S, method="kendall", wait=False),
    ],
)
def test_what_must_look_at_values_says_so(call):
    with pytest.raises(ValueError, match="wait=False"):
        call()


@pytest.mark.parametrize("function", [tg.empirical_covariance, tg.correlation])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_bad_samples_give_an_invalid_member(function, value, device):
    X = torch.tensor(np.random.default_rng(0).normal(size=(2, 9, 3)), device=device)
    expected = function(X)
    X[1, 4, 2] = value
    found = function(X, wait=False)
    assert torch.equal(found[0], expected[0])
    assert tg.solve(found, 0.1, wait=False).converged.tolist() == [True, False]


def test_a_negative_weight_gives_nan():
    weights = [[1, 1, 1, 1], [1, 1, 1, -1]]
    found = tg.empirical_covariance(S[0], weights=weights, wait=False)
    assert found.isnan().all(-1).all(-1).tolist() == [False, True]


def test_the_mixture_separates_clusters_and_outlives_bad_batches(device):
    torch.manual_seed(0)
    side = torch.arange(200, device=device) % 2
    X = torch.randn(200, 3, device=device) + 8 * side[:, None]
    mixture = tg.nn.SparseGaussianMixture(2, 3, 0.1, wait=False).to(device)
    assert mixture(X * torch.inf).isnan().all()
    assert mixture(X).isfinite().all()
    before = [buffer.clone() for buffer in mixture.buffers()]
    assert mixture(X, X[:, :2]).isnan().all()  # Logits, and not probabilities.
    torch.testing.assert_close(list(mixture.buffers()), before, rtol=0, atol=0)
    assert (mixture.predict(X) == side).float().mean() in (0, 1)


def test_the_layers_keep_no_state_that_a_replayed_graph_would_outdate(monkeypatch):
    X = torch.tensor(np.random.default_rng(0).normal(size=(30, 3)), dtype=torch.float32)
    mixture = tg.nn.SparseGaussianMixture(1, 3, 0.0, wait=False, tol=1e-9)
    with monkeypatch.context() as patch:
        patch.setattr("torchglasso.nn._precision.is_capturing", lambda _: True)
        mixture(X, torch.ones(30, 1))
    assert mixture.layer.last_result is None
    before = mixture.precisions.clone()
    mixture.empirical_covariances.mul_(2)  # As a replay does: no Python runs.
    torch.testing.assert_close(mixture.precisions, before / 2, rtol=1e-2, atol=1e-3)


def test_only_the_operators_that_wait_are_kept_out_of_cuda_graphs():
    operators = torch.ops.torchglasso_traced
    for name in ("solve", "adjoint"):
        assert torch.Tag.cudagraph_unsafe in getattr(operators, name).default.tags
        assert torch.Tag.cudagraph_unsafe not in getattr(operators, f"queued_{name}").default.tags


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_step_is_captured_in_a_cuda_graph():
    def step():
        result = tg.pista(matrices, 0.1, wait=False)
        return result.precision, *torch.autograd.grad(result.precision.square().sum(), matrices)

    matrices = torch.tensor(S, dtype=torch.float32, device="cuda", requires_grad=True)
    with torch.cuda.stream(torch.cuda.Stream()):
        step()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = step()
    with torch.no_grad():
        matrices.copy_(matrices.flip(0))
    graph.replay()
    torch.testing.assert_close(captured, step())
