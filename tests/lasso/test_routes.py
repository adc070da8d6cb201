"""The table of routes, against the manual, and what a result says of the route that it took."""

import ast
import io
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._core.problem import Problem
from torchglasso._core.settings import Settings
from torchglasso._kernels.common import dispatch
from torchglasso._kernels.operators import native
from torchglasso._lasso import first_use, routes
from torchglasso._lasso.engines.in_float64 import InFloat64
from torchglasso._lasso.engines.large import Large

from ..problems import PROBLEMS, STORED, factor_model, near_copies, shuffled_blocks
from ..second_device import second_device

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "architecture.md").read_text()
ROWS = re.findall(
    r"^\| (CPU|Triton|Other) \| `(\w+)` \| ([\d,]+) \| (.*) \|$", MANUAL, re.MULTILINE
)


def described(route, problem):
    """Yield a route's engines as the manual writes them."""
    for engine in route:
        if engine is routes._LAST_RESORTS:
            yield "the last resorts"
        elif isinstance(engine, InFloat64 | Large):
            kind = "large" if isinstance(engine, Large) else "in float64"
            yield f"{kind}: ({' → '.join(described(engine.engines, problem))})"
        elif not engine.declines(problem):
            own = [engine.title] if engine.title else None
            yield from own or described(engine.route_for(problem), problem)


@pytest.mark.parametrize(("device", "name", "size", "engines"), ROWS)
def test_the_manual_has_the_routes_of_the_table(device, name, size, engines, monkeypatch):
    monkeypatch.setattr(dispatch, "_wants_triton", lambda _: device == "Triton")
    monkeypatch.setattr(first_use, "works", lambda *_: device == "Triton")
    monkeypatch.setattr(routes, "takes_cpu_route", lambda _: device == "CPU")
    settings = Settings(solver="auto" if name == "solve" else name)
    S = torch.eye(int(size.replace(",", "")))
    problem = Problem(S, 0.1, settings, routes.uses_cpp(settings, S.device))
    assert " → ".join(described(routes.route_for(problem), problem)) == engines


def test_the_manual_has_every_kind_of_route():
    assert {(device, name) for device, name, *_ in ROWS} >= {
        (device, name)
        for device in ("CPU", "Triton", "Other")
        for name in ("solve", "pista", "refit")
    }
    assert " → ".join(x.title for x in routes._LAST_RESORTS.engines if x.title) in MANUAL


def decisions(function):
    forks = ast.If, ast.IfExp, ast.For, ast.While, ast.comprehension
    nodes = list(ast.walk(function))
    operands = sum(len(x.values) - 1 for x in nodes if isinstance(x, ast.BoolOp))
    return operands + sum(isinstance(x, forks) for x in nodes)


@pytest.mark.parametrize(
    "file",
    [
        *("_core/engine.py", "_lasso/routes.py", "_lasso/forward.py", "_lasso/splitting.py"),
        *("_lasso/engines/large.py", "models/_joint/solve.py", "models/_latent/model.py"),
    ],
)
def test_no_function_that_chooses_a_route_makes_more_than_ten_decisions(file):
    tree = ast.parse((ROOT / "torchglasso" / file).read_text())
    counts = {x.name: decisions(x) for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)}
    assert max(counts.values()) <= 10, counts


def test_a_result_says_what_ran_on_how_many_problems_and_why_each_stopped():
    hard, alpha = PROBLEMS["indefinite"][0], 0.09
    S = np.stack([factor_model(20, 50), hard, hard * np.nan, shuffled_blocks([9, 11])])
    result = tg.solve(S, alpha, penalize_diagonal=False, on_error="nan")
    first, *_, last = result.route
    assert (first.engine, first.dtype, first.n_problems) == ("glasso in C++", "float64", 4)
    assert first.stops == {"converged": 2, "stalled": 1, "invalid": 1}
    assert (last.n_problems, last.stops) == (1, {"converged": 1})
    assert str(result.route).startswith("glasso in C++ [float64]: 4 problem(s), ")
    assert result[0].route is result.route


def test_the_route_counts_a_problem_once_however_many_its_blocks():
    (leg,) = tg.dual_gradient(np.stack([PROBLEMS["blocks"][0]] * 3), 0.15).route
    assert (leg.n_problems, leg.stops) == (3, {"converged": 3})


