"""What each of two processes checks. ``test_distributed`` starts them with torchrun."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torchglasso as tg
from torchglasso import distributed
from torchglasso._sting import columns, run

from .lasso.test_sparse import chained
from .problems import factor_model
from .public.test_sting import X as WIDE

CHECKS = []
X = torch.tensor(WIDE[:50, :7])
BATCH = torch.tensor(np.stack([factor_model(12, 20, seed, seed / 3) for seed in range(6)]))


def check(function):
    CHECKS.append(function)
    return function


def shard(tensor, cut, dim=0):
    return tensor.split([cut, tensor.shape[dim] - cut], dim)[dist.get_rank()]


def mean_gradient(loss, inputs):
    gradients = torch.autograd.grad(loss, inputs)
    for gradient in gradients:
        dist.all_reduce(gradient)
    return [gradient / 2 for gradient in gradients]


@check
def covariances_of_uneven_and_empty_shards():
    for cut in (0, 1, 13, 50):
        data = X.clone().requires_grad_()
        weights = torch.linspace(0, 3, 100, dtype=X.dtype).view(2, 50).requires_grad_()
        ours = [
            distributed.empirical_covariance(shard(data, cut), weights=shard(weights, cut, 1)),
            distributed.empirical_covariance(shard(data, cut), assume_centered=True),
            distributed.correlation(shard(data, cut)),
        ]
        whole = [
            tg.empirical_covariance(data, weights=weights),
            tg.empirical_covariance(data, assume_centered=True),
            tg.correlation(data),
        ]
        torch.testing.assert_close(ours, whole)
        losses = [sum(x.sin().sum() for x in matrices) for matrices in (ours, whole)]
        expected = torch.autograd.grad(losses[1], (data, weights))
        torch.testing.assert_close(mean_gradient(losses[0], (data, weights)), expected)


@check
def a_large_offset_and_a_constant_in_float32():
    data = (X + 1e6).float()
    data[:, 2] = 0.1
    S = distributed.empirical_covariance(shard(data, 13))
    torch.testing.assert_close(S, tg.empirical_covariance(data.double()).float())
    assert not S[2].any()
    with pytest.warns(UserWarning, match="variable 2"):
        distributed.correlation(shard(data, 13))


@check
def a_batch_and_its_gradient():
    for batch in (BATCH.view(2, 3, 12, 12), BATCH[:1], BATCH[0], BATCH[:0]):
        inputs = batch.clone().requires_grad_(), torch.tensor(0.1).double().requires_grad_()
        ours, whole = distributed.solve(*inputs, tol=1e-18), tg.solve(*inputs, tol=1e-18)
        torch.testing.assert_close(ours.precision, whole.precision)
        assert ours.converged.all()
        losses = [x.precision.sin().sum() + x.objective.sum() for x in (ours, whole)]
        torch.testing.assert_close(
            mean_gradient(losses[0], inputs), torch.autograd.grad(losses[1], inputs)
        )
    assert not distributed.solve(BATCH, 0.1, init=tg.solve(BATCH, 0.1, tol=1e-18)).n_iter.any()


@check
def each_rank_solves_only_its_share():
    sizes = []
    distributed.solve(BATCH, 0.1, callback=lambda progress: sizes.append(len(progress.gap)))
    assert 2 <= sizes[0] <= 4


@check
def bad_members_are_named_as_in_the_whole_batch():
    batch = BATCH.clone()
    batch[4, 0, 1] = batch[4, 1, 0] = 3
    with pytest.raises(tg.UnboundedError, match="member 4"):
        distributed.solve(batch, 0.1)
    batch[1, 0, 0] = np.nan
    result = distributed.solve(batch, 0.1, on_error="nan")
    assert result.converged.tolist() == [True, False, True, True, False, True]
    with pytest.warns(tg.ConvergenceWarning, match="of 6 missed"):
        distributed.solve(BATCH, 0.1, max_iter=1)


@check
def sting_by_tiles_and_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "tile_width", lambda _: 37)
        for data, alpha, rank in [(WIDE, 0.5, None), (WIDE, 0.5, 9), (WIDE[:, :5], 0.01, None)]:
            ours, whole = (f(data, alpha, rank=rank) for f in (distributed.sting, tg.sting))
            assert torch.equal(ours.blocks, whole.blocks)
            torch.testing.assert_close(ours.precision, whole.precision)
            torch.testing.assert_close(ours.objective, whole.objective)
            assert rank or ours.n_covariances == whole.n_covariances


@check
def an_error_on_one_rank_reaches_both():
    second = dist.get_rank() == 1
    with pytest.raises(ValueError, match="nan in row 0"):
        distributed.correlation(X * np.nan if second else X)
    with pytest.raises(ValueError, match="disagree on the number of variables"):
        distributed.empirical_covariance(X[:, second:])
    with pytest.raises(ValueError, match="No rank has a sample"):
        distributed.empirical_covariance(X[:0])
    with pytest.raises(ValueError, match="disagree on the values"):
        distributed.solve(BATCH.flip(0) if second else BATCH, 0.1)
    with pytest.raises(ValueError, match="disagree on the values"):
        distributed.sting(WIDE[::-1] if second else WIDE, 0.5)
    with pytest.raises(ZeroDivisionError):
        distributed.solve(BATCH, 0.1, callback=lambda _: 1 / second < 0)
    with pytest.MonkeyPatch.context() as patch:
        if second:
            patch.setattr(run, "solve_blocks", None)
        with pytest.raises(TypeError, match="not callable"):
            distributed.sting(WIDE, 0.5)
    mixture = tg.nn.SparseGaussianMixture(2, 7, 0.1, synchronize=True)
    with pytest.raises(ValueError, match="must be finite"):
        mixture(X * np.nan if second else X)


class Model(torch.nn.Module):
    def __init__(self, synchronize):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = torch.nn.Linear(7, 6)
        self.layer = tg.nn.SparsePrecision(0.05, tol=1e-18)
        self.mixture = tg.nn.SparseGaussianMixture(
            2, 4, 0.05, learn_alpha=True, synchronize=synchronize, tol=1e-18
        )
        self.covariance = (distributed if synchronize else tg).empirical_covariance

    def forward(self, X):
        Z = self.encoder(X)
        likelihood = self.mixture(Z[:, :4], Z[:, 4:].softmax(1)).sum()
        return likelihood, self.layer(self.covariance(Z)).sum()


@check
def synchronised_layers_under_ddp_match_one_process():
    for cut in (0, 13):
        whole, model = Model(False).double(), DistributedDataParallel(Model(True).double())
        for _ in range(2):
            sum(whole(X)).backward()
            likelihood, shared = model(shard(X, cut))
            (2 * likelihood + shared).backward()
        torch.testing.assert_close(*([x.grad for x in m.parameters()] for m in (model, whole)))
        torch.testing.assert_close(model.module.state_dict(), whole.state_dict())


@check
def unsynchronised_layers_under_ddp_average_their_gradients():
    local = Model(False).double()
    model = DistributedDataParallel(copy.deepcopy(local))
    sum(sum(model(shard(X, 20))) for _ in range(2)).backward()
    expected = mean_gradient(2 * sum(local(shard(X, 20))), list(local.parameters()))
    torch.testing.assert_close([x.grad for x in model.parameters()], expected)


@check
def checkpointed_layers_with_a_group_are_copied_and_match_one_process():
    group = dist.new_group()
    for kind, sizes in [(tg.nn.FeaturePrecision, (7,)), (tg.nn.SparseGaussianMixture, (2, 7))]:
        whole = kind(*sizes, 0.1, dtype=torch.float64, tol=1e-18)
        shared = kind(
            *sizes, 0.1, dtype=torch.float64, tol=1e-18, synchronize=True, process_group=group
        )
        shared = copy.deepcopy(shared)
        assert shared.process_group is group
        for step in range(3):
            points = (X + step / 4).requires_grad_()
            score = [
                getattr(layer, "log_prob" if len(sizes) == 1 else "forward")
                for layer in (whole, shared)
            ]
            (expected,) = torch.autograd.grad(score[0](points).square().sum(), points)
            loss = checkpoint(score[1], shard(points, 20), use_reentrant=False).square().sum()
            torch.testing.assert_close(2 * mean_gradient(loss, [points])[0], expected)
        torch.testing.assert_close(shared.state_dict(), whole.state_dict())


@check
def relative_layers_match_one_process_and_pickle():
    options = {"scale": "mean", "shrinkage": "oas", "df": 5, "dtype": torch.float64, "tol": 1e-18}
    labels, together = (
        torch.arange(50) % 2,
        {"synchronize": True, "process_group": dist.new_group()},
    )
    for kind, sizes, own in [
        (tg.nn.FeaturePrecision, (7,), {}),
        (tg.nn.SparseGaussianMixture, (2, 7), {"pooling": 0.5}),
    ]:
        whole, shared = (kind(*sizes, 0.05, **options, **own, **x) for x in ({}, together))
        batch = [X, labels][: len(sizes)]
        whole(*batch), shared(*(shard(part, 20) for part in batch))
        loaded = pickle.loads(pickle.dumps(shared))
        torch.testing.assert_close(loaded.eval().log_prob(X), whole.eval().log_prob(X))


@check
def a_stream_over_both_ranks_is_that_of_one_process():
    data, labels = (X + 1e3).float(), torch.arange(50) % 3
    for kind, sizes, own, batch in [
        (tg.nn.FeaturePrecision, (7,), {"batch_shape": 2}, [torch.stack([data, -data])]),
        (tg.nn.SparseGaussianMixture, (3, 7), {}, [data, labels]),
        (tg.nn.SparseGaussianMixture, (3, 7), {"pooling": 1}, [data, labels]),
        (tg.nn.SparseGaussianMixture, (3, 7), {"pooling": 1}, [data, X[:, :3].softmax(1)]),
    ]:
        whole, shared = (kind(*sizes, 0.1, momentum=None, synchronize=x, **own) for x in (0, 1))
        whole.update(*batch)
        rows = max(0, batch[0].ndim - 2)
        for first, count, cut in ((0, 20, 7), (20, 0, 0), (20, 1, 0), (21, 29, 29)):
            shared.update(*(shard(x.narrow(rows, first, count), cut, rows) for x in batch))
        found, expected = (layer.eval().log_prob(batch[0]) for layer in (shared, whole))
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@check
def a_tied_mixture_has_the_gradient_of_one_process():
    options = {"pooling": 1, "dtype": torch.float64, "tol": 1e-18}
    whole, shared = (
        tg.nn.SparseGaussianMixture(2, 7, 0.1, synchronize=x, **options) for x in (0, 1)
    )
    points = X.clone().requires_grad_()
    (expected,) = torch.autograd.grad(
        whole(points, points[:, :2].softmax(1)).square().sum(), points
    )
    own = shard(points, 20)
    loss = shared(own, own[:, :2].softmax(1)).square().sum()
    torch.testing.assert_close(2 * mean_gradient(loss, [points])[0], expected)


@check
def a_sparse_block_and_a_grid_share_the_screen():
    points = chained(100, 4200, 0.85)
    for shared, alone in zip(
        *(f(points, [0.6, 0.85]) for f in (distributed.sting, tg.sting)), strict=True
    ):
        assert abs(shared.to_scipy() - alone.to_scipy()).max() < 1e-12
        assert shared.n_covariances == 4200 * 4199 // 2


@check
def the_first_batch_is_clustered_alike_on_all_ranks():
    torch.manual_seed(dist.get_rank())
    mixture = tg.nn.SparseGaussianMixture(2, 7, 0.1, synchronize=True)
    mixture(shard(X, 20) + 50 * dist.get_rank())
    assert sorted(mixture.weights.tolist()) == pytest.approx([0.4, 0.6])


if __name__ == "__main__":
    warnings.simplefilter("error", tg.ConvergenceWarning)
    dist.init_process_group("gloo")
    for function in CHECKS:
        function()
        print(f"passed {function.__name__}\n", end="", flush=True)
    dist.destroy_process_group()
