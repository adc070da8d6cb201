"""Tangents against gradients, which test_gradients.py checks against finite differences."""

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.func import hessian, jacfwd, jacrev, jvp

import torchglasso as tg

from ..problems import PROBLEMS
from .test_gradients import FIELDS, SMALL, random_like

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*torch.jit.script", "ignore:There is a performance drop"),
    pytest.mark.usefixtures("each_adjoint"),
]
ALPHA = torch.tensor(0.15, dtype=torch.float64)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("name", ["uneven variances", "per edge", "few samples", "blocks"])
def test_a_tangent_is_the_transpose_of_a_gradient(name, field, dtype, device):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    inputs = tuple(torch.tensor(x, dtype=dtype, device=device) for x in (S, alpha))
    moves = tuple(random_like(x, seed) for seed, x in enumerate(inputs))

    def function(*inputs):
        return getattr(tg.solve(*inputs, penalize_diagonal=penalize_diagonal), field)

    value, tangent = jvp(function, inputs, moves)
    upstream = random_like(value, 2)
    gradients = torch.func.vjp(function, *inputs)[1](upstream)
    expected = sum((g * move).sum() for g, move in zip(gradients, moves, strict=True))
    assert tangent.dtype == dtype
    assert float((tangent * upstream).sum()) == pytest.approx(
        float(expected), rel=1e-4 if dtype == torch.float64 else 1e-2
    )


def test_dual_tensors(solver, device):
    S, move = SMALL[0].to(device), SMALL[1].to(device)
    with forward_ad.dual_level():
        result = solver(forward_ad.make_dual(S, move), 0.1, tol=1e-20)
        tangent = forward_ad.unpack_dual(result.precision).tangent
    above, below = (tg.solve(S + h * move, 0.1, tol=1e-24).precision for h in (1e-6, -1e-6))
    torch.testing.assert_close(tangent, (above - below) / 2e-6, rtol=1e-4, atol=1e-5)


def test_jacobians_of_a_batch():
    def function(S, alpha):
        return tg.solve(S, alpha, tol=1e-16).precision

    inputs = SMALL, ALPHA.repeat(3, 1, 1)
    torch.testing.assert_close(*(mode(function, (0, 1))(*inputs) for mode in (jacfwd, jacrev)))


@pytest.mark.parametrize("field", FIELDS)
def test_every_order_of_modes_gives_one_hessian(field):
    def function(S, alpha):
        value = getattr(tg.solve(S + S.mT, alpha, tol=1e-20), field)
        return (value * value).sum()

    inputs, both = (SMALL[0, :4, :4] / 2, ALPHA), (0, 1)
    expected = jacrev(jacrev(function, both), both)(*inputs)
    assert expected[1][1].abs() > 0.1
    torch.testing.assert_close(hessian(function, both)(*inputs), expected)
    for outer in (jacfwd, jacrev):
        torch.testing.assert_close(outer(jacfwd(function, both), both)(*inputs), expected)


def test_an_invalid_member_spoils_no_other_tangent():
    S = torch.cat([SMALL[:2], SMALL[2:] * np.nan])
    ours, expected = (
        jacfwd(lambda a, S=S: tg.solve(S, a, on_error="nan").precision)(ALPHA) for S in (S, SMALL)
    )
    torch.testing.assert_close(ours[:2], expected[:2])
    assert not ours[2].any()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_compiled_tangent():
    def tangent(S, move):
        return jvp(lambda S: tg.solve(S, 0.1).precision, (S,), (move,))[1]

    compiled = torch.compile(tangent, backend="aot_eager")
    torch.testing.assert_close(compiled(*SMALL[:2]), tangent(*SMALL[:2]))
