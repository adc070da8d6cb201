"""A step by the fused operations is the step in plain torch, with fewer operations and bytes."""

import copy
from unittest import mock

import pytest
import torch

import torchglasso as tg
from benchmarks import step
from torchglasso.nn import FeaturePrecision, SparseGaussianMixture, _batches, _fused

from .. import emulator
from ..instruments import Memory, Operations

OPTIONS = {
    "absolute": {},
    "relative": {"scale": "mean", "learn_alpha": True},
    "shrunk": {"shrinkage": 0.3, "reg_covar": 0.01},
    "oas": {"scale": "mean", "shrinkage": "oas", "reg_covar": 0.01},
    "Student's t": {"df": 5},
    "Student's t, relative": {"df": 5, "scale": "mean", "momentum": None},
    "free diagonal": {"penalize_diagonal": False, "warm_start": True},
}
POOLED = {
    "pooled": {"pooling": 0.4},
    "the recipe": {"scale": "mean", "shrinkage": "oas", "pooling": 0.9, "df": 10},
    "tied": {"pooling": 1, "scale": "mean", "shrinkage": 0.2},
    "tied, Student's t": {"pooling": 1, "df": 4},
    "inverse_share": {"alpha_rule": "inverse_share"},
}


def in_plain_torch():
    return mock.patch.object(_batches, "fused_kernels", return_value=None)