def test_the_route_shows_the_wider_type_and_the_engines_that_declined():
    result = tg.solve(near_copies(1, 200, 20, 1e-3), 1e-5, dtype=torch.float32)
    assert [leg.dtype for leg in result.route][:2] == ["float32", "float64"]
    assert (
        result.route.declined["Newton's method on up to 24 variables"] == "a block has 40 variables"
    )


def test_a_stop_by_the_callback_is_named():
    with pytest.warns(tg.ConvergenceWarning, match="glasso in C.* 1 stopped by the callback"):
        tg.solve(*PROBLEMS["strong"][:2], callback=lambda _: True)


@pytest.mark.parametrize(
    "call",
    [
        lambda X: tg.sting(X, 0.3),
        lambda X: tg.refit(np.cov(X.T), np.ones((12, 12))),
        lambda X: tg.models.joint([np.cov(X.T), np.cov(X[:50].T)], 0.1, 0.1),
        lambda X: tg.models.latent(np.cov(X.T), 0.1, 0.5),
        lambda X: tg.models.adaptive(np.cov(X.T), 0.1),
        lambda X: tg.solve(torch.tensor(np.cov(X.T), requires_grad=True), 0.1),
    ],
)
def test_every_model_has_a_route_and_stores_it(call):
    result = call(tg.datasets.sample(tg.datasets.chain(12), 200, seed=0).numpy())
    assert (result.route[-1].n_problems, result.route[-1].stops) == (1, {"converged": 1})
    if not result.precision.is_sparse:
        torch.save(result, file := io.BytesIO())
        again = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        assert list(again.route) == list(result.route)


def test_stored_results_open_with_and_without_a_route():
    old, new = (torch.load(STORED / f"result-{x}.pt", weights_only=True) for x in (1, 4))
    assert (len(old.route), str(old.route)) == (0, "No engine ran.")
    assert [leg.engine for leg in new.route] == ["pista, stepped", "glasso in C++"]


@pytest.mark.parametrize("name", ["sp500", "chain4000"])
@pytest.mark.parametrize("max_iter", [1, 2])
def test_an_early_stop_is_not_solved_again(name, max_iter, monkeypatch):
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    case = cases.load(name)
    with pytest.warns(tg.ConvergenceWarning):
        result = tg.solve(case.S, case.alpha, max_iter=max_iter, tol=1e-12)
    assert [leg.n_iter for leg in result.route if leg.n_iter] == [max_iter]
    monkeypatch.undo()
    assert case.excess(result.precision.numpy()) <= result.gap


def test_a_device_without_triton_solves_and_differentiates_in_cpp(monkeypatch):
    S, calls, adjoint = torch.tensor(PROBLEMS["weak"][0]).float(), [], native.adjoint
    monkeypatch.setattr(native, "adjoint", lambda *x, **y: calls.append(x) or adjoint(*x, **y))

    def step(S, solver):
        result = solver(S.requires_grad_(), 0.1)
        return result, torch.autograd.grad(result.precision.square().sum(), S)[0]

    expected, gradient = step(S.clone(), tg.solve)
    with second_device() as device:
        result, found = step(S.to(device), tg.solve)
        assert {x.device for x in (result.precision, result.gap, found)} == {device}
        assert torch.equal(result.precision.cpu(), expected.precision)
        assert torch.equal(found.cpu(), gradient)
        assert (result.route[0].engine, len(calls)) == ("glasso in C++", 2)
        assert (step(S.to(device), tg.pista)[0].route[0].engine, len(calls)) == (
            "pista, stepped",
            2,
        )


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm])
def test_strongly_correlated_data_is_handed_over_early(solver):
    S = tg.correlation(cases.fmri_windows(4, 64), dtype=torch.float32)
    result, fastest = solver(S, 0.1), tg.solve(S, 0.1)
    assert result.solver == f"{solver.__name__}+glasso"
    own = 1 if solver in (tg.pista, tg.obn) else 24
    assert (result.n_iter <= fastest.n_iter + own + 1).all()


@pytest.mark.parametrize("name", ["chain1000", "planar1000"])
def test_pista_finishes_alone_at_its_papers_pace(name):
    case = cases.load(name)
    assert tg.pista(case.S, case.alpha, dtype=torch.float32).solver == "pista"
