"""What only Triton's interpreter shows. Run these with ``TRITON_INTERPRET=1``.

The emulator finds the races of the layouts that the compiler chose. The interpreter finds those of
any layout, and lets a test watch a device function.
"""

import importlib

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._kernels.common.exchange import LARGEST

from ..interpreter import INTERPRETED, hasten, watching_for_races
from ..lasso.test_gradients import probe
from ..problems import SINGLE_KERNEL, factor_model

if not INTERPRETED:
    pytest.skip("needs the interpreter of make test-kernels", allow_module_level=True)
hasten()


@pytest.fixture(autouse=True)
def forced(monkeypatch):
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")


@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
@pytest.mark.parametrize("name", SINGLE_KERNEL)
def test_every_exchange_through_memory_has_its_barrier(name, dtype):
    solver = getattr(tg, name)
    S = torch.tensor(np.stack([factor_model(4, 3), factor_model(4, 9)]), dtype=dtype)
    alpha = torch.full((4, 4), 0.1).fill_diagonal_(0)
    alpha[0, 1] = alpha[1, 0] = 0
    first = solver(S, 2 * alpha, max_iter=3)
    with watching_for_races() as races:
        probe(solver(S.requires_grad_(), alpha, init=first, tol=0, max_iter=200)).backward()
    assert races == []


def test_the_sweeps_have_their_barriers(monkeypatch):
    monkeypatch.setitem(LARGEST, torch.float32, 0)
    S = torch.tensor(factor_model(10, 30), dtype=torch.float32)
    with watching_for_races() as races:
        result = tg.solve(S.requires_grad_(), 0.2, init=tg.solve(S, 0.21))
        probe(result).backward()
    assert result.solver == "glasso"
    assert sorted(set(races)) == []


def test_the_watch_notices_missing_barriers(monkeypatch):
    with watching_for_races() as races, monkeypatch.context() as patch:
        patch.setattr("triton.runtime.interpreter.InterpreterBuilder.create_barrier", lambda _: 0)
        tg.pista(np.eye(2), 0.1)
    assert races


def test_float32_goes_on_with_float64_inverses(monkeypatch):
    module = importlib.import_module("torchglasso._kernels.single_kernel.dual_gradient")
    invert, types = module.invert, set()
    monkeypatch.setattr(module, "invert", lambda *a: types.add(str(a[1].dtype)) or invert(*a))
    assert tg.dual_gradient(factor_model(12, 3, strength=3), 3e-4, dtype=torch.float32).converged
    assert types == {"fp32", "fp64"}
