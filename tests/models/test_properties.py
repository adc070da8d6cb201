"""The models on random problems: each gap must cover whatever another answer gains."""

import warnings

import numpy as np
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchglasso as tg

from .. import random_problems
from ..families import LINKS, joint_objective, latent_objective
from ..problems import array, assert_valid
from ..public.test_properties_around import advice, table, tables
from ..random_problems import Problem, campaign, problems

small = problems.map(lambda problem: problem._replace(p=min(problem.p, 17)))
# Its float32 sweep overflows, and leaves NaN in the lanes of a vector that lie beyond the classes.
OVERFLOWS = Problem(
    "solve", (), 17, 5, "duplicate", "per edge", 2, 12, 3, False, torch.float32, 200, 41194
)
# Only rounding makes its dual point definite, so that point's log-determinant proves nothing.
BARELY_DEFINITE = Problem(
    "solve", (), 3, 7, "duplicate", "with 0 and inf", 0.1, 0, 1, False, torch.float32, 0, 557
)


def solved(model, problem, *arguments, **options):
    """Return the result, having checked its warnings."""
    options = {"dtype": problem.dtype, "max_iter": problem.max_iter} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tg.ConvergenceWarning)
        result = model(
            *arguments, penalize_diagonal=problem.penalize_diagonal, on_error="nan", **options
        )
    assert len(caught) == int(not (result.converged or result.gap.isnan()))
    return result


def assert_consistent(results, value, size, magnitude):
    """``value`` and ``magnitude`` give a result's objective, and the size of its terms."""
    results = [result for result in results if not result.gap.isnan()]
    noise = 2e-15 * sum(magnitude(result) for result in results)
    for result in results:
        assert_valid(result)
        assert value(result) - min(map(value, results)) <= size * float(result.gap) + noise


def rounded(value, problem):
    return array(torch.tensor(value, dtype=problem.dtype))


@campaign
@given(
    problem=small,
    count=st.integers(1, 5),
    link=st.sampled_from(LINKS),
    coupling=st.sampled_from([0.1, 0.01, 1, 0, 1e-6]),
    couple_diagonal=st.booleans(),
    unevenness=st.sampled_from([(0, 0), (0, 0), (2, 0), (0, 3), (1, 1)]),
    solver=st.sampled_from(["glasso", "dual_gradient"]),
)
@example(
    problem=OVERFLOWS,
    count=2,
    link="group",
    coupling=0,
    couple_diagonal=False,
    unevenness=(0, 3),
    solver="glasso",
)
def test_joint(problem, count, link, coupling, couple_diagonal, unevenness, solver, device):
    S, alpha = problem._replace(batch=(count,)).arrays()
    rng = np.random.default_rng(problem.seed)
    weights, scales = (10.0 ** rng.uniform(-x, x, count) for x in unevenness)
    S, weights = rounded(S * scales[:, None, None], problem), rounded(weights, problem)
    given = S, alpha, rounded(coupling * 10.0**problem.decades, problem)
    model = {"link": link, "weights": weights, "couple_diagonal": couple_diagonal}
    results = [
        solved(tg.models.joint, problem, *given, solver=solver, device=device, **model),
        solved(tg.models.joint, problem, *given, dtype=torch.float64, max_iter=100, **model),
    ]
    model["penalize_diagonal"] = problem.penalize_diagonal
    assert_consistent(
        results,
        lambda result: joint_objective(result.precision, *given, **model),
        count * problem.p,
        lambda result: weights @ (abs(S * array(result.precision)).sum((1, 2)) + 40 * problem.p),
    )


def semidefinite(low_rank):
    """Rounding leaves L with eigenvalues just below 0, with which it could beat the optimum."""
    values, vectors = np.linalg.eigh(array(low_rank))
    assert values[0] >= -len(values) * torch.finfo(low_rank.dtype).eps * values[-1]
    return array(low_rank) - vectors * values.clip(None, 0) @ vectors.T


@campaign
@given(problem=small, cost=st.sampled_from([0.1, 0.5, 0.01, 100]))
@example(problem=BARELY_DEFINITE, cost=0.1)
def test_latent(problem, cost, device):
    problem = problem._replace(batch=(), max_iter=min(problem.max_iter, 12))
    given = *problem.arrays(), rounded(cost * 10.0**problem.decades, problem)
    results = [
        solved(tg.models.latent, problem, *given, device=device),
        solved(tg.models.latent, problem, *given, dtype=torch.float64, max_iter=20),
    ]
    assert_consistent(
        results,
        lambda x: latent_objective(
            x.sparse, semidefinite(x.low_rank), *given, problem.penalize_diagonal
        ),
        problem.p,
        lambda result: abs(given[0] * array(result.sparse)).sum() + 40 * problem.p,
    )


@campaign
@given(problem=small, penalty=st.sampled_from(["scad", "mcp", "atan", "inverse"]))
def test_adaptive_solves_its_last_step(problem, penalty, device):
    problem = problem._replace(batch=(), solver="solve", max_iter=min(problem.max_iter, 40))
    S, alpha = problem.arrays()
    options = {"dtype": problem.dtype, "max_iter": problem.max_iter, "device": device}
    options |= {"penalize_diagonal": problem.penalize_diagonal, "on_error": "nan"}
    with advice():
        result = tg.models.adaptive(S, alpha, penalty=penalty, **options)
    if not result.gap.isnan():
        assert_valid(result)
        last = array(result.final_alpha)
        best = problem.solve(S, last, device, dtype=torch.float64, max_iter=100)
        random_problems.assert_consistent(problem, S, last, result, best)


@campaign
@given(
    problem=tables,
    model=st.sampled_from([*LINKS, "latent"]),
    criterion=st.sampled_from(["ebic", "cv"]),
)
def test_two_penalties_are_chosen_at_the_best_score(problem, model, criterion, device):
    problem = problem._replace(n=problem.n + 10, p=min(problem.p, 8) + 1, flaw="none")
    X, options = table(problem), {"criterion": criterion, "cv": 2, "n_alphas": 2, "max_iter": 20}
    with advice():
        if model == "latent":
            choice = tg.select.latent(X, n_rank_penalties=2, device=device, **options)
        else:
            groups = [X, table(problem._replace(seed=problem.seed + 1, n=20))]
            choice = tg.select.joint(groups, link=model, n_couplings=2, device=device, **options)
    assert_valid(choice.result)
    costs = choice.scores * (1 if criterion == "ebic" else -1)
    own = costs[choice.alphas == choice.alpha][:, choice.second_penalties == choice.second_penalty]
    assert own.min() == costs.nan_to_num(torch.inf).min()
