"""A layer's training step on a GPU: its launches, its waits, and what it does with a bad batch."""

import copy

import pytest
import torch

import torchglasso as tg
from benchmarks import step

from ..instruments import Launches
from ..second_device import SECOND_GPU, as_a_second_gpu

pytestmark = pytest.mark.usefixtures("gpu", "no_cpp")


def second_step(shape, **options):
    layer = tg.nn.SparseGaussianMixture(*shape[:2], 0.05, **options)
    first, second = step.batches_of(shape, 2)
    step.train(layer, [first])
    with Launches() as seen:
        step.train(layer, [second])
    assert layer.layer.last_result.converged.all()
    return seen


@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize(("p", "most"), [(12, 60), (64, 60), (80, 190)])
def test_a_step_makes_few_launches_and_waits_at_most_twice(p, most, wait):
    seen = second_step((3, p, 256), scale="mean", wait=wait, warm_start=not wait)
    assert len(seen.launches) <= most + 4 * (p == 80)  # torch inverts so few one at a time.
    assert len(seen.waits) == 2 * wait


def test_scale_shrinkage_and_pooling_make_no_launches():
    regularised = {"scale": "mean", "shrinkage": "oas", "pooling": 0.5}
    plain, other = (second_step((3, 12, 64), **options) for options in ({}, regularised))
    assert len(plain.waits) == 2
    # The penalties' gradient is a product and a sum.
    assert len(other.launches) <= len(plain.launches) + 2


@pytest.mark.parametrize("wait", [True, False])
@pytest.mark.parametrize("p", [6, 70])
@pytest.mark.parametrize("kind", ["mixture", "head", "features"])
def test_a_step_on_a_second_gpu(kind, p, wait, gpu, plain):
    options = {"scale": "mean", "shrinkage": 0.1, "wait": wait, "learn_alpha": True}
    options["tol"] = 1e-7  # A layer's gradient is that of its graph, so the two must find the same.
    if kind == "features":
        layer = tg.nn.FeaturePrecision(p, 0.1, **options)
    else:
        layer = tg.nn.SparseGaussianMixture(2, p, 0.1, pooling=float(kind == "head"), **options)
    ((X, shares),) = step.batches_of((2, p, 100), 1)

    def run(layer, X, shares):
        if kind == "features":
            scores = layer.log_prob(X)
        else:
            scores = layer(X, shares.argmax(1), queries=X) if kind == "head" else layer(X, shares)
        gradients = torch.autograd.grad(scores.square().mean(), (X, *layer.parameters()))
        return [scores.detach(), *gradients, *layer.buffers()]

    twin = copy.deepcopy(layer)
    expected = [plain(run, twin, X, shares) for _ in range(2)][1]
    with as_a_second_gpu(gpu) as record:
        there = [x.detach().to(SECOND_GPU).requires_grad_() for x in (X, shares)]
        run(layer.to(SECOND_GPU), *there)
        record.waits.clear(), record.copies.clear()
        found = run(layer, *there)
        assert {x.device for x in found} == {SECOND_GPU}
        assert (len(record.waits), record.copies) == (2 * wait, [])
        found = [x.cpu() for x in found]
    for own, right in zip(found, expected, strict=True):
        assert (own - right).double().norm() <= 2e-2 * right.double().norm()


@pytest.mark.parametrize(
    ("point", "given", "message"),
    [
        (torch.nan, torch.ones(20, 2), "X is nan in row 3 of variable 1"),
        (1e30, torch.ones(20, 2), "below 2e\\+15 in size"),
        (0.0, torch.ones(20, 2) - 2 * torch.eye(20, 2), "not logits"),
        (0.0, torch.arange(20), "A label is 2"),
    ],
)
def test_a_bad_batch_is_named_and_changes_nothing(point, given, message):
    X = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
    strict, lenient = (tg.nn.SparseGaussianMixture(2, 3, 0.1, on_error=x) for x in ("raise", "nan"))
    X[3, 1] = point
    with pytest.raises(ValueError, match=message):
        strict(X, given)
    assert lenient(X, given).isnan().all()
    fresh = tg.nn.SparseGaussianMixture(2, 3, 0.1).state_dict()
    for layer in (strict, lenient):
        torch.testing.assert_close(layer.state_dict(), fresh, rtol=0, atol=0)


def test_a_component_that_fades_is_reported_in_time():
    X, layer = torch.randn(20, 2), tg.nn.SparseGaussianMixture(2, 2, 0.1, momentum=0.5)
    layer(X, torch.arange(20) % 2)
    with pytest.warns(tg.nn.EmptyComponentWarning, match=r"\[1\] of 2"):
        [layer(X, torch.zeros(20, dtype=torch.int64)) for _ in range(64)]
    assert layer.alive.tolist() == [True, False]
