"""What every engine promises by itself, with no other to mend what it leaves."""

import contextlib
import functools
import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._core.in_blocks import Bound, InBlocks
from torchglasso._core.stepped import Stepped
from torchglasso._kernels.common import dispatch, rules
from torchglasso._kernels.common.exchange import METHODS
from torchglasso._kernels.operators import large, native
from torchglasso._lasso import forward
from torchglasso._lasso.engines import sparse
from torchglasso._lasso.engines.large import Large
from torchglasso._lasso.engines.native import DPGLASSO, GLASSO, ON_GRAPH, PGLASSO
from torchglasso._lasso.engines.single_kernel import SingleKernel
from torchglasso._lasso.engines.sweeps import Sweeps
from torchglasso._lasso.solvers import SOLVERS
from torchglasso._lasso.solvers.interior_point import InteriorPoint
from torchglasso._lasso.solvers.newton import Newton
from torchglasso._lasso.splitting import split

from .. import emulator
from ..problems import (
    PROBLEMS,
    assert_certified,
    factor_model,
    known_optimum,
    optimum,
    penalty_matrix,
)


def without_iterations(module, function, argument):
    """Compiled steps cannot be replaced, so this allows the call none of them."""
    original = getattr(module, function)
    return mock.patch.object(module, function, lambda *x, **y: original(*x, **y | {argument: 0}))


def stepped(method):
    return InBlocks(split, Stepped(method)), lambda: mock.patch.object(method, "step")


def in_cpp(engine):
    return engine, lambda: without_iterations(native, "solve", "max_sweeps")


def in_one_kernel(name):
    idle = lambda: without_iterations(dispatch.single_kernel(), "solve", "max_iter")  # noqa: E731
    return SingleKernel(name), idle


def in_panels(panels):
    class InPanels(Sweeps):
        def run(self, problem, state):
            with mock.patch.object(rules, "FEWEST_PANELS", panels):
                yield from super().run(problem, state)

    return InPanels(), lambda: mock.patch.object(dispatch.sweeps().columns, "sweep")


# name: the engine, and a patch under which its step does nothing
ENGINES = {name: stepped(method) for name, method in SOLVERS.items()}
if emulator.CAPABILITY:
    ENGINES |= {f"{name} in one kernel": in_one_kernel(name) for name in METHODS}
    ENGINES |= {f"sweeps of {panels} panels": in_panels(panels) for panels in (2, 4, 8)}
else:
    ENGINES |= {engine.title: in_cpp(engine) for engine in (GLASSO, PGLASSO, DPGLASSO)}
    ENGINES["newton"] = stepped(InteriorPoint)
    ENGINES["sparse"] = Large(GLASSO), lambda: mock.patch.object(large.Job, "advance")
ON_A_GRAPH = {"newton": stepped(Newton)} | (
    {} if emulator.CAPABILITY else {"C++": in_cpp(ON_GRAPH)}
)
each_engine = pytest.mark.parametrize("engine", ENGINES)
# The primal methods crawl on strong factors, and only the dual's can start with no feasible point.
SOLVABLE = ["weak", "few samples", "uneven variances", "per edge", "blocks"]


@contextlib.contextmanager
def only(engine):
    cpp = not isinstance(engine, InBlocks) and not emulator.CAPABILITY
    with (
        mock.patch.object(forward, "route_for", return_value=(engine, Bound(split))),
        mock.patch.object(forward, "uses_cpp", return_value=cpp),
        mock.patch.multiple(sparse, SMALLEST=2, _BREAK_EVEN=1e-9),
    ):
        yield


def solve(engine, S, alpha, **options):
    """``fallback=False`` makes any engine patient. The sparse one is only ever ``solve``'s."""
    with only(ENGINES[engine][0]):
        own = {} if engine == "sparse" else {"solver": "pista", "fallback": False}
        return tg.solve(S, alpha, **own, **options)


def run(engine, name, **options):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    if engine == "sparse" and np.ndim(alpha):
        pytest.skip("The sparse engine takes one penalty for all the edges.")
    if engine.endswith("one kernel") and len(S) > 32:
        pytest.skip("The problem does not fit in one kernel.")
    result = solve(engine, S, alpha, penalize_diagonal=penalize_diagonal, **options)
    assert_certified(result, S, penalty_matrix(S, alpha, penalize_diagonal), known_optimum(name))
    return result


@each_engine
@pytest.mark.parametrize("name", SOLVABLE)
def test_it_reaches_the_default_tolerance(engine, name, dtype):
    if engine == "newton" and dtype == torch.float32:
        pytest.skip("Newton's method runs only in float64.")
    result = run(engine, name, dtype=dtype, max_iter=5000)
    assert result.converged
    worked = [leg for leg in result.route if leg.n_iter]
    assert [leg.stops for leg in worked] == [{"converged": 1}]
    assert worked[0].n_iter == result.n_iter


@each_engine
@pytest.mark.parametrize("max_iter", [0, 1, 3])
def test_stopped_early_it_is_certified_and_says_why(engine, max_iter):
    with pytest.warns(tg.ConvergenceWarning, match="The route was: .* out of iterations"):
        result = run(engine, "weak", max_iter=max_iter, tol=1e-22)
    assert result.n_iter == max_iter
    assert result.gap.isfinite()


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(ENGINES, 2)))
def test_it_goes_on_from_any_other(first, second):
    if "sparse" in (first, second):
        pytest.skip("The sparse engine is the first of any route that has it.")
    assert run(second, "weak", init=run(first, "weak", tol=1e-10)).n_iter == 0


@each_engine
def test_it_goes_on_from_its_own_early_stop(engine):
    if engine == "newton":
        pytest.skip("An interior-point method must leave the faces that a start is on.")
    # A callback makes the sweeps stop as soon as they can, and not at the end of a burst.
    options = {"tol": 1e-12, "callback": (lambda _: None) if "panels" in engine else None}
    cold = run(engine, "weak", **options)
    with pytest.warns(tg.ConvergenceWarning):
        early = run(engine, "weak", max_iter=int(cold.n_iter) // 2, **options)
    assert run(engine, "weak", init=early, **options).n_iter < cold.n_iter


@each_engine
def test_each_member_of_a_batch_is_certified(engine):
    S = np.stack([np.eye(12), *(factor_model(12, 40, seed, 0.4) for seed in range(2))])
    result = solve(engine, S, 0.1)
    assert result.converged.all()
    for member, own in zip(result, S, strict=True):
        assert_certified(member, own, penalty_matrix(own, 0.1), optimum(own, 0 * own + 0.1))


@pytest.mark.parametrize("engine", ON_A_GRAPH)
def test_it_refits_a_graph(engine):
    S, support = PROBLEMS["weak"][0], known_optimum("weak") != 0
    with only(ON_A_GRAPH[engine][0]):
        result = tg.refit(S, support)
    penalty = np.where(support, 0, np.inf)
    assert_certified(result, S, penalty, optimum(S, penalty))
    assert result.converged


def fails_when_idle(test, idle):
    test()
    with idle(), warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        with pytest.raises(AssertionError):
            test()


@each_engine
def test_the_contract_fails_if_the_step_does_nothing(engine):
    test = functools.partial(test_it_reaches_the_default_tolerance, engine, "weak", torch.float64)
    fails_when_idle(test, ENGINES[engine][1])


@pytest.mark.parametrize("engine", ON_A_GRAPH)
def test_refitting_fails_if_the_step_does_nothing(engine):
    fails_when_idle(functools.partial(test_it_refits_a_graph, engine), ON_A_GRAPH[engine][1])
