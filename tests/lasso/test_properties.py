"""What every solver promises, on random problems."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import assume, example, given
from hypothesis import strategies as st

import torchglasso as tg

from .. import emulator
from ..problems import SOLVERS, array, assert_valid
from ..random_problems import Problem, assert_consistent, campaign, problems, scales

# In each, Θ grows until it is singular once rounded.
_ANY = Problem(
    "solve", (3,), 4, 1, "duplicate", "with 0 and inf", 0, 0, 0, False, torch.float32, 5, 0
)
RUNAWAYS = [
    _ANY._replace(solver="pista", p=2, n=100, penalty="scalar"),
    _ANY._replace(batch=(2, 2), flaw="none", ratio=0.1, dtype=torch.float64, max_iter=200, seed=1),
    _ANY._replace(ratio=1e-6, spread=3, max_iter=3, seed=55153),
]


@campaign
@given(problem=problems)
@example(problem=RUNAWAYS[0])
@example(problem=RUNAWAYS[1])
@example(problem=RUNAWAYS[2])
def test_every_problem_ends_in_a_certificate_a_warning_or_an_error(problem, device):
    S, alpha = problem.arrays()
    result = problem.solve(S, alpha, device)
    solved = ~result.gap.isnan()
    assert result.precision.shape == S.shape
    if solved.any():
        assert_valid(result[solved] if problem.batch else result)
    assert (
        result.gap[result.converged] <= (1e-8 if problem.dtype == torch.float64 else 1e-5)
    ).all()
    assert not (np.isinf(alpha) & (abs(array(result.precision)) > 0)).any()
    if not solved.all():
        with pytest.raises(tg.UnboundedError, match=r"no solution.*variable \d"):
            problem.solve(S, alpha, device, on_error="raise")
        # Such problems always have a solution, and one that is well within either dtype.
        easy = problem.ratio >= 0.02 and problem.spread == 0 and problem.penalize_diagonal
        assert not easy or problem.flaw == "indefinite" or problem.penalty == "with 0 and inf"
    best = problem._replace(solver="solve").solve(
        S, alpha, device, dtype=torch.float64, max_iter=300, tol=1e-14
    )
    assert_consistent(problem, S, alpha, result, best)


@campaign
@given(problem=problems)
def test_permuting_and_rescaling_the_variables_does_the_same_to_the_answer(problem, device):
    (S, alpha), rng = problem.arrays(), np.random.default_rng(problem.seed)
    order, units = rng.permutation(problem.p), 2.0 ** rng.integers(-8, 9, problem.p)
    scale, back = np.outer(units, units), np.argsort(order)
    moved = problem.solve(*((x * scale)[..., order[:, None], order] for x in (S, alpha)), device)
    precision = moved.precision[..., back[:, None], back] * torch.from_numpy(scale).to(
        moved.precision
    )
    assert_consistent(
        problem, S, alpha, problem.solve(S, alpha, device), replace(moved, precision=precision)
    )


@campaign
@given(problem=problems.filter(lambda problem: problem.batch in ((3,), (2, 2))))
def test_a_batch_equals_the_loop(problem, device):
    S, alpha = problem.arrays()
    batch, single = problem.solve(S, alpha, device), problem._replace(batch=())
    for index in np.ndindex(problem.batch):
        own = np.broadcast_to(alpha, (*problem.batch, *alpha.shape[-2:]))[index]
        assert_consistent(single, S[index], own, batch[index], single.solve(S[index], own, device))


@campaign
@given(problem=problems, ratio=st.sampled_from([0.1, 0.9, 10]))
def test_any_earlier_result_is_a_start(problem, ratio, device):
    S, alpha = problem.arrays()
    warm = problem.solve(S, alpha, device, init=problem.solve(S, alpha * ratio, device))
    assert_consistent(problem, S, alpha, warm, problem.solve(S, alpha, device))


@campaign
@given(problem=problems, scale=scales, share=st.sampled_from([0, 0.01, 0.3, 1]))
def test_scale_and_shrinkage_solve_the_problem_that_they_describe(problem, scale, share, device):
    problem = problem._replace(flaw=problem.flaw.replace("constant", "none"), dtype=torch.float64)
    S, alpha = problem.arrays()
    alpha = alpha if scale == "absolute" else problem._replace(decades=0).arrays()[1]
    variances = S.diagonal(0, -2, -1)
    if scale != "variance":
        variances = np.broadcast_to(variances.mean(-1, keepdims=True), variances.shape)
    assume((variances > 1e-20 * variances.max(-1, keepdims=True)).all())
    result = problem.solve(S, alpha, device, scale=scale, shrinkage=share)
    S = S + share * (variances[..., None] * np.eye(problem.p) - S)
    if scale != "absolute":
        alpha = alpha * np.sqrt(variances[..., :, None] * variances[..., None, :])
    assert_consistent(problem, S, alpha, result, problem.solve(S, alpha, device))


@campaign
@given(problem=problems)
def test_a_solve_that_does_not_wait_is_certified_and_silent(problem, device):
    problem = problem._replace(solver="solve", max_iter=min(problem.max_iter, 16))
    S, alpha = problem.arrays()
    options = {"penalize_diagonal": problem.penalize_diagonal, "max_iter": problem.max_iter}
    result = tg.solve(S, alpha, wait=False, device=device, dtype=problem.dtype, **options)
    if (solved := ~result.gap.isnan()).any():
        assert_valid(result[solved] if problem.batch else result)
    assert_consistent(problem, S, alpha, result, problem.solve(S, alpha, device))


@pytest.mark.parametrize("solver", ["glasso"] if emulator.CAPABILITY else SOLVERS)
@pytest.mark.parametrize(
    "fields",
    [
        ((1,), 5, 5, "none", "per edge", 0, 0, 0, True, torch.float32, 0, 5),
        ((2, 2), 33, 1, "duplicate", "per problem", 0.3, 0, 3, False, torch.float32, 50, 68),
    ],
    ids=["an ill-conditioned dual point", "cancellation in the residual"],
)
def test_float32_certificates_near_the_rounding_floor(solver, fields, device):
    problem = Problem(solver, *fields)
    S, alpha = problem.arrays()
    best = problem._replace(solver="solve").solve(
        S, alpha, device, dtype=torch.float64, max_iter=50
    )
    assert_consistent(problem, S, alpha, problem.solve(S, alpha, device), best)


@campaign
@example(
    problem=Problem("glasso", (), 7, 9, "none", "scalar", 0, 0, 0, False, torch.float32, 1, 0),
    weakest=1e-4,
    error=0.03,
)
@given(
    problem=problems,
    weakest=st.sampled_from([1e-2, 1e-3, 1e-4, 3e-5]),
    error=st.sampled_from([0.3, 0.03, 1e-3]),
)
def test_an_error_in_the_flat_directions_of_an_ill_conditioned_precision(
    problem, weakest, error, device
):
    """Here the residual's entries are far larger than δ, and the certificate's sums cancel."""
    rng, p = np.random.default_rng(problem.seed), problem.p
    problem = problem._replace(batch=(), max_iter=problem.max_iter % 2)
    basis = np.linalg.qr(rng.normal(size=(p, p)))[0]
    spectrum = np.where(rng.random(p) < rng.random(), weakest, 1)
    S = basis * spectrum @ basis.T
    S, alpha = array(torch.tensor(S + S.T, dtype=problem.dtype) / 2), np.zeros((1, 1))
    noise = rng.normal(size=(p, p)) * error / p
    half = basis / np.sqrt(spectrum) @ (np.eye(p) + noise + noise.T)
    result = problem.solve(S, alpha, device, init=half @ half.T, tol=0.0)
    assert_consistent(problem, S, alpha, result, tg.solve(S, 0.0, init=np.linalg.inv(S), tol=1e-11))
