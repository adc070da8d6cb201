"""What is particular to the single-kernel engine. The contract suite runs on it too."""

import numpy as np
import pytest
import scipy.linalg
import torch

import torchglasso as tg
from torchglasso._core import screening
from torchglasso._lasso import routes
from torchglasso._lasso.engines.single_kernel import SingleKernel
from torchglasso._lasso.solvers.pista import Pista

from ..lasso.test_gradients import SMALL, assert_matches_differences, gradients_of, probe
from ..lasso.test_matrix_solvers import algorithm_4_1, chain_problem
from ..problems import (
    PROBLEMS,
    SINGLE_KERNEL,
    array,
    assert_certified,
    factor_model,
    optimum,
    penalty_matrix,
)

quiet = pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")


@pytest.fixture(params=SINGLE_KERNEL)
def solver(request, device):
    return lambda *args, **options: getattr(tg, request.param)(*args, device=device, **options)


@pytest.fixture
def launched(monkeypatch, device):
    """Lists the shapes that reach the engine."""
    shapes, solve = [], SingleKernel.run
    tg.pista(np.eye(2), 0.1, device=device)  # The check on first use is not to be listed.
    monkeypatch.setattr(SingleKernel, "run", lambda *a: shapes.append(a[1].S.shape) or solve(*a))
    return shapes


@pytest.mark.parametrize(
    ("p", "dtype"),
    [(p, torch.float32) for p in (1, 2, 17, 33, 63)] + [(p, torch.float64) for p in (3, 16, 31)],
)
def test_every_size_of_tile(solver, p, dtype, launched):
    S = np.atleast_2d(factor_model(p, 10 * p, strength=0.25))
    result, penalty = solver(S, 0.1, dtype=dtype), penalty_matrix(S, 0.1)
    assert launched[-1] == (1, p, p)
    assert result.converged
    assert_certified(result, S, penalty, optimum(S, penalty))


def test_what_it_cannot_do_goes_to_the_stepped_engine(device, launched):
    S, seen = PROBLEMS["weak"][0], []
    tg.pista(S, 0.3, callback=seen.append, device=device)
    tg.pista(S, 0.3, stop="subgradient", device=device)
    tg.pista(np.eye(33), 0.3, device=device)
    tg.pista(np.eye(65), 0.3, device=device, dtype=torch.float32)
    assert seen
    assert launched == []


@pytest.mark.parametrize(
    ("S", "alpha"), [PROBLEMS["uneven variances"][:2], (chain_problem(31), 0.2)]
)
@quiet
def test_pista_is_the_papers_algorithm(S, alpha, device):
    expected, iterations = algorithm_4_1(S, alpha)
    result = tg.pista(S, alpha, fallback=False, max_iter=iterations, tol=0, device=device)
    assert (result.solver, result.n_iter) == ("pista", iterations)
    np.testing.assert_allclose(array(result.precision), expected, atol=1e-9)


@quiet
@pytest.mark.parametrize("method", SINGLE_KERNEL)
@pytest.mark.parametrize("name", ["strong", "per edge"])
def test_the_iterates_are_the_stepped_engines(method, name, device, plain):
    solver, options = getattr(tg, method), {"max_iter": 12, "tol": 0, "device": device}
    options |= {} if method == "dual_gradient" else {"fallback": False}
    result = solver(*PROBLEMS[name][:2], **options)
    expected = plain(solver, *PROBLEMS[name][:2], **options, screen=False)
    assert result.solver == expected.solver
    torch.testing.assert_close(result.precision, expected.precision, rtol=0, atol=1e-8)


@quiet
@pytest.mark.parametrize(("max_iter", "name"), [(6, "pista"), (7, "pista+dual_gradient")])
def test_it_hands_over_when_the_stepped_engine_does(max_iter, name, device, plain, monkeypatch):
    """Each then makes its own guess at a dual point, so their iterates part."""
    options = {"max_iter": max_iter, "tol": 0, "device": device}
    assert tg.pista(*PROBLEMS["strong"][:2], **options).solver == name
    # The single kernel hands over to the dual method, and not because of one short step.
    monkeypatch.setattr(Pista, "shortest_step", 0)
    monkeypatch.setattr(routes, "begins_with_a_short_step", lambda _: False)
    monkeypatch.setattr(routes, "has_operators", lambda: False)
    assert plain(tg.pista, *PROBLEMS["strong"][:2], **options, screen=False).solver == name


def test_a_start_that_fell_back_skips_pista(device):
    S = factor_model(15, 20, strength=3)
    first = tg.pista(S, 0.1, tol=1e-5, device=device)
    warm, dual = (
        f(S, 0.11, tol=1e-5, init=first, device=device) for f in (tg.pista, tg.dual_gradient)
    )
    assert first.solver == warm.solver == "pista+dual_gradient"
    assert torch.equal(warm.precision, dual.precision)


