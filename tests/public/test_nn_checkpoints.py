"""A checkpoint's second run finds its own first run, whatever the batches hold and in any order."""

import itertools

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from .test_nn_loops import Net, P, apply, assert_identical, batches

each_checkpoint = pytest.mark.parametrize("reentrant", [False, True])


class Normalised(Net):
    """All its batches have the same row norms."""

    def forward(self, X):
        Z = torch.nn.functional.layer_norm(X * self.gain, (P,))
        return apply(self.kind, self.layer, Z).square().mean()


def mixture():
    return Normalised("mixture", momentum=0.9)


def distinct(count):
    signs = torch.randn(count, 1, P, generator=torch.Generator().manual_seed(0)).sign()
    return [X.requires_grad_() for X in batches(count) * signs]


def gradients(run, data, order):
    losses = [run(X) for X in data]
    for k in order:
        losses[k].backward()
    found = [data[k].grad for k in order]
    for X in data:
        X.grad = None
    return found


def checkpointed(function, reentrant):
    return lambda X: checkpoint(function, X, use_reentrant=reentrant)


@each_checkpoint
@pytest.mark.parametrize("order", [*itertools.permutations(range(3)), (1,)])
def test_backward_passes_in_any_order(reentrant, order):
    plain, net, data = mixture(), mixture(), distinct(3)
    for _ in range(2):
        expected = gradients(plain, data, order)
        assert_identical(gradients(checkpointed(net, reentrant), data, order), expected)
    assert_identical(net.state_dict(), plain.state_dict())


@each_checkpoint
def test_the_same_batch_twice(reentrant):
    data = [distinct(2)[k] for k in (0, 1, 0)]
    expected = gradients(mixture(), data, range(3))
    assert not torch.allclose(expected[0], expected[2], rtol=1e-2)
    assert_identical(gradients(checkpointed(mixture(), reentrant), data, range(3)), expected)


@each_checkpoint
def test_several_calls_in_one_checkpoint(reentrant):
    def twice(net):
        return lambda X: net(X) * net(-X.flip(1))

    data = distinct(3)
    expected = gradients(twice(mixture()), data, [1, 0, 2])
    found = gradients(checkpointed(twice(mixture()), reentrant), data, [1, 0, 2])
    torch.testing.assert_close(found, expected)


@each_checkpoint
def test_a_retained_graph(reentrant):
    first, second = distinct(2)
    run = checkpointed(mixture(), reentrant)
    run(second)
    loss = run(first)
    loss.backward(retain_graph=True)
    once = first.grad.clone()
    loss.backward(retain_graph=True)
    assert_identical(first.grad, 2 * once)
    later = run(second)
    with pytest.raises(ValueError, match="Pass responsibilities"):
        loss.backward()
    later.backward()


def test_an_output_that_does_not_need_the_layer():
    net, (X,) = mixture(), distinct(1)
    squares, _ = checkpoint(lambda X: (X.square().sum(), net(X)), X, use_reentrant=False)
    squares.backward()
    assert_identical(X.grad, 2 * X)


@each_checkpoint
def test_too_many_pending_calls_are_refused(reentrant):
    run, (X,) = checkpointed(mixture(), reentrant), distinct(1)
    losses = [run(X) for _ in range(65)]
    losses[1].backward()
    with pytest.raises(ValueError, match="over 64 calls"):
        losses[0].backward()


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
# torch 2.10 does not close a checkpoint that an error has passed through.
@pytest.mark.filterwarnings("ignore:Exception ignored in.*_checkpoint_without_reentrant_generator")
@each_checkpoint
@pytest.mark.parametrize("inner", [False, True])
def test_nested_checkpoints_are_right_or_refused(reentrant, inner):
    def once(net):
        return lambda X: net(X * 2).square()

    def twice(net):
        return lambda X: net(X * net(X).tanh()).square()

    plain, net, data = mixture(), mixture(), distinct(3)
    run = checkpointed(once(checkpointed(net, inner)), reentrant)
    for X in data:
        assert_identical(gradients(run, [X], [0]), gradients(once(plain), [X], [0]))
    with pytest.raises(ValueError, match="nested"):
        gradients(checkpointed(twice(checkpointed(net, inner)), reentrant), data, range(3))


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (torch._C, "_current_graph_task_id"),
        (torch._C, "_current_autograd_node"),
        (torch._C, "_is_fwd_grad_enabled"),
        (torch._C._autograd, "_get_sequence_nr"),
        (torch._C._autograd, "_top_saved_tensors_default_hooks"),
    ],
)
def test_a_torch_that_lacks_a_private_function(module, name, monkeypatch):
    data = distinct(2)
    expected = gradients(mixture(), data, [0, 1])
    monkeypatch.delattr(module, name)
    assert_identical(gradients(mixture(), data, [0, 1]), expected)
    with pytest.raises(ValueError, match="Pass responsibilities"):
        gradients(checkpointed(mixture(), True), data, [0, 1])
