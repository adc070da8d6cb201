"""Kernels that fail, or give wrong answers, are found out before a user's problem meets them."""

import warnings

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso.__main__ import main
from torchglasso._kernels.common import dispatch
from torchglasso._kernels.common.dispatch import Kernels
from torchglasso._lasso import first_use

from ..families import family
from ..problems import PROBLEMS


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(first_use, "_passed", set())
    monkeypatch.setattr(dispatch, "_failed", set())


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


def use_every_engine(device):
    found = []
    for p in (15, 40):
        S = torch.eye(p, dtype=torch.float64, device=device)
        S[:15, :15] = torch.tensor(PROBLEMS["weak"][0])
        precision = tg.pista(S.requires_grad_(), 0.1, tol=1e-14).precision
        found += [precision, *torch.autograd.grad(precision.sum(), S)]
    X = torch.tensor(PROBLEMS["weak"][0][:, :3], device=device, requires_grad=True)
    scores = tg.nn.FeaturePrecision(3, 0.01, solver="pista", tol=1e-14).to(device).log_prob(X)
    found += [scores, *torch.autograd.grad(scores.square().sum(), X)]
    options = {"solver": "dual_gradient", "tol": 1e-14, "device": device}
    return [*found, tg.models.joint(family(2, 4), 0.1, 0.05, **options).precision]


@pytest.mark.parametrize(
    ("kernels", "name", "spoil", "reason"),
    [
        (Kernels.SINGLE_KERNEL, "single_kernel.solve", lambda _: fails, "no kernel image"),
        (Kernels.SINGLE_KERNEL, "single_kernel.solve", spoiling(0, 1.03), "wrong answer"),
        (Kernels.SINGLE_KERNEL, "single_kernel.solve", spoiling(0, np.nan), "Error"),
        (
            Kernels.SINGLE_KERNEL_ADJOINT,
            "single_kernel.adjoint",
            spoiling(0, 1.2),
            "gradient is wrong",
        ),
        (Kernels.TILED, "fused.subgradient", lambda _: fails, "no kernel image"),
        (Kernels.TILED, "fused.dual_step", spoiling(1, 1.03), "wrong answer"),
        (Kernels.JOINT, "fused.split.split", spoiling(0, 1.03), "proximal step is wrong"),
        (Kernels.LAYERS, "layers.density", spoiling(0, 1.01), "wrong answer"),
        (Kernels.LAYERS, "layers.regularise_backward", spoiling(0, 1.05), "gradient is wrong"),
        (Kernels.LAYERS, "layers.track", lambda _: lambda *_: None, "wrong answer"),
    ],
)
def test_a_failure_warns_once_and_turns_off_only_its_own_kernels(
    kernels, name, spoil, reason, device, plain, monkeypatch
):
    place, _, name = f"torchglasso._kernels.{name}".rpartition(".")
    module = pytest.importorskip(place)
    monkeypatch.setattr(module, name, spoil(getattr(module, name)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        use_every_engine(device)
        found = use_every_engine(device)
    (warning,) = caught
    assert warning.category is RuntimeWarning
    assert kernels.value in str(warning.message)
    assert reason in str(warning.message)
    assert {failed for failed, _ in dispatch._failed} == {kernels}
    assert {passed for passed, *_ in first_use._passed} == set(Kernels) - {kernels}
    torch.testing.assert_close(found, plain(use_every_engine, device), rtol=0, atol=1e-4)


def test_wait_false_goes_on_once_the_user_has_been_warned(device, monkeypatch):
    monkeypatch.setattr(dispatch.single_kernel(), "solve", fails)
    with pytest.warns(RuntimeWarning, match="even with wait=False"):
        assert tg.pista(*PROBLEMS["weak"][:2], wait=False, device=device).converged


def test_only_a_first_compilation_is_announced(device, tmp_path, capsys, monkeypatch):
    triton = pytest.importorskip("triton")
    tg.gista(np.eye(2), 0.1, device=device)
    capsys.readouterr()
    with triton.knobs.cache.scope():
        triton.knobs.cache.dir = str(tmp_path)
        for _ in range(2):
            monkeypatch.setattr(first_use, "_passed", set())
            tg.gista(np.eye(2), 0.1, device=device)
    assert capsys.readouterr().err == (
        "torchglasso: compiling the single-kernel solver for gista on up to 16 variables in "
        "float64, once for this machine...\n"
    )


def test_the_command_reports_on_every_engine(device, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["torchglasso"])
    monkeypatch.setattr(dispatch.single_kernel(), "adjoint", fails)
    if device == "cuda":
        monkeypatch.delenv("TORCHGLASSO_KERNELS")
    assert main() == 0
    report = capsys.readouterr().out
    for kernels in Kernels:
        outcome = "FAILED" if kernels is Kernels.SINGLE_KERNEL_ADJOINT else "passed"
        for dtype in (torch.float32, torch.float64):
            assert f"{kernels.value}, {dtype}: {outcome}" in report
    assert "no kernel image" in report