def test_results_start_every_other_engine(device, plain):
    S, alpha, _ = PROBLEMS["strong"]
    ours = tg.dual_gradient(S, alpha, tol=1e-9, device=device)
    assert tg.glasso(S, alpha, init=ours).n_iter == 0
    assert plain(tg.pista, S, alpha, init=ours).n_iter == 0
    for theirs in (tg.glasso(S, alpha, tol=1e-10), plain(tg.pista, S, alpha, tol=1e-9)):
        assert tg.pista(np.stack([S, S]), alpha, init=theirs, device=device).n_iter.max() == 0


def test_a_bad_start_is_named(solver):
    init = np.stack([np.eye(5), -np.eye(5), np.eye(5)])
    with pytest.raises(ValueError, match="init is not positive definite in batch member 1"):
        solver(SMALL, 0.3, init=init)
    assert solver(SMALL, 0.3, init=init, on_error="nan").converged.tolist() == [True, False, True]


def test_screened_blocks_go_single_kernel(device, launched, monkeypatch):
    monkeypatch.setattr(screening, "_GROUP_OVERHEAD", 0)
    S = scipy.linalg.block_diag(factor_model(9, 30), factor_model(7, 30, strength=2), np.eye(24))
    penalty = penalty_matrix(S, 0.1)
    result = tg.pista(S, 0.1, device=device)
    assert launched == [(2, 9, 9)]
    assert (result.solver, bool(result.converged)) == ("pista+dual_gradient", True)
    assert_certified(result, S, penalty, optimum(S, penalty))
    assert tg.pista(S, 0.1, init=result, device=device).n_iter == 0
    S[20:22, 20:22] = [[1, 3], [3, 1]]
    with pytest.raises(tg.UnboundedError, match=r"variable 2[01] grows"):
        tg.pista(S, 0.1, device=device)


def test_float32_solves_what_needs_float64_inverses(device):
    S = factor_model(12, 3, strength=3)
    result = tg.dual_gradient(S, 3e-4, dtype=torch.float32, device=device)
    assert result.converged
    best = array(tg.glasso(S, 3e-4, tol=1e-12).precision)
    assert_certified(result, S, penalty_matrix(S, 3e-4), best)


@pytest.mark.parametrize("shape", [(), (3, 1, 1), (5, 5)])
@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_gradients_match_finite_differences(shape, penalize_diagonal, device):
    alpha = np.random.default_rng(0).uniform(0.05, 0.2, shape)
    options = {"penalize_diagonal": penalize_diagonal, "tol": 1e-23, "device": device}
    assert_matches_differences(lambda *x: tg.dual_gradient(*x, **options), SMALL, alpha, step=1e-5)


@pytest.mark.parametrize("name", ["uneven variances", "per edge", "few samples"])
def test_the_default_tolerance_gives_the_optimums_gradient(name, dtype, device):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    options = {"penalize_diagonal": penalize_diagonal}
    exact = gradients_of(lambda *x: tg.glasso(*x, tol=1e-20, **options), S, alpha, torch.float64)
    found = gradients_of(lambda *x: tg.pista(*x, device=device, **options), S, alpha, dtype)
    for ours, expected in zip(found, exact, strict=True):
        assert torch.dist(ours, expected) <= 2e-3 * expected.norm()


def test_an_invalid_member_gets_no_gradient_and_a_nan_upstream_passes(device):
    S = SMALL.to(device, copy=True)
    S[1, 0, 0] = torch.nan
    result, upstream = tg.pista(S.requires_grad_(), 0.1, wait=False), torch.ones_like(S)
    upstream[2, 0, 0] = torch.nan
    result.precision.backward(upstream)
    assert S.grad[0].isfinite().all()
    assert S.grad[0].any()
    assert not S.grad[1].any()
    assert S.grad[2].isnan().any()


def test_a_backward_pass_that_falls_short_warns(device, monkeypatch):
    result = tg.pista(SMALL.to(device, copy=True).requires_grad_(), 0.1)
    monkeypatch.setattr("torchglasso._core.adjoint.MAX_STEPS", 1)
    with pytest.warns(tg.ConvergenceWarning, match="backward pass"):
        probe(result).backward()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("wait", [True, False])
def test_transforms_and_second_derivatives(wait, device, plain):
    def loss(S, alpha):
        return tg.pista(S, alpha, tol=1e-14, wait=wait).precision.square().sum()

    def both_orders(function):
        alpha = torch.tensor(0.1, dtype=S.dtype, device=device, requires_grad=True)
        (first,) = torch.autograd.grad(function(S, alpha), alpha, create_graph=function is loss)
        return [first, *(torch.autograd.grad(first, alpha) if first.requires_grad else [])]

    S = SMALL[:2].to(device)
    found, slack = both_orders(loss), {"rtol": 1e-5, "atol": 0}
    mapped = torch.vmap(torch.func.grad(loss, 1), (0, None))(S, S.new_tensor(0.1))
    (compiled,) = both_orders(torch.compile(loss, fullgraph=True, backend="aot_eager"))
    wait = True
    expected = plain(both_orders, loss)
    torch.testing.assert_close(
        [*found, mapped.sum(), compiled], [*expected, *expected[:1] * 2], **slack
    )