def points(*shape, seed=0, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(shape, generator=generator, dtype=torch.float64)
    return (3 + X + 0.6 * X.flatten().roll(1).view(shape)).to(dtype).requires_grad_()


def outcome(layer, call, inputs):
    """Return two steps' outputs and gradients, and then the buffers."""
    found = []
    for shift in (0, 1):
        output = call(layer, inputs[0] + shift, *inputs[1:])
        upstream = points(*output.shape, seed=3, dtype=output.dtype).detach() - 3
        found += [output, *torch.autograd.grad(output, [*inputs, *layer.parameters()], upstream)]
    return found + list(layer.buffers())


def assert_same_in_both_forms(layer, call, *inputs, error=1e-6):
    twin = copy.deepcopy(layer)
    with mock.patch.object(_fused._Fused, "apply", wraps=_fused._Fused.apply) as spy:
        found = outcome(layer, call, inputs)
    assert spy.called
    with in_plain_torch():
        expected = outcome(twin, call, inputs)
    for own, right in zip(found, expected, strict=True):
        assert own.dtype == right.dtype
        assert (own - right).double().norm() <= error * right.double().norm()


def mixture(p, dtype=torch.float64, **options):
    tol = 1e-18 if dtype == torch.float64 else 1e-8
    return SparseGaussianMixture(3, p, 0.05, dtype=dtype, tol=tol, **options)


@pytest.mark.parametrize("p", [5, 19])
@pytest.mark.parametrize("name", OPTIONS | POOLED)
def test_a_gated_mixture(name, p):
    layer = mixture(p, **(OPTIONS | POOLED)[name])
    inputs = points(70, p), points(70, 3, seed=1)
    assert_same_in_both_forms(layer, lambda f, X, logits: f(X, logits.softmax(1)), *inputs)


@pytest.mark.parametrize("name", ["relative", "the recipe", "tied"])
def test_a_head_with_queries_and_an_absent_class(name):
    layer, labels = mixture(6, **(OPTIONS | POOLED)[name]), torch.arange(40) % 2 * 2

    def call(layer, X, queries):
        return layer(X, labels, queries=queries)[..., ::2]

    assert_same_in_both_forms(layer, call, points(40, 6), points(2, 9, 6, seed=1))


@pytest.mark.parametrize("shape", [(50,), (2, 3, 30)])
@pytest.mark.parametrize("name", OPTIONS)
def test_features(name, shape):
    layer = FeaturePrecision(7, 0.05, dtype=torch.float64, tol=1e-18, **OPTIONS[name])
    assert_same_in_both_forms(layer, FeaturePrecision.log_prob, points(*shape, 7))


@pytest.mark.parametrize("threads", [1, 8])
def test_float32_on_many_threads(threads):
    before = torch.get_num_threads()
    inputs = (points(600, *size, dtype=torch.float32) for size in ([40], [3]))
    try:
        torch.set_num_threads(threads)
        layer = mixture(40, torch.float32, scale="mean")
        assert_same_in_both_forms(layer, lambda f, X, z: f(X, z.softmax(1)), *inputs, error=2e-3)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("name", ["relative", "the recipe", "tied"])
def test_second_and_batched_derivatives(name):
    X, logits = points(30, 4), points(30, 3, seed=1)

    def derivatives():
        scores = mixture(4, **(OPTIONS | POOLED)[name])(X, logits.softmax(1))
        rows = torch.eye(30, dtype=X.dtype)[:2]
        (some,) = torch.vmap(lambda g: torch.autograd.grad(scores, X, g, retain_graph=True))(rows)
        (first,) = torch.autograd.grad(scores.square().sum(), X, create_graph=True)
        return some, *torch.autograd.grad(first.square().sum(), (X, logits))

    found = derivatives()
    with in_plain_torch():
        torch.testing.assert_close(found, derivatives(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("tol", [1e-5, 1e-2])
def test_the_gradient_is_that_of_the_precision_that_was_found(tol):
    """At a usual tolerance, the dual point is too poor an inverse for log det Θ's gradient."""
    inputs = points(64, 6), points(64, 3, seed=1)
    layer = SparseGaussianMixture(3, 6, 0.05, dtype=torch.float64, tol=tol)
    assert_same_in_both_forms(layer, lambda f, X, z: f(X, z.softmax(1)).mean(), *inputs, error=3e-4)


def test_distances_do_not_cancel_under_an_ill_conditioned_precision():
    X = points(200, 1, dtype=torch.float32).detach() + 1e-2 * torch.randn(200, 6)
    layer = FeaturePrecision(6, 1e-5, reg_covar=0)
    found, precision = layer.log_prob(X), layer.layer.last_result.precision.double()
    centred = (X - X.mean(0)).double()
    exact = (precision.logdet() - (centred @ precision * centred).sum(1)) / 2 - 3 * 1.8378770664
    torch.testing.assert_close(found.double(), exact, rtol=0, atol=2e-2)


@pytest.mark.skipif(emulator.CAPABILITY, reason="tests/kernels counts the launches on a GPU")
def test_a_step_makes_few_operations_and_holds_less_than_a_plain_mixture():
    shape = 10, 32, 256
    batches, layer = step.batches_of(shape, 1), step.sparse_mixture("The layer", shape)
    peaks = []
    for model in (layer, step.plain_mixture):
        step.train(model, batches)
        with Memory() as memory:
            step.train(model, batches)
        peaks.append(memory.peak)
    with Operations() as operations:
        step.train(layer, batches)
    assert 8 <= len(operations.names) <= 50
    assert peaks[0] < peaks[1] / 2


@pytest.mark.skipif(emulator.CAPABILITY, reason="a GPU takes so small a mixture in few launches")
def test_tied_components_keep_and_solve_one_matrix():
    X, labels = points(400, 30).detach(), torch.arange(400) % 200
    tied = SparseGaussianMixture(200, 30, 0.05, pooling=1, dtype=torch.float64, tol=1e-16)
    with Memory() as memory:
        tied(X, labels)
    assert tied.layer.last_result.precision.shape == (1, 30, 30)
    assert sum(x.numel() for x in tied.state_dict().values()) < 2 * 200 * 30 + 3 * 30 * 30
    assert tied.precisions.shape == tied.empirical_covariances.shape == (200, 30, 30)
    assert memory.peak < 400 * 200 * 30 * 8 / 2
    within = X - torch.stack([X[:200], X[200:]]).mean(0)[labels]
    expected = tg.solve(within.T @ within / 400 + 1e-6 * torch.eye(30), 0.05, tol=1e-16)
    torch.testing.assert_close(tied.precisions[7], expected.precision)


def test_a_tied_mixture_can_be_untied():
    X, labels = points(60, 4).detach(), torch.arange(60) % 3
    tied, free = mixture(4, pooling=1, momentum=1), mixture(4, momentum=1)
    tied(X, labels)
    free.load_state_dict(tied.state_dict())
    torch.testing.assert_close(free.eval().log_prob(X), tied.eval().log_prob(X))
    tied.pooling = 0
    torch.testing.assert_close(tied.train()(2 * X, labels), free.train()(2 * X, labels))
    torch.testing.assert_close(tied.precisions, free.precisions)


def test_every_solver_gives_a_layer_the_same_gradient(solver):
    """The density takes Θ⁻¹ from the dual point, which not every method has."""
    X = torch.randn(40, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    found = []
    for name in ("auto", solver.func.__name__.replace("solve", "auto")):
        layer = tg.nn.FeaturePrecision(5, 0.05, solver=name, tol=1e-14, **solver.keywords)
        found += torch.autograd.grad(layer.log_prob(X.requires_grad_()).square().sum(), X)
    torch.testing.assert_close(*found, rtol=0, atol=1e-4)
