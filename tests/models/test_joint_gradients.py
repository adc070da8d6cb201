"""``joint``'s derivatives, against finite differences."""

import numpy as np
import pytest
import torch

import torchglasso as tg

from ..families import LINKS, family
from ..problems import near_copies

each_link = pytest.mark.parametrize("link", LINKS)


def leaves(*values):
    return [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]


@each_link
@pytest.mark.parametrize("diagonals", [False, True])
@pytest.mark.parametrize("per_edge", [False, True])
def test_gradcheck(link, diagonals, per_edge):
    def solved(S, alpha, coupling, weights):
        result = tg.models.joint(
            (S + S.mT) / 2,
            alpha,
            coupling,
            link=link,
            weights=weights,
            couple_diagonal=diagonals,
            penalize_diagonal=diagonals,
            tol=1e-24,
        )
        return result.precision, result.objective

    shape = (5, 5) if per_edge else ()
    inputs = leaves(family(3, 5), np.full(shape, 0.07), np.full(shape, 0.04), [1, 0.6, 2])
    assert torch.autograd.gradcheck(solved, inputs, atol=1e-5, fast_mode=True)
    precision = solved(*inputs)[0]
    assert (precision == 0).any()
    assert link == "group" or ((precision[0] == precision[1]) & (precision[0] != 0)).any()


@each_link
@pytest.mark.parametrize("solver", ["glasso", "dual_gradient"])
def test_the_default_tolerance_gives_the_optimums_gradient(link, solver, dtype):
    upstream = torch.tensor(np.cos(family(4, 30, seed=9) * 50))

    def gradients(**options):
        inputs = leaves(family(4, 30), 0.05, 0.02)
        (tg.models.joint(*inputs, link=link, **options).precision * upstream).sum().backward()
        return torch.cat([x.grad.flatten() for x in inputs])

    exact, found = gradients(tol=1e-22), gradients(solver=solver, dtype=dtype)
    assert (found - exact).norm() <= (1e-5 if dtype == torch.float64 else 2e-3) * exact.norm()


def test_with_no_coupling_they_are_solves():
    found = []
    for solve in (
        lambda *x: tg.models.joint(*x, 0),
        lambda *x: tg.solve(*x, penalize_diagonal=False),
    ):
        inputs = leaves(np.stack([family(1, 9)[0]] * 2), 0.1)
        solve(*inputs).precision[0].sin().sum().backward()
        found.append([x.grad for x in inputs])
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


def test_an_invalid_family_gets_zeros():
    S = np.stack([family(2, 5), family(2, 5) * np.nan])
    S, alpha = leaves(S, 0.1)
    tg.models.joint(S, alpha, 0.1, on_error="nan").precision.nan_to_num().sum().backward()
    assert alpha.grad.isfinite()
    assert S.grad[0].any()
    assert not S.grad[1].any()


# torch.compile reads .grad of the tensors that cross a break in its graph.
@pytest.mark.filterwarnings("ignore:The .grad attribute")
def test_transforms():
    S, alphas = torch.tensor(family(2, 4)), torch.tensor([0.05, 0.1], dtype=torch.float64)

    def solved(alpha):
        return tg.models.joint(S, alpha, 0.05, link="fused", tol=1e-20).precision

    slopes = torch.stack([(solved(a + 1e-6) - solved(a - 1e-6)) / 2e-6 for a in alphas])
    close = {"atol": 1e-4, "rtol": 0}
    torch.testing.assert_close(torch.vmap(solved)(alphas)[1], solved(alphas[1]), **close)
    torch.testing.assert_close(torch.func.jacrev(solved)(alphas[0]), slopes[0], **close)
    each = torch.vmap(torch.func.grad(lambda a: solved(a).sum()))(alphas)
    torch.testing.assert_close(each, slopes.sum((1, 2, 3)), **close)

    (alpha,) = leaves(0.1)
    torch.compile(lambda a: solved(2 * a / 2).sum(), backend="aot_eager")(alpha).backward()
    torch.testing.assert_close(alpha.grad, slopes[1].sum(), **close)

    (first,) = torch.autograd.grad(solved(alpha).sum(), alpha, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        first.backward()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("link", ["group", "fused"])
def test_it_compiles_as_one_graph(link):
    def loss(S, coupling):
        result = tg.models.joint(S, 0.1, coupling, link=link, weights=[1, 2, 1], tol=1e-14)
        return result.precision.square().sum() + result.objective

    inputs = torch.tensor(family(3, 5)).requires_grad_(), torch.tensor(0.05, requires_grad=True)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    found, expected = (torch.autograd.grad(f(*inputs), inputs) for f in (compiled, loss))
    torch.testing.assert_close(found, expected)


def test_the_log_determinants_of_near_copies(dtype):
    """With no coupling, each gradient is −Θ."""
    S = near_copies(6, 8, 2, 0.1).view(3, 2, 4, 4).to(dtype).requires_grad_()
    precision = tg.models.joint(S, 1e-2, 0.0, penalize_diagonal=True).precision
    (gradient,) = torch.autograd.grad(precision.logdet().sum(), S)
    assert torch.dist(gradient, -precision) <= 0.01 * precision.norm()
