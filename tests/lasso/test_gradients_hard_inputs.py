"""Gradients where edges are weak or the problem is ill-conditioned, on every adjoint."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from .. import emulator
from ..problems import PROBLEMS, factor_model, near_copies
from . import gradient_campaign as campaign
from .test_gradients import gradients_of, probe

pytestmark = pytest.mark.usefixtures("each_adjoint")


def relative_errors(found, exact):
    return (found - exact).flatten(1).norm(dim=1) / exact.flatten(1).norm(dim=1)


@pytest.mark.parametrize("p", [30, 70])
@pytest.mark.parametrize("margin", [-1e-5, 1e-5])
def test_an_edge_too_weak_for_the_forward_pass_to_decide(p, margin, first_adjoint_only):
    S, penalty = factor_model(p, 2 * p), np.full((p, p), 0.1)
    penalty[0, 1] = penalty[1, 0] = np.inf
    pull = abs(tg.solve(S, penalty, tol=1e-22).covariance[0, 1] - S[0, 1])
    penalty[0, 1] = penalty[1, 0] = pull - margin
    gradient, _ = gradients_of(lambda *x: tg.solve(*x, tol=1e-4), S, penalty, torch.float64)
    assert bool(gradient[0, 1] != 0) == (margin > 0)


def test_no_small_problem_of_thousands_keeps_a_false_edge(first_adjoint_only):
    """About one in a thousand has an edge that float32's forward pass leaves in doubt."""
    truth = tg.datasets.planar(16, seed=1).expand(5000, 16, 16)
    S = tg.correlation(tg.datasets.sample(truth, 32, seed=0)).float()
    upstream = torch.randn(S.shape, generator=torch.Generator().manual_seed(0))

    def gradient(S, tol):
        precision = tg.solve(S.requires_grad_(), 0.1, tol=tol).precision
        return torch.autograd.grad(precision, S, upstream.to(S.dtype))[0]

    found = gradient(S.clone(), None)
    with campaign.without_triton():
        assert relative_errors(found, gradient(S.double(), 1e-20)).max() < 2e-3


@pytest.mark.parametrize("alpha", [1e-3, 1e-4])
@pytest.mark.parametrize("noise", [1e-2, 1e-3])
def test_the_log_determinant_of_near_copies(alpha, noise, dtype):
    """Its gradient is −Θ, because WΘW = W."""
    S = near_copies(300, 8, 2, noise).to(dtype).requires_grad_()
    precision = tg.solve(S, alpha).precision
    (gradient,) = torch.autograd.grad(precision.logdet().sum(), S)
    assert relative_errors(gradient, -precision.detach()).max() < 0.01


def test_an_edge_that_is_exactly_on_its_threshold_does_not_warn(dtype):
    S = torch.tensor(factor_model(6, 30), dtype=dtype, requires_grad=True)
    probe(tg.solve(S, tg.alpha_max(S.detach()))).backward()
    assert S.grad.count_nonzero() in (6, 8)


@pytest.mark.parametrize("scale", [0, 1e-25, 1e25, np.nan])
@pytest.mark.parametrize("p", [10, None])
def test_the_gradient_is_linear_in_what_comes_from_upstream(scale, p, dtype):
    S = torch.tensor(PROBLEMS["large"][0][:p, :p], dtype=dtype, requires_grad=True)
    loss = probe(tg.solve(S, 0.15))
    plain, scaled = (torch.autograd.grad(s * loss, S, retain_graph=True)[0] for s in (1, scale))
    if np.isnan(scale):
        assert scaled[plain != 0].isnan().all()
    else:
        assert (scaled - scale * plain).abs().max() <= 1e-4 * scale * plain.abs().max()


@pytest.mark.parametrize("first", [0, 200])
def test_a_part_of_the_campaign(first):
    seeds = range(first, first + (30 if emulator.CAPABILITY else 100))
    verdicts = [campaign.judge(campaign.draw(seed, cases.DATA.is_dir())) for seed in seeds]
    assert campaign.passes(campaign.tally(verdicts)), [x for x in verdicts if x.is_silently_off]


def test_the_campaign_notices_a_wrong_gradient():
    def wrong(S, alpha, **options):
        return tg.solve(1.03 * S - 0.03 * S.detach(), alpha, **options)

    assert campaign.judge(campaign.draw(3, real=False), wrong).is_silently_off
