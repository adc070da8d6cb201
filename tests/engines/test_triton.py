"""The Triton kernels: compiled for real targets, and run on a GPU or else in the interpreter."""

import importlib.util
import os

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._kernels import dispatch, reference

from ..problems import PROBLEMS, assert_valid, factor_model
from ..processes import python

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cpu" if INTERPRETED else "cuda"
CAN_RUN = INTERPRETED or torch.cuda.is_available()
KERNELS = ["subgradient", "pista_step", "gista_step", "dual_step", "dual_curvature"]

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


# Triton chooses its interpreter when it is imported, so each mode needs a process of its own.
class TestRunning:
    __test__ = CAN_RUN

    @pytest.mark.parametrize("name", KERNELS)
    @pytest.mark.parametrize("p", [1, 7, 33])
    @pytest.mark.parametrize("per_edge", [False, True])
    def test_a_kernel_matches_its_reference(self, name, p, per_edge, dtype):
        generator = torch.Generator().manual_seed(p)

        def draw(density=1.0, side=p):
            values = torch.randn(3, side, side, generator=generator, dtype=dtype)
            values *= torch.rand(3, side, side, generator=generator) < density
            return (values.triu() + values.triu(1).mT).to(DEVICE)

        penalty = draw(0.9).abs() if per_edge else draw(side=1).abs()
        precision = draw(0.4) + 6 * torch.eye(p, dtype=dtype, device=DEVICE)
        offset, step = draw().clamp(-penalty, penalty), draw(side=1).abs().flatten() / 7
        if per_edge:
            penalty[(precision == 0) & (draw(0.2) != 0)] = 1e18
        arguments = {
            "subgradient": (precision, draw(), draw(), penalty),
            "pista_step": (
                precision,
                draw(),
                (precision + (penalty < 9) * draw(0.3)).sign(),
                draw(),
                penalty,
                step,
            ),
            "gista_step": (precision, draw(), draw(), penalty, step),
            "dual_step": (offset, precision, draw(), penalty, step),
            "dual_curvature": (offset, precision, draw(0.5), draw(), penalty),
        }[name]
        ours = getattr(dispatch._import_fused(), name)(*arguments)
        slack = 300 * torch.finfo(dtype).eps
        for got, expected in zip(ours, getattr(reference, name)(*arguments), strict=True):
            torch.testing.assert_close(got, expected, rtol=slack, atol=slack)
            if got.ndim == 3:
                assert torch.equal(got, got.mT)
                assert torch.equal(got == 0, expected == 0)

    @pytest.mark.parametrize(
        ("solver", "used"),
        [
            (tg.pista, {"subgradient", "pista_step"}),
            (tg.gista, {"gista_step"}),
            (tg.dual_gradient, {"dual_step", "dual_curvature"}),
        ],
    )
    @pytest.mark.parametrize(
        "problem",
        [
            (np.stack([factor_model(35, 90, seed, 0.3) for seed in (0, 1)]), 0.15),
            PROBLEMS["per edge"][:2],
        ],
    )
    def test_a_whole_solve_matches_plain_torch(self, solver, used, problem, dtype, monkeypatch):
        fused, called = dispatch._import_fused(), set()
        for name in KERNELS:
            kernel = getattr(fused, name)
            monkeypatch.setattr(fused, name, lambda *a, k=kernel: called.add(k.__name__) or k(*a))
        monkeypatch.setenv("TORCHGLASSO_KERNELS", "torch")
        expected = solver(*problem, dtype=dtype, device=DEVICE)
        assert not called
        monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")
        result = solver(*problem, dtype=dtype, device=DEVICE)
        assert called >= used
        assert_valid(result)
        assert result.converged.all()
        slack = 1e-6 if dtype == torch.float64 else 1e-2
        torch.testing.assert_close(result.precision, expected.precision, rtol=0, atol=slack)


def test_the_kernels_run_in_the_interpreter():
    assert " passed" in python(
        "-m", "pytest", "-q", f"{__file__}::TestRunning", TRITON_INTERPRET="1"
    )


@pytest.mark.parametrize("target", ["75", "80", "90", "100", "gfx942"])
def test_every_variant_compiles_without_spills(target, tmp_path):
    report = python(
        "-m", "tests.compile_kernels", target, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path)
    )
    assert len(report.splitlines()) == len(KERNELS) * 2 * 2


def test_forcing_triton_where_it_cannot_run(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "triton")
    with pytest.raises(RuntimeError, match="TRITON_INTERPRET=1"):
        tg.pista(*PROBLEMS["weak"][:2])
    monkeypatch.setenv("TORCHGLASSO_KERNELS", "cuda")
    with pytest.raises(ValueError, match="'triton' or 'torch'"):
        tg.pista(*PROBLEMS["weak"][:2])


def test_a_gpu_gets_triton_unless_it_fails_there(monkeypatch):
    choose, fused = dispatch._best_on_gpu.__wrapped__, dispatch._import_fused()
    monkeypatch.setattr(fused, "subgradient", reference.subgradient)
    assert choose(torch.device("cpu")) is fused
    monkeypatch.setattr(fused, "subgradient", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="plain torch"):
        assert choose(torch.device("cpu")) is reference
