"""The C++ adjoint, against the dense one that other devices use."""

import os
import sys

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._kernels.operators import build, native

from ..problems import PROBLEMS, factor_model, shuffled_blocks
from ..processes import python
from .test_gradients import assert_matches_differences, gradients_of

ERRORS = {torch.float64: 2e-5, torch.float32: 2e-3}


@pytest.fixture
def unaided(monkeypatch, first_adjoint_only):
    """Leave the sweeps to themselves. Return a function that gives the dense adjoint's answers."""

    def dense(S, alpha, **options):
        with monkeypatch.context() as patch:
            patch.setattr(build, "is_available", lambda: False)
            return gradients_of(
                lambda *x: tg.solve(*x, tol=1e-18, **options), S, alpha, torch.float64
            )

    return dense


def assert_near(found, exact, dtype):
    for ours, expected in zip(found, exact, strict=True):
        assert torch.dist(ours, expected) <= ERRORS[dtype] * expected.norm()


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_sweeps_give_the_dense_answer(name, dtype, unaided):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    options = {"penalize_diagonal": penalize_diagonal}
    found = gradients_of(lambda *x: tg.solve(*x, **options), S, alpha, dtype)
    assert_near(found, unaided(S, alpha, **options), dtype)


@pytest.mark.parametrize("name", ["fmri200", "sp500", "isolet"])
def test_ill_conditioned_real_data(name, unaided, threads):
    threads(2)
    S, alpha = cases.load(name)[:2]
    exact = gradients_of(lambda *x: tg.solve(*x, tol=1e-20), S, alpha, torch.float64)
    for dtype in ERRORS:
        assert_near(gradients_of(tg.solve, S, alpha, dtype), exact, dtype)
    assert_matches_differences(lambda *x: tg.solve(*x, tol=1e-23), S, alpha, ["precision"], 1e-8)


@pytest.mark.parametrize("p", [2, 16, 17, 65, 129, 300])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_any_size_and_thread_count(p, count, dtype, threads, unaided):
    S = factor_model(p, p // 2 + 10, strength=0.5)
    exact = unaided(S, 0.1)
    threads(count)
    assert_near(gradients_of(tg.solve, S, 0.1, dtype), exact, dtype)


@pytest.mark.parametrize("earlier", [tg.pista, tg.dual_gradient, tg.dpglasso])
def test_any_solver_s_result(earlier, dtype, unaided):
    S = np.stack([shuffled_blocks([1, 9, 30]), factor_model(40, 30)])
    assert_near(gradients_of(earlier, S, 0.15, dtype), unaided(S, 0.15), dtype)


def test_pausing_changes_nothing(monkeypatch, unaided):
    S = np.stack([factor_model(80, 60, seed, strength=0.4) for seed in range(3)])
    expected = gradients_of(tg.solve, S, 0.2, torch.float64)
    monkeypatch.setattr(native, "SLICE_SECONDS", 0.0)
    assert all(map(torch.equal, gradients_of(tg.solve, S, 0.2, torch.float64), expected))


@pytest.mark.parametrize("name", ["per edge", "few samples", "blocks"])
def test_the_dense_adjoint_alone(name, monkeypatch):
    monkeypatch.setattr(build, "is_available", lambda: False)
    monkeypatch.delattr(native, "adjoint")
    S, alpha, penalize_diagonal = PROBLEMS[name]
    S = shuffled_blocks([1, 1, 2, 3, 5, 18, 20]) if name == "blocks" else S
    assert_matches_differences(
        lambda *x: tg.solve(*x, penalize_diagonal=penalize_diagonal, tol=1e-23), S, alpha
    )


@pytest.mark.skipif(
    sys.platform != "linux" or "LD_PRELOAD" in os.environ, reason="needs glibc's allocator"
)
@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_the_backward_pass_holds_few_matrices(kind):
    code = (
        "import torch, torchglasso as tg; from benchmarks.training import held_matrices;"
        "S = tg.correlation(tg.datasets.sample(tg.datasets.planar(800, seed=0), 400, seed=0));"
        f"print(held_matrices(S.to(torch.{kind}), 0.15))"
    )
    assert 1 <= float(python("-c", code, MALLOC_MMAP_THRESHOLD_=2**16)) <= 6
