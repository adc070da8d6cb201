"""How many launches a call makes, and how often it waits. The emulator stands in for a GPU."""

import itertools
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchglasso as tg

from ..instruments import Launches
from ..problems import factor_model


@pytest.fixture(autouse=True)
def after_first_use(gpu):
    for solver, p in itertools.product((tg.pista, tg.dual_gradient), (2, 70)):
        solver(torch.eye(p, requires_grad=True), 0.1).precision.sum().backward()
    tg.nn.FeaturePrecision(2, 0.1)(torch.eye(2))


def batch(count, strength):
    members = [factor_model(7, 20, seed, strength) for seed in range(count)]
    return torch.tensor(np.stack(members), dtype=torch.float32, requires_grad=True)


@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize("per_edge", [False, True])
def test_a_step_single_kernel_is_a_few_launches_whatever_the_work(wait, per_edge):
    counts, iterations = set(), set()
    for count, strength in [(2, 0.1), (5, 3)]:
        S, alpha = batch(count, strength), torch.full((7, 7) * per_edge, 0.1, requires_grad=True)
        with Launches() as forward:
            result = tg.pista(S, alpha, penalize_diagonal=not per_edge, wait=wait)
        outputs = result.precision, result.objective
        upstream = [torch.ones_like(output) for output in outputs]
        with Launches() as backward:
            torch.autograd.grad(outputs, (S, alpha), upstream)
        assert result.converged.all()
        assert len(forward.kernels) == len(backward.kernels) == 1
        assert len(forward.waits) == len(backward.waits) == wait
        counts.add((len(forward.launches), len(backward.launches)))
        iterations.add(int(result.n_iter.max()))
    ((there, back),) = counts
    assert there <= 30
    assert back <= 25
    assert max(iterations) > 3 * min(iterations)


@pytest.mark.parametrize("given", [True, False], ids=["responsibilities", "none"])
def test_the_layers_add_no_waits(given):
    torch.manual_seed(0)
    options = {"solver": "pista", "wait": False, "learn_alpha": True}
    layer = tg.nn.SparsePrecision(0.2, **options)
    mixture = tg.nn.SparseGaussianMixture(2, 4, 0.2, **options)
    X = (torch.randn(40, 4) + 6 * (torch.arange(40) % 2)[:, None]).requires_grad_()
    with Launches() as seen:
        for _ in range(2):  # Cold, and then warm.
            S = tg.empirical_covariance(X, wait=False) + tg.correlation(X, wait=False)
            loss = layer(S).sum() + mixture(X, X[:, :2].softmax(1) if given else None).mean()
            loss.backward()
        scores = mixture.eval()(X)
    assert seen.waits == []
    solves = [x for x in seen.kernels if x.kernel.startswith("single_kernel")]
    assert len(solves) == (9 if given else 11)  # The posterior solves the running mixture.
    assert X.grad.isfinite().all()
    assert scores.isfinite().all()
    assert layer.last_result.n_iter == 0


@pytest.mark.parametrize(
    ("solver", "alpha"), [(partial(tg.pista, fallback=False), 0.2), (tg.dual_gradient, 0.1)]
)
def test_the_stepped_engine_is_lean(solver, alpha):
    """pISTA gets a penalty at which its line search is short, since it hands over otherwise."""
    X = tg.datasets.sample(tg.datasets.planar(256, seed=0), 512, seed=0)
    S = tg.correlation(X, dtype=torch.float32)
    with Launches() as seen:
        result = solver(S, alpha)
    iterations = int(result.n_iter)
    print(f"{len(seen.launches)} launches and {len(seen.waits)} waits in {iterations} iterations")
    assert result.converged
    assert len(seen.launches) <= 85 * iterations
    assert len(seen.waits) <= 4 * iterations


def test_a_repeated_launch_goes_straight_to_the_compiled_code(gpu, monkeypatch):
    expected = tg.pista(batch(3, 1), 0.1)
    monkeypatch.delattr("triton.runtime.jit.JITFunction.run")
    # An address with another alignment, and other numbers, are served by the same code.
    shifted = torch.cat([torch.zeros(1), batch(3, 1).flatten()])[1:].view(3, 7, 7)
    assert torch.equal(tg.pista(shifted[:1], 0.1).precision, expected.precision[:1])
    assert gpu.launches[-1].programs == 1


def test_the_cpu_refuses_what_a_gpu_would():
    with pytest.raises(ValueError, match="wait=False needs"):
        tg.obn(torch.eye(3), 0.1, wait=False)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_layer_under_a_checkpoint_does_not_wait(reentrant):
    layer = tg.nn.SparseGaussianMixture(2, 4, 0.1, wait=False, warm_start=True)
    X = torch.randn(40, 4, generator=torch.Generator().manual_seed(0), requires_grad=True)
    with Launches() as steps:
        for _ in range(2):
            checkpoint(layer, X, use_reentrant=reentrant).sum().backward()
    assert steps.waits == []
    assert X.grad.isfinite().all()


def test_only_a_kernel_s_workspace_is_compiled_for_as_aligned():
    """A compiled form serves later arguments too, and a view of S can begin anywhere."""
    forms = sys.modules["torchglasso._kernels.single_kernel.adjoint"].kernel._compiled.values()
    assert forms
    for form in forms:
        signature = next(x for x in form.asm["ttir"].splitlines() if "tt.func public" in x)
        assert signature.count("tt.divisibility") == 1
