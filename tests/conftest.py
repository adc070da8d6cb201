"""Every test that takes ``device`` runs on each device present, and ``solver`` on each solver.

On the emulated GPU, the solvers are those that have kernels. A test fails if the library gives up
on a Triton kernel during it.
"""

import functools
import os

import pytest
import torch
from threadpoolctl import threadpool_limits

import torchglasso as tg
from torchglasso._kernels.common import dispatch, rules
from torchglasso._lasso import backward
from torchglasso._lasso.dense_adjoint import dense_adjoint
from torchglasso._lasso.system import System

from . import emulator
from .problems import SINGLE_KERNEL, SOLVERS

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores.
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
if emulator.CAPABILITY:
    emulator.gpu()


@pytest.fixture(autouse=True)
def no_kernel_is_given_up(monkeypatch):
    failed = set()
    monkeypatch.setattr(dispatch, "_failed", failed)
    yield
    assert not failed


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(params=[*SINGLE_KERNEL, "glasso", "solve"] if emulator.CAPABILITY else SOLVERS)
def solver(request, device):
    return functools.partial(getattr(tg, request.param), device=device)


@pytest.fixture(params=[torch.float64, torch.float32], ids=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def first_adjoint_only(monkeypatch):
    """Fail if a backward pass hands a problem on, which would hide a fault in its first adjoint."""
    monkeypatch.setattr(System, "take", lambda *_: pytest.fail("The first adjoint fell short."))


@pytest.fixture(params=["fastest"] if emulator.CAPABILITY else ["fastest", "torch"])
def each_adjoint(request, monkeypatch):
    """Run with the device's fastest adjoint, and with the one that any device can use."""
    if request.param == "torch":
        monkeypatch.setattr(backward, "adjoints_for", lambda _: (dense_adjoint,))


@pytest.fixture(params=[2, 4, 8], ids="{} panels".format)
def panels(request, monkeypatch):
    """A test's few problems would otherwise always get the fewest."""
    monkeypatch.setattr(rules, "FEWEST_PANELS", request.param)
    return request.param
