"""The C++ for small and dense problems: a column in each SIMD lane, or a whole block in each."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from . import gradient_campaign as campaign


@pytest.fixture(autouse=True)
def on_the_cpu():
    with campaign.without_triton():
        yield


def correlations(count, p, dtype):
    X = torch.randn(count, 3 * p, p, generator=torch.Generator().manual_seed(p), dtype=dtype)
    return tg.correlation(X + 0.7 * X.roll(1, -1) + X[..., :1] / 2).clone()


def answer_and_gradient(S, alpha, **options):
    S = S.clone().requires_grad_()
    precision = tg.solve(S, alpha, **options).precision
    return precision.detach(), torch.autograd.grad(precision, S, precision.detach().cos())[0]


@pytest.mark.parametrize("p", [2, 3, 7, 16])
def test_a_tiny_problem_owes_nothing_to_its_neighbours(p, dtype):
    S = correlations(37, p, dtype)
    together = answer_and_gradient(S, 0.05)
    for k in (0, 20, 36):
        alone = answer_and_gradient(S[k], 0.05)
        assert all(torch.equal(x[k], y) for x, y in zip(together, alone, strict=True))


def test_a_full_pack_finishes_its_blocks(dtype):
    """A block that its pack left would get the very bits that it gets alone."""
    S = correlations(32, 20, dtype).requires_grad_()
    result, upstream = tg.solve(S, 0.05), torch.ones_like(S)
    for k in range(0, 32, 5):
        alone = tg.solve(S[k], 0.05).precision
        assert not torch.equal(result.precision[k], alone)
        torch.testing.assert_close(result.precision[k], alone, rtol=0, atol=0.05)

    # A start that is already the answer is kept, so only the backward pass differs here.
    start = tg.solve(S.detach(), 0.05, tol=1e-9 if dtype == torch.float32 else 1e-14)
    (packed,) = torch.autograd.grad(tg.solve(S, 0.05, init=start).precision, S, upstream)
    (single,) = torch.autograd.grad(tg.solve(S[3], 0.05, init=start[3]).precision, S, upstream[3])
    assert not torch.equal(packed[3], single[3])
    assert torch.dist(packed[3], single[3]) <= 2e-3 * single.norm()


@pytest.mark.parametrize("p", [5, 16, 17, 31, 33, 64, 65, 100])
def test_dense_graphs_and_their_gradients_at_every_remainder(p, dtype):
    S = correlations(16 if p < 32 else 2, p, dtype)
    precision, gradient = answer_and_gradient(S, 0.004)
    assert (precision != 0).float().mean() > 0.75
    exact, _, margin = campaign.reference(S[1], 0.004, precision[1].cos(), True)
    assert margin <= campaign.MARGIN[dtype] or torch.dist(gradient[1], exact) < 3e-3 * exact.norm()
    result = tg.solve(S, 0.004)
    best = tg.solve(S.double(), 0.004, tol=1e-14).objective[1]
    excess = cases.objective(S[1].double().numpy(), 0.004, result.precision[1].numpy()) - best
    assert result.route[0].stops == {"converged": len(S)}
    assert -1e-9 <= excess / p <= result.gap[1] + 1e-12


def test_a_pack_mixes_faults_forced_zeros_and_free_edges(dtype):
    S, alpha = correlations(16, 6, dtype), torch.full((16, 6, 6), 0.05, dtype=dtype)
    S[4, 0, 1] = torch.nan
    alpha[7, 0, 1] = alpha[7, 1, 0] = torch.inf
    alpha[9, 0, 3] = alpha[9, 3, 0] = 0
    result = tg.solve(S, alpha, on_error="nan")
    assert result.converged.tolist() == [k != 4 for k in range(16)]
    assert result.precision[7, 0, 1] == 0
    torch.testing.assert_close(result.covariance[9, 0, 3], S[9, 0, 3], rtol=0, atol=5e-3)
    assert not tg.solve(S, alpha, on_error="nan", init=result).n_iter.any()


def test_gradients_in_packs_of_hard_problems():
    drawn = (campaign.draw(seed, real=cases.DATA.is_dir()) for seed in range(400))
    larger = [case for case in drawn if 16 < case.X.shape[1] <= 32]
    verdicts = [campaign.judge(case, copies=16) for case in larger]
    assert len(verdicts) > 30
    assert not [x for x in verdicts if x.is_silently_off and not x.excuse]
    assert np.median([max(x.errors) for x in verdicts]) < 1e-3


@pytest.mark.parametrize("alpha", [0.3, 0.002])
def test_a_dense_start_that_is_no_help_does_not_choose_the_method(alpha):
    """Lanes take many times as long on a sparse graph, and would round differently."""
    S = tg.correlation(tg.datasets.sample(tg.datasets.chain(100), 400, seed=0))
    useless = torch.linalg.inv(0.1 * torch.eye(100).double() + 0.9)
    cold, started = tg.solve(S, alpha), tg.solve(S, alpha, init=useless)
    assert (cold.precision.count_nonzero() > 5000) == (alpha < 0.1)
    assert torch.equal(started.precision, cold.precision)


@pytest.mark.parametrize("seed", [509332, 509518])
def test_a_gradient_in_the_samples_that_near_copies_almost_cancel(seed):
    ratio = np.exp(np.random.default_rng(seed).uniform(np.log(0.005), np.log(0.3)))
    changes = {"dtype": torch.float32, "loss": "square", "covariance": "correlation"}
    verdict = campaign.judge(campaign.draw(seed, real=False)._replace(ratio=ratio, **changes))
    assert verdict.case.kind == "near copies"
    assert max(verdict.errors) < campaign.MOST_ERROR
