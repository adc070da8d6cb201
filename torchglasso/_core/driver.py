"""Take any model's problems along a route, and give the user a result, a warning or an error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import CPU, some, to_device
from .._foundations.progress import progress_bar
from .._kernels.common.exchange import Status
from .._kernels.plain.reference import wide_dtype
from .engine import Engines, follow
from .problem import Problem
from .result import Result
from .route import Route, joined_names
from .settings import Progress
from .shortfall import growth_of, no_solution, shortfall
from .state import State
from .warm_start import WarmStart, checked_start, read_start

_NEAR_INVERSE = 1e-4  # The largest tolerance at which a dual point is near enough to Θ⁻¹.


def solve(
    problem: Problem, route: Engines, finish: Callable[[Result], Any] = lambda result: result
) -> tuple[Any, str | None]:
    """Return the result, and the text of the warning that it calls for.

    ``finish`` makes a model's own kind of result from the plain one.
    """
    settings = problem.settings
    state = State.new(problem, read_start(problem))
    calls = iterations = 0
    with progress_bar(route[0].name, None, "", settings.progress) as bar:
        for _ in follow(route, problem, state):
            if settings.on_error == "raise" and not state.is_final:
                _refuse_failures(problem, state)
            if settings.progress:
                bar.update(0, f"gap ≈ {np.nanmax(state.gap, initial=0):.1e}")
            if settings.callback is not None and state.n_iter.sum() > iterations:
                calls, iterations = calls + 1, state.n_iter.sum()
                result = finish(_result(problem, state, route))
                with full_precision(problem.S):
                    stops = settings.callback(Progress(calls, result.objective, result.gap))
                problem.log.is_stopped |= bool(stops)

    result = finish(_result(problem, state, route))
    if state.is_final:
        return result, None
    numbers = state.gap, state.status == Status.CONVERGED, state.n_iter, problem.max_iter
    growth = growth_of(result.precision, problem.S)
    return result, shortfall(problem.labels, settings, result, *numbers, growth)


def _refuse_failures(problem: Problem, state: State) -> None:
    """An engine says only that an input is invalid. The host's checks find why."""
    if some(invalid := state.status == Status.INVALID):
        checked_start(problem.check(), read_start(problem))
        problem.reject(
            invalid,
            lambda k: ValueError(
                f"The input{problem.labels.in_member(k)} is on the very edge of being valid: make "
                "S exactly symmetric, and init, if there is one, clearly positive definite."
            ),
        )
    if some(unbounded := state.status == Status.UNBOUNDED):
        problem.reject(unbounded, lambda k: no_solution(problem, k, int(state.culprit[k])))


def _result(problem: Problem, state: State, route: Engines) -> Result:
    shape, asked = problem.labels.batch_shape, problem.settings.solver
    precision = state.point.precision
    if not state.is_final and some(state.has_failed):
        failed = to_device(state.has_failed, precision.device)
        precision.movedim(0, -1).masked_fill_(failed, torch.nan)
    if len(shape) != 1:
        precision = precision.view(*shape, *precision.shape[1:])
    names = problem.log.solvers if asked == "auto" else [asked, *problem.log.solvers]
    solver = joined_names(names) or route[0].name
    start = state.point.handed_on(precision, stalled_method=None if solver == asked else asked)
    if problem.settings.in_layer and len(problem.log.visits) == 1 and start.dual is not None:
        _tell_layer(problem, state, start)
    if problem.in_cpp and problem.home != CPU:
        precision = precision.to(problem.home)
    gap, converged, n_iter, linear = _numbers(problem, state)
    labels, route_taken = problem.labels.names, Route(problem.log)
    return Result(precision, gap, converged, n_iter, solver, labels, linear, start, route_taken)


def _tell_layer(problem: Problem, state: State, start: WarmStart) -> None:
    """Hand on what one engine's certificate has found, so that a density need not factorise."""
    if state.on_device is not None:
        _, _, linear, objective, *_ = state.on_device
        start.logdets = linear - objective
    elif state.is_final:
        start.logdets = torch.from_numpy(state.linear - state.objective)
    has_converged = type(state.table) is np.ndarray and state.is_final
    start.is_near_inverse = (
        has_converged and problem.tol <= _NEAR_INVERSE and not start.may_lack_duals
    )


def _numbers(problem: Problem, state: State) -> list[Tensor]:
    """Return the gaps, convergence, iterations and linear terms, in the batch's shape."""
    shape, home = problem.labels.batch_shape, problem.home
    if state.on_device is not None:
        status, gap, linear, _, n_iter, *_ = state.on_device.view(-1, *shape)
        return [gap.to(problem.dtype, copy=True), status == 0, n_iter.long(), linear.clone()]
    status, gap, linear, _, n_iter, *_ = state.table.reshape(len(state.table), *shape)
    numbers = [
        torch.from_numpy(np.array(gap, f"f{problem.dtype.itemsize}")),
        torch.from_numpy(np.array(status == 0)),
        torch.from_numpy(np.array(n_iter, np.int64)),
        torch.from_numpy(np.array(linear)),
    ]
    if home == CPU:
        return numbers
    numbers[-1] = numbers[-1].to(wide_dtype(home))
    return [x.to(home, non_blocking=home.type == "cuda") for x in numbers]
