"""The tests here that take ``device`` run the Triton kernels: in the interpreter, or on a GPU."""

import pytest
import torch

from torchglasso._kernels import dispatch

from ..interpreter import INTERPRETED


@pytest.fixture(params=["cpu" if INTERPRETED else "cuda"])
def device(request, monkeypatch):
    if not (INTERPRETED or torch.cuda.is_available()):
        pytest.skip("needs a GPU, or the interpreter of make test-kernels")
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")
    yield request.param
    assert not dispatch.has_failed(torch.empty(0, device=request.param).device)


@pytest.fixture
def plain(monkeypatch):
    """Call a function with the stepped engine on plain torch."""

    def call(function, *args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHGLASSO_KERNELS", "torch")
            return function(*args, **kwargs)

    return call
