"""The stepped engine's Triton kernels, against plain torch."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._kernels.common import dispatch
from torchglasso._kernels.plain import reference
from torchglasso._lasso.engines.single_kernel import SingleKernel

from ..problems import PROBLEMS, SINGLE_KERNEL, assert_valid, factor_model

KERNELS = ["subgradient", "pair_terms", "pista_direction", "dual_curvature"]
STEPS = ["pista_step", "gista_step", "dual_step"]


@pytest.fixture(autouse=True)
def nothing_fits_single_kernel(monkeypatch):
    monkeypatch.setattr(SingleKernel, "declines", lambda *_: "the test is of another")


def arguments_of(name, p, per_edge, dtype, device):
    generator = torch.Generator().manual_seed(p)

    def draw(density=1.0, side=p):
        values = torch.randn(3, side, side, generator=generator, dtype=dtype)
        values *= torch.rand(3, side, side, generator=generator) < density
        return (values.triu() + values.triu(1).mT).to(device)

    penalty = draw(0.9).abs() if per_edge else draw(side=1).abs()
    precision = draw(0.4) + 6 * torch.eye(p, dtype=dtype, device=device)
    offset, step = draw().clamp(-penalty, penalty), draw(side=1).abs().flatten() / 7
    if per_edge:
        penalty[(precision == 0) & (draw(0.2) != 0)] = 1e18
    sign = (precision + (penalty < 9) * draw(0.3)).sign()
    return {
        "subgradient": (precision, draw(), draw(), penalty),
        "pair_terms": (precision, offset, draw(), penalty),
        "pista_direction": (draw() + draw().triu(), draw()),
        "pista_step": (precision, draw(), sign, draw(), penalty, step),
        "gista_step": (precision, draw(), draw(), penalty, step),
        "dual_step": (offset, precision, draw(), penalty, step),
        "dual_curvature": (offset, precision, draw(0.5), draw(), penalty),
    }[name]


def assert_same(outputs, expected_outputs, dtype):
    slack = 300 * torch.finfo(dtype).eps
    for got, expected in zip(outputs, expected_outputs, strict=True):
        torch.testing.assert_close(got, expected, rtol=slack, atol=slack)
        if got.ndim == 3:
            assert torch.equal(got, got.mT)
            assert torch.equal(got == 0, expected == 0)


@pytest.mark.parametrize("name", KERNELS + STEPS)
@pytest.mark.parametrize("p", [1, 7, 131])
@pytest.mark.parametrize("per_edge", [False, True])
def test_a_kernel_matches_its_reference(name, p, per_edge, dtype, device):
    arguments = arguments_of(name, p, per_edge, dtype, device)
    ours = getattr(dispatch.kernels_for(arguments[0].device), name)(*arguments)
    assert_same(ours, getattr(reference, name)(*arguments), dtype)


@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
@pytest.mark.parametrize("name", SINGLE_KERNEL)
def test_the_kernels_take_the_steps_of_plain_torch(name, device, plain):
    S = np.stack([factor_model(20, 30, seed, strength) for seed, strength in enumerate([1, 2, 9])])
    options = {"max_iter": 11, "tol": 0, "screen": False, "device": device}
    options |= {} if name == "dual_gradient" else {"fallback": False}
    result = getattr(tg, name)(S, 0.05, **options)
    expected = plain(getattr(tg, name), S, 0.05, **options)
    assert result.n_iter.tolist() == [11] * 3
    torch.testing.assert_close(result.precision, expected.precision, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", [*SINGLE_KERNEL, "obn"])
@pytest.mark.parametrize("problem", ["strong", "per edge", "singular with free edges"])
def test_a_whole_solve_matches_plain_torch(name, problem, dtype, device, plain):
    S, alpha, penalize_diagonal = PROBLEMS[problem]
    options = {"penalize_diagonal": penalize_diagonal, "dtype": dtype, "device": device}
    result = getattr(tg, name)(S, alpha, **options)
    expected = plain(getattr(tg, name), S, alpha, **options)
    assert_valid(result)
    assert result.converged
    assert abs(result.objective - expected.objective) / len(S) <= 2 * max(result.gap, expected.gap)


@pytest.mark.parametrize("name", SINGLE_KERNEL)
def test_steps_end_where_no_progress_can_be_made(name, device):
    solver = getattr(tg, name)
    with pytest.warns(tg.ConvergenceWarning, match="Rounding"):
        solver(*PROBLEMS["weak"][:2], tol=0, dtype=torch.float32, device=device)
    with pytest.raises(tg.UnboundedError):
        solver(factor_model(6, 3), 0, device=device)
