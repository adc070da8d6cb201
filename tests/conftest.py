"""Every test that takes ``device`` runs on each device present, and ``solver`` on each solver.

In Triton's interpreter, the solvers are those that have kernels.
"""

import functools
import os

import pytest
import torch
from threadpoolctl import threadpool_limits

import torchglasso as tg

from .interpreter import INTERPRETED, hasten
from .problems import ON_CHIP, SOLVERS

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores.
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
if INTERPRETED:
    hasten()


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(params=ON_CHIP if INTERPRETED else SOLVERS)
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
