"""The tests here that take ``device`` run the Triton kernels: on the emulator, or on a GPU."""

import os

import pytest
import torch

from torchglasso._kernels.operators import build

from .. import emulator


@pytest.fixture(params=["cpu" if emulator.CAPABILITY else "cuda"])
def device(request, monkeypatch):
    if not (emulator.CAPABILITY or torch.cuda.is_available()):
        pytest.skip("needs a GPU, or the emulator of make test-kernels")
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")
    return request.param


@pytest.fixture
def gpu():
    """The emulated GPU, with no launches on its record."""
    if not emulator.CAPABILITY:
        pytest.skip("needs the emulator of make test-kernels")
    emulator.gpu().launches.clear()
    return emulator.gpu()


@pytest.fixture
def plain(monkeypatch):
    """Call a function with the stepped engine on plain torch."""

    def call(function, *args, **kwargs):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHGLASSO_KERNELS", "torch")
            return function(*args, **kwargs)

    return call


@pytest.fixture
def no_cpp(monkeypatch):
    """Fail if work that is meant for the GPU reaches a C++ operator."""
    load = build.load

    def refuse(*names):
        assert os.environ["TORCHGLASSO_KERNELS"] == "torch", "the GPU's route slipped into C++"
        return load(*names)

    monkeypatch.setattr(build, "load", refuse)
