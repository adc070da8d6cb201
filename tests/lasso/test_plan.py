"""The route of each kind of call. ``pytest -s`` prints the table."""

import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._core.problem import Problem
from torchglasso._core.settings import Settings
from torchglasso._lasso import plan

LAST = "newton, dual_gradient, newton"
SWEEPS = f"glasso, float64(glasso, glasso, {LAST})"
BY_MATRICES = f"dual_gradient, float64(dual_gradient, {LAST})"
IN_TRITON = f"glasso, dual_gradient, float64(glasso, dual_gradient, {LAST})"
ROUTES = [
    ("cpu", 20, {}, f"whole: {SWEEPS}"),
    ("cpu", 1100, {}, f"in stages: {SWEEPS}"),
    ("cpu", 2048, {}, f"in stages, sparse first: {SWEEPS}"),
    ("cpu", 20, {"callback": print}, f"in stages: {SWEEPS}"),
    ("cpu", 20, {"solver": "pista"}, f"in stages: pista, {SWEEPS}"),
    ("cpu", 20, {"solver": "pglasso"}, f"in stages: pglasso, {SWEEPS}"),
    ("cpu", 20, {"solver": "pista", "fallback": False}, "in stages: pista"),
    (
        "cpu",
        20,
        {"solver": "alm", "stop": "subgradient"},
        f"in stages: alm, {BY_MATRICES}",
    ),
    ("cpu", 20, {"solver": "refit"}, "in stages: refit, refit, refit"),
    ("gpu", 64, {}, f"whole: {BY_MATRICES}"),
    ("gpu", 64, {"solver": "pista"}, f"whole: pista, float64(dual_gradient, {LAST})"),
    ("gpu", 65, {}, f"whole: {IN_TRITON}"),
    ("gpu", 20, {"solver": "glasso"}, f"whole: {IN_TRITON}"),
    ("gpu", 2100, {}, f"in stages: {IN_TRITON}"),
    ("gpu", 2100, {"wait": False}, f"whole: {IN_TRITON}"),
    ("gpu", 65, {"solver": "pista"}, f"in stages: pista, {IN_TRITON}"),
    ("gpu", 65, {"solver": "pista", "wait": False}, f"whole: {IN_TRITON}"),
    ("gpu", 65, {"solver": "dual_gradient"}, f"in stages: {BY_MATRICES}"),
    ("gpu without Triton", 20, {}, f"in stages: {BY_MATRICES}"),
    ("gpu without Triton", 20, {"solver": "glasso"}, f"whole: {SWEEPS}"),
]


def names(chain):
    wide = torch.eye(1, dtype=torch.float64)
    return ", ".join(
        f"float64({names(x.engines_for(wide))})" if isinstance(x, plan.InFloat64) else x.name
        for x in chain
    )


@pytest.mark.parametrize(("device", "p", "options", "expected"), ROUTES)
def test_the_table_of_routes(device, p, options, expected, monkeypatch):
    monkeypatch.setattr(plan, "takes_cpu_route", lambda _: device == "cpu")
    for name in filter(lambda name: name.endswith(("_work", "_works", "_triton")), vars(plan)):
        monkeypatch.setattr(plan, name, lambda *_: device == "gpu")
    settings, S = Settings(**options), torch.eye(p)
    found = plan.plan_for(Problem(S, 0.1, settings, plan.uses_cpp(settings, S.device)))
    manner = "whole" if found.whole else "in stages" + ", sparse first" * found.tries_sparse
    route = f"{manner}: {names(found.engines)}"
    print(f"{device:20} p = {p:<5} {options!s:45} {route}")
    assert route == expected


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
