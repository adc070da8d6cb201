"""What is built around the solvers, on random problems."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import torchglasso as tg
from torchglasso.graphs._api import ESTIMATORS

from ..problems import array, assert_valid
from ..random_problems import Problem, assert_consistent, campaign, problems

tables = problems.map(
    lambda problem: problem._replace(batch=(), n=problem.n + 1, penalty="scalar", solver="solve")
)


@contextlib.contextmanager
def advice():
    """Collect the library's own warnings. Any other is still an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tg.ConvergenceWarning)
        for message in (
            "X has .* constant",
            "The chosen alpha",
            ".* had no solution",
            ".* linear function of",
            "EBIC had not",
        ):
            warnings.filterwarnings("ignore", message)
        yield caught


def table(problem):
    rng = np.random.default_rng(problem.seed)
    units = 10.0 ** rng.uniform(-problem.spread, problem.spread, problem.p)
    X = (problem.samples(rng) + rng.choice([0, 100])) * units
    return torch.tensor(X * 10.0 ** (problem.decades / 2), dtype=problem.dtype)


@campaign
@given(problem=tables, rank=st.sampled_from([None, 1, 4]))
def test_sting_is_solve_on_the_correlations(problem, rank, device):
    X, alpha = table(problem).double(), max(3 * problem.ratio, 0.05)
    options = {"penalize_diagonal": problem.penalize_diagonal, "max_iter": problem.max_iter}
    with advice() as caught:
        sparse = tg.sting(X, alpha, rank=rank, device=device, **options)
        S = array(tg.correlation(X))
    assert len(caught) == int(~sparse.converged)
    dense = replace(sparse, precision=sparse.precision.to_dense())
    assert_valid(dense)
    best = problem._replace(dtype=torch.float64, max_iter=300).solve(S, alpha, device)
    assert_consistent(problem, S, alpha, dense, best)


@campaign
@given(problem=problems, density=st.sampled_from([0.1, 0.5, 1]))
@example(  # Θ grows until it is singular once rounded.
    problem=Problem(
        "solve", (3,), 17, 7, "duplicate", "scalar", 0, 0, 3, False, torch.float64, 200, 2893
    ),
    density=0.1,
)
def test_a_refit_is_certified_on_its_support(problem, density, device):
    (S, _), rng = problem.arrays(), np.random.default_rng(problem.seed)
    support = np.triu(rng.random((problem.p, problem.p)) < density, 1)
    alpha = np.where(support | support.T | np.eye(problem.p, dtype=bool), 0, np.inf)
    result = problem._replace(solver="refit", max_iter=min(problem.max_iter, 40)).solve(
        S, support, device
    )
    assert not (np.isinf(alpha) & (abs(array(result.precision)) > 0)).any()
    best = problem._replace(solver="solve", dtype=torch.float64, max_iter=60)
    assert_consistent(problem, S, alpha, result, best.solve(S, alpha, device))


@campaign
@given(problem=problems, method=st.sampled_from(list(ESTIMATORS)))
def test_a_graph_is_finite_and_warns_if_it_is_short(problem, method, device):
    S, _ = problem._replace(decades=0).arrays()
    options = {"max_iter": problem.max_iter, "dtype": problem.dtype, "device": device}
    with advice() as caught:
        graph = getattr(tg.graphs, method)(S, problem.ratio, on_error="nan", **options)
    solved = ~graph.residual.isnan()
    assert len(caught) == int((solved & ~graph.converged).any())
    assert graph.weights.shape == S.shape
    assert graph.weights[solved].isfinite().all()
    assert (graph.residual[graph.converged] <= 1.001e-6).all()
    assert torch.equal(graph.adjacency, graph.adjacency.mT)
    if not solved.all():
        with pytest.raises(tg.UnboundedError, match="no solution"):
            getattr(tg.graphs, method)(S, problem.ratio, **options)
        assert problem.flaw != "none" or problem.ratio < 0.02 or problem.spread


@campaign
@given(
    problem=problems,
    method=st.sampled_from(["paired_group_lasso", "symmetric_lasso"]),
    n=st.sampled_from([5, 20, 300]),
    ratio=st.sampled_from([0.7, 0.3, 0.15]),
)
def test_a_pair_method_s_residual_is_true_after_a_path(problem, method, n, ratio):
    S = tg.correlation(table(problem._replace(batch=(), p=140, n=n, flaw="none")).double())
    with advice():
        path = tg.graphs.path(method, S, n_alphas=8, min_ratio=ratio, tol=1e-4, max_iter=20)
    graph, alpha = path[-1], float(path.alphas[-1])
    B, hollow = graph.weights, 1 - torch.eye(140)
    if method == "paired_group_lasso":
        slope, values = (torch.stack([x, x.T]) * hollow for x in (S @ B - S, B))
    else:
        half = S @ B * graph.variances
        slope, values = (half + half.T)[None] * hollow, B[None] * hollow
    size = values.norm(dim=0)
    left = (slope + alpha * values / size).norm(dim=0).where(size > 0, slope.norm(dim=0) - alpha)
    assert abs(left.max().clamp_min(0) - graph.residual) < 1e-7


@campaign
@given(
    problem=tables,
    selector=st.sampled_from(["ebic", "ebic", "cross_validate", "stars"]),
    refit=st.sampled_from([None, False, True]),
    shrinkage=st.sampled_from([0, 0, 0.2]),
)
def test_a_selector_returns_the_solution_at_its_choice(problem, selector, refit, shrinkage, device):
    problem = problem._replace(n=problem.n + 5, p=min(problem.p, 33))
    X = table(problem)
    options = {"penalize_diagonal": problem.penalize_diagonal, "max_iter": problem.max_iter}
    shrinkage *= selector == "cross_validate"
    options |= {"ebic": {"refit": refit}, "cross_validate": {"shrinkage": shrinkage}}.get(
        selector, {}
    )
    with advice():
        S = tg.correlation(X)
        data = (S, problem.n) if selector == "ebic" else (X,)
        choice = getattr(tg.select, selector)(*data, n_alphas=4, device=device, **options)
    assert choice.alpha == choice.alphas[choice.index]
    assert choice.scores[choice.index].isfinite()
    assert_valid(choice.result)
    alpha = array(torch.tensor(choice.alpha, dtype=problem.dtype))
    S = S + shrinkage * (torch.eye(problem.p) - S)
    assert_consistent(problem, array(S), alpha, choice.result, problem.solve(S, alpha, device))


@campaign
@given(problem=problems)
def test_gradients_are_finite_and_symmetric(problem, device):
    S, alpha = (torch.tensor(x, requires_grad=True) for x in problem._replace(decades=0).arrays())
    result = problem.solve(S, alpha, device)
    with advice():
        (result.precision.nan_to_num().sum() + result.objective.nan_to_num().sum()).backward()
    assert S.grad.isfinite().all()
    assert alpha.grad.isfinite().all()
    assert torch.equal(S.grad, S.grad.mT)
