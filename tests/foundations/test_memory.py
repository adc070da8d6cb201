"""What cannot fit is refused with its size and a remedy, and the remedy works."""

import re

import numpy as np
import pytest
import scipy.sparse
import torch

import torchglasso as tg
from torchglasso._foundations import memory
from torchglasso._lasso.engines import sparse
from torchglasso._lasso.routes import STEPPED
from torchglasso._sting import capacity

from ..instruments import Memory
from ..problems import factor_model

HUGE = torch.ones(1, 1).expand(1_000_000, 1_000_000)  # It takes no memory.
WIDE = np.broadcast_to(np.arange(3.0)[:, None], (3, 1_000_000))


@pytest.mark.parametrize(
    "call",
    [
        lambda: tg.solve(HUGE, 0.1),
        lambda: tg.pista(HUGE, 0.1),
        lambda: tg.solve(np.broadcast_to(1.0, HUGE.shape), 0.1),
        lambda: tg.solve(scipy.sparse.eye(1_000_000), 0.1),
        lambda: tg.solve(torch.eye(1000), torch.ones(1_000_000, 1, 1)),
        lambda: tg.refit(HUGE, HUGE),
        lambda: tg.path(HUGE),
        lambda: tg.path(HUGE, [0.1], weights=HUGE),
        lambda: tg.alpha_max(HUGE),
        lambda: tg.correlation(WIDE),
        lambda: tg.empirical_covariance(WIDE),
        lambda: tg.distributed.correlation(WIDE),
        lambda: tg.sting(np.broadcast_to(np.uint8(1), (2, 10**11)), 0.5),
        lambda: tg.datasets.chain(1_000_000),
        lambda: tg.nn.SparseGaussianMixture(2, 1_000_000, 0.1),
    ],
)
def test_every_entry_point_refuses_terabytes(call):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB of memory, but .* available"):
        call()


def chained(p=900):
    """One long block, which falls apart as alpha grows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, p))
    for j, weight in enumerate(rng.uniform(0.6, 0.9, p - 1), 1):
        X[:, j] = weight * X[:, j - 1] + np.sqrt(1 - weight**2) * X[:, j]
    return X[:, rng.permutation(p)]


def sampled(X, alpha, monkeypatch):
    monkeypatch.setattr(capacity, "_QUICK", 0)
    return tg.sting(X, alpha)


@pytest.mark.parametrize(
    "solve",
    [
        lambda X, alpha, _: tg.sting(X, alpha),
        lambda X, alpha, _: tg.sting(10 * X, alpha, standardize=False, rank=20),
        sampled,
        lambda X, alpha, _: tg.solve(np.corrcoef(X.T), alpha),
        lambda X, alpha, _: tg.pista(np.corrcoef(X.T), alpha),
    ],
)
def test_a_block_is_refused_with_an_alpha_that_splits_it(solve, monkeypatch):
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "2.2e7")
    monkeypatch.setattr(sparse, "_LONGEST_ROW", 5)  # As if W did not decay.
    with pytest.raises(MemoryError, match=r"block of .* MB") as refusal:
        solve(chained(), 0.3, monkeypatch)
    result = solve(
        chained(), float(re.search(r"alpha=(\S+) splits", str(refusal.value))[1]), monkeypatch
    )
    assert result.converged
    assert len(result.edges()) > 20


def test_a_penalty_matrix_gets_a_factor_and_a_batch_a_count(monkeypatch):
    S, penalty = np.corrcoef(chained().T), np.full((900, 900), 0.3)
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "4e7")
    with pytest.raises(MemoryError, match="times this alpha") as refusal:
        tg.pista(S, penalty)
    assert tg.pista(S, penalty * float(re.search(r"(\S+) times", str(refusal.value))[1])).converged
    with pytest.raises(MemoryError, match=r"about \d+ of them at a time"):
        tg.pista(np.stack([factor_model(100, 50)] * 100), 0.1)
    with pytest.raises(MemoryError, match="screen=True"):
        tg.pista(S, 0.99, screen=False)


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm, tg.dual_gradient])
def test_the_estimate_is_near_the_peak_and_above_it(solver):
    S = torch.tensor(factor_model(60, 40, strength=1))
    with Memory() as memory:
        solver(S, torch.full_like(S, 0.2))
    engine = STEPPED[solver.__name__]
    estimate = (engine.copies + 2) * S.nbytes  # With the answer and the penalty.
    assert estimate / 2 < memory.peak <= estimate


@pytest.mark.parametrize(
    "names", [("max", "current", ""), ("limit_in_bytes", "usage_in_bytes", "memory")]
)
def test_a_container_s_limit_counts(names, tmp_path, monkeypatch):
    limit, usage, controller = names
    folder = tmp_path / controller / "job"
    folder.mkdir(parents=True)
    files = {limit: "5000", usage: "3000", "stat": "anon 2500\ninactive_file 500\n"}
    for name, text in files.items():
        (folder / f"memory.{name}").write_text(text)
    (tmp_path / "cgroup").write_text(f"4:{controller}:/job/step\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    assert memory.available(torch.device("cpu")) == 2500


@pytest.mark.parametrize("caught", [MemoryError, torch.OutOfMemoryError])
def test_both_kinds_of_handler_catch_a_refusal_and_a_failed_allocation(caught, monkeypatch):
    def exhausted(*_, **__):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    with pytest.raises(caught, match="needs about"):
        tg.pista(HUGE, 0.1)
    S = torch.tensor(factor_model(5, 20), requires_grad=True)
    result = tg.pista(S, 0.1)
    monkeypatch.setattr(torch.linalg, "cholesky_ex", exhausted)
    monkeypatch.setattr("torchglasso._kernels.operators.native.adjoint", exhausted)
    for call in (lambda: tg.pista(S, 0.1), result.precision.sum().backward):
        with pytest.raises(caught, match=r"CUDA out of memory\. Take a part"):
            call()


def stack(count, p):
    return torch.tensor(factor_model(p, 40), dtype=torch.float32).expand(count, p, p)


def mixture():
    return tg.nn.SparseGaussianMixture(300, 16, 0.1)


POINTS = torch.randn(100_000, 16, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: mixture().fit(POINTS), "a part of the samples"),
        (lambda: mixture().eval()(POINTS), "a part of the points"),
        (lambda: mixture()(POINTS[:50_000].requires_grad_()), "a smaller batch"),
        (lambda: tg.path(stack(5000, 16), n_alphas=100), "fewer or larger values"),
        (lambda: tg.solve(stack(300_000, 16), 0.1, scale="mean"), "a part of the batch"),
        (lambda: tg.solve(stack(300_000, 16), 0.1, shrinkage=0.1), "a part of the batch"),
        (lambda: tg.path(stack(28_000, 16), [0.9, 0.8]), "a part of"),
        (lambda: tg.solve(np.broadcast_to(np.eye(16, dtype=int), (10**5, 16, 16)), 0.1), "less"),
    ],
)
def test_a_refusal_comes_early_with_advice_that_applies(call, advice, monkeypatch):
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "1e8")
    with Memory() as memory, pytest.raises(MemoryError, match=advice) as refusal:
        call()
    assert memory.peak < 1e8
    assert not re.search("sting|init", str(refusal.value))
