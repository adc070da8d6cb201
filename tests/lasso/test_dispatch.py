"""The choice of kernels. ``make test-kernels`` tests the Triton kernels themselves."""

import importlib.util

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._lasso import first_use
from torchglasso._lasso.routes import STEPPED

from ..problems import PROBLEMS
from ..processes import python

STEP = """
import torch, torchglasso as tg
S = tg.correlation(tg.datasets.sample(tg.datasets.chain(6).expand(2, 6, 6), 30, seed=0))
results = [solver(S.requires_grad_(), 0.2) for solver in (tg.pista, tg.glasso)]
ours, theirs = (torch.autograd.grad(result.precision.sum(), S)[0] for result in results)
torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)
print(results[0].route[0].engine)
"""


pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


def test_the_interpreter_takes_the_route_of_a_gpu():
    if np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        pytest.importorskip("triton", "3.9")  # An older one's interpreter fails on this NumPy.
    output = python("-W", "error", "-c", STEP, TRITON_INTERPRET="1", TORCHGLASSO_KERNELS="triton")
    assert output == "pista in a single Triton kernel\n"


def test_forcing_triton_where_it_cannot_run(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        tg.pista(*PROBLEMS["weak"][:2])
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "cuda")
    with pytest.raises(ValueError, match="'triton' or 'torch'"):
        tg.pista(*PROBLEMS["weak"][:2])


@pytest.mark.parametrize("name", ["pista", "gista", "obn", "alm", "dual_gradient"])
def test_right_answers_pass_the_check_that_a_gpu_gets(name, dtype):
    like = torch.empty(0, dtype=dtype)
    first_use._try_tiled(STEPPED[name], like)
