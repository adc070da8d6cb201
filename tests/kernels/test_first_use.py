"""Kernels that fail, or give wrong answers, are found out before a user's problem meets them."""

import warnings

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._kernels import dispatch
from torchglasso._solve import first_use

from ..problems import PROBLEMS


def fails(*_, **__):
    raise RuntimeError("no kernel image for this device")


def spoiling(which, factor):
    def spoil(kernel):
        def spoilt(*args, **kwargs):
            outputs = list(kernel(*args, **kwargs))
            outputs[which] = outputs[which] * factor
            return outputs

        return spoilt

    return spoil


@pytest.mark.parametrize(
    ("p", "name", "spoil", "reason"),
    [
        (15, "solve", lambda _: fails, "no kernel image"),
        (15, "solve", spoiling(0, 1.03), "wrong answer"),
        (15, "solve", spoiling(0, np.nan), "Error"),
        (15, "adjoint", spoiling(0, 1.2), "gradient is wrong"),
        (40, "subgradient", lambda _: fails, "no kernel image"),
        (40, "dual_step", spoiling(1, 1.03), "wrong answer"),
    ],
)
def test_one_warning_and_then_the_stepped_engine(p, name, spoil, reason, device, plain):
    S = torch.eye(p, dtype=torch.float64, device=device)
    S[:15, :15] = torch.tensor(PROBLEMS["weak"][0])
    kernels = dispatch.on_chip() if p == 15 else dispatch.kernels_for(S.device)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(first_use, "_passed", set())
        patch.setattr(dispatch, "_failed", set())
        patch.setattr(kernels, name, spoil(getattr(kernels, name)))
        results = (
            [tg.pista(S, 0.1, wait=False) for _ in range(2)] if p == 15 else [tg.pista(S, 0.1)]
        )
        tg.dual_gradient(S.requires_grad_(), 0.1).precision.sum().backward()
    (warning,) = caught
    assert warning.category is RuntimeWarning
    assert "stepped engine" in str(warning.message)
    assert reason in str(warning.message)
    for result in results:
        assert torch.equal(result.precision, plain(tg.pista, S.detach(), 0.1).precision)


@pytest.mark.parametrize(("size", "dtype"), [(63, torch.float32), (15, torch.float64)])
def test_the_on_chip_kernels_pass_the_check_that_a_gpu_gets(size, dtype, device, monkeypatch):
    monkeypatch.setattr(dispatch, "_check_forced", lambda _: None)
    monkeypatch.setattr(dispatch, "is_interpreted", lambda: False)
    monkeypatch.setattr(first_use, "_COUNT", 1)
    first_use._try_on_chip(torch.empty(0, dtype=dtype, device=device), size)
