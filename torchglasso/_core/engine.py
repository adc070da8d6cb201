"""What an engine is, and the one loop that takes any model's problems along a route of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._foundations.host import some
from .._kernels.common.exchange import Status
from .posed import Posed
from .route import Visit
from .state import State


class Engine(ABC):
    """One way to run one algorithm."""

    name = ""  # The algorithm's, for ``Result.solver``.
    title = ""  # Its own, for ``Result.route``. One that only prepares for others has none.
    copies = 12  # The matrices of a problem's size that it holds at its peak.
    engines: "Engines" = ()

    def wants(self, problem: Posed, state: State) -> np.ndarray:
        """Return a mask of the problems that are to be offered to it, once another has run."""
        may_go_on = problem.settings.fallback and not problem.log.is_stopped
        return state.is_open & (state.n_iter < problem.max_iter) & may_go_on

    def declines(self, problem: Any) -> str | None:
        """Return the reason why it cannot take these problems, or None."""
        return None

    def route_for(self, problem: Any) -> "Engines":
        """Return the engines that it hands these problems to."""
        return self.engines

    @abstractmethod
    def run(self, problem: Any, state: State) -> Iterator[State]:
        """Go on from any engine's state, until each problem converges, stalls or is out of budget.

        Yield a certified state at the end, and after every iteration if a callback is watching.
        That may be the state that it was given, changed in place.
        """


Engines: TypeAlias = Sequence[Engine]


def follow(route: Engines, problem: Posed, state: State) -> Iterator[State]:
    """Offer what is unfinished to each engine in turn. Yield the state whenever that changes it."""
    for engine in route:
        part, start, index = problem, state, np.arange(len(problem))
        if not state.is_new:
            if not some(mask := engine.wants(problem, state)):
                continue
            part, start, index = problem.take(mask), state.take(mask), index[mask]
        if _declines(engine, part):
            continue
        before = start.table.copy()
        for found in engine.run(part, start):
            state.record(problem, index, found)
            yield state
            if engine.title and problem.log.is_stopped:
                break
        if _ends_visit(engine, part, state, index, before):
            return


def _ends_visit(
    engine: Engine, part: Posed, state: State, index: np.ndarray, before: np.ndarray
) -> bool:
    """Log an engine's run on the problems at an index, and say whether the route ends with it."""
    log, is_final = part.log, state.is_final
    if not (is_final or log.is_stopped):
        # An engine need not say that it has merely stalled, or spent its iterations.
        reason = np.where(state.n_iter >= part.max_iter, Status.OUT_OF_ITERATIONS, Status.STALLED)
        state.status = np.where(state.status == Status.RUNNING, reason, state.status)
    if engine.title:
        # A kernel's table is not touched until someone reads the route.
        after = state.table.take(index, 1) if type(state.table) is np.ndarray else state.table
        log.visits.append(Visit(engine.title, part.dtype, part.origin, before, after))
        log.solvers.append(engine.name)
    return is_final


def _declines(engine: Engine, problem: Posed) -> bool:
    if reason := engine.declines(problem):
        problem.log.declined[engine.title or f"{engine.name} in blocks"] = reason
    return bool(reason)


def leaves(route: Engines, problem: Any) -> Iterator[Engine]:
    """Yield the engines of a route that would run an algorithm on some problems, if need be."""
    for engine in route:
        if not engine.declines(problem):
            yield from [engine] if engine.title else leaves(engine.route_for(problem), problem)


class Either(Engine):
    """Follows one route, or if the first engine of that declines, another."""

    def __init__(self, preferred: Engines, otherwise: Engines) -> None:
        self.preferred, self.engines = preferred, otherwise
        self.name, self.copies = otherwise[0].name, otherwise[0].copies

    def route_for(self, problem: Posed) -> Engines:
        return self.engines if _declines(self.preferred[0], problem) else self.preferred

    def run(self, problem: Posed, state: State) -> Iterator[State]:
        return follow(self.route_for(problem), problem, state)
