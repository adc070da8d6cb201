"""Blocks large enough for working sets, threads, and the proof of definiteness by parts."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchglasso as tg
from torchglasso._core.warm_start import WarmStart
from torchglasso._lasso import ordering, routes

from ..problems import assert_valid
from ..random_problems import assert_consistent, campaign, problems


@contextlib.contextmanager
def route_of_larger_problems():
    """Screen on the host, and cluster the variables of every block but the smallest."""
    always = {"SMALLEST": 32, "_PROBES": 1, "_LEAST_DEGREE": 0, "_WORTHWHILE": 1e9}
    with mock.patch.object(routes, "_LARGE", 0), mock.patch.multiple(ordering, **always):
        yield


@campaign
@given(
    problem=problems,
    p=st.sampled_from([130, 200, 270, 330]),
    n=st.sampled_from([10, 40, 400]),
    ratio=st.sampled_from([0.1, 0.2, 0.3]),
    tol=st.sampled_from([None, 1e-2, 1e-4, 1e-6]),
    count=st.sampled_from([1, 2, 3]),
    as_if_larger=st.booleans(),
)
def test_glasso(problem, p, n, ratio, tol, count, as_if_larger, threads):
    flaw = problem.flaw.replace("indefinite", "none")
    penalty = problem.penalty.replace("with 0 and inf", "per edge")
    problem = problem._replace(solver="glasso", batch=(), p=p, n=n, ratio=ratio, spread=0)
    problem = problem._replace(flaw=flaw, penalty=penalty, max_iter=min(problem.max_iter, 30))
    S, alpha = problem.arrays()
    threads(count)
    with route_of_larger_problems() if as_if_larger else contextlib.nullcontext():
        result = problem.solve(S, alpha, "cpu", tol=tol)
    if not result.gap.isnan():
        assert_valid(result)
    threads(1)
    best = problem.solve(S, alpha, "cpu", dtype=torch.float64, max_iter=30)
    assert_consistent(problem, S, alpha, result, best)


@pytest.mark.parametrize("size", [6, 20, 150])
@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
def test_an_exact_inverse_is_certified_only_if_it_is_definite(definite, size):
    """Θ is a chain with a clique, whose least eigenvalue has either sign, and W is its inverse."""
    theta = np.eye(320) + 0.05 * (np.eye(320, k=1) + np.eye(320, k=-1))
    clique = np.arange(size) * 2
    # The inverse keeps a positive diagonal.
    least = 0.5 if definite else -0.5 - 3 / size
    theta[np.ix_(clique, clique)] += (least - 1) / size
    theta[clique, clique] += 0.01
    W = np.linalg.inv(theta)
    assert min(theta.diagonal().min(), W.diagonal().min()) > 0
    assert (np.linalg.eigvalsh(theta)[0] > 0) == definite
    theta, W = (torch.from_numpy(x + x.T)[None] / 2 for x in (theta, W))
    options = {"init": WarmStart(theta, W), "screen": False, "max_iter": 0, "on_error": "nan"}
    converged = tg.glasso(W, 0.0, **options).route[0].stops == {"converged": 1}
    assert bool(converged) == definite


def test_a_solve_that_stops_within_a_sweep_keeps_to_max_iter():
    S = tg.correlation(tg.datasets.sample(tg.datasets.planar(300, seed=0), 100, seed=0))
    for tol in np.logspace(-4, -9, 8):
        result = tg.glasso(S, 0.2, tol=tol)
        assert torch.equal(
            tg.glasso(S, 0.2, tol=tol, max_iter=int(result.n_iter)).precision, result.precision
        )
