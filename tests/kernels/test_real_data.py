"""What users run, forward and backward, on real data, against the CPU's own route."""

import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from ..lasso.test_gradients import gradients_of
from ..problems import array, assert_valid, objective, penalty_matrix

each_size = pytest.mark.parametrize("p", [16, 64, 200])


def assert_agrees_with_the_cpu(solver, S, alpha, dtype, device, plain):
    def keeping(solver, **options):
        return lambda *x: results.append(solver(*x, **options)) or results[-1]

    results = []
    found = gradients_of(keeping(solver, device=device), S, alpha, dtype)
    exact = plain(gradients_of, keeping(tg.glasso, tol=1e-16), S, alpha, torch.float64)
    result, (tol, rtol) = results[0], (1e-5, 1e-2) if dtype == torch.float32 else (1e-8, 1e-3)
    assert_valid(result)
    for member, matrix in enumerate(S):
        penalty = penalty_matrix(matrix, alpha)
        ours, theirs = (objective(matrix, penalty, array(x.precision[member])) for x in results)
        assert (ours - theirs) / len(matrix) <= result.gap[member] + 1e-14 <= tol
        assert torch.dist(found[0][member], exact[0][member]) <= rtol * exact[0][member].norm()
    assert float(found[1]) == pytest.approx(float(exact[1]), rel=rtol)


@each_size
@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.solve])
def test_windows_of_fmri(solver, p, dtype, device, plain, no_cpp):
    S = array(tg.correlation(cases.fmri_windows(2, p)))
    assert_agrees_with_the_cpu(solver, S, 0.2, dtype, device, plain)


def test_resamples_of_a_questionnaire(device, plain, no_cpp):
    S = cases.bfi_bootstraps(4)
    assert_agrees_with_the_cpu(tg.pista, S, 0.05, torch.float32, device, plain)


@each_size
def test_a_training_step_of_the_mixture(p, dtype, device, plain, no_cpp):
    def step(dtype, device, **options):
        X = torch.tensor(cases.fmri_windows(2, p), dtype=dtype, device=device).flatten(0, 1)
        logits = torch.eye(2, dtype=dtype, device=device).repeat_interleave(len(X) // 2, 0)
        options |= {"learn_alpha": True, "dtype": dtype, "device": device}
        mixture = tg.nn.SparseGaussianMixture(2, p, 0.2, **options)
        inputs = X.requires_grad_(), logits.requires_grad_(), *mixture.parameters()
        loss = mixture(X, (4 * logits).softmax(1)).mean()
        return [x.cpu().double() for x in (loss, *torch.autograd.grad(loss, inputs))]

    rtol = 1e-2 if dtype == torch.float32 else 1e-3
    exact = plain(step, torch.float64, "cpu", tol=1e-16)
    for found, expected in zip(step(dtype, device), exact, strict=True):
        assert torch.dist(found, expected) <= rtol * expected.norm()
