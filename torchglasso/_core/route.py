"""The record of which engines a solve has been through, and what became of it in each."""

import collections
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import to_host
from .._kernels.common.exchange import Report, Status

_REASONS = {status: status.name.lower().replace("_", " ") for status in Status}
_REASONS[Status.RUNNING] = "stopped by the callback"


class Visit(NamedTuple):
    """One engine's run on some problems or blocks. The tables are ``Report``'s."""

    title: str
    dtype: torch.dtype
    origin: np.ndarray  # Which of the user's problems each one is, or is a block of.
    before: np.ndarray
    after: Any  # It may be on a device, unread.


@dataclass
class Log:
    """What the loop has done so far. All the parts of one solve share it."""

    visits: list[Visit] = field(default_factory=list)
    declined: dict[str, str] = field(default_factory=dict)  # The reasons, by engine.
    solvers: list[str] = field(default_factory=list)
    is_stopped: bool = False  # By the callback.


class Leg(NamedTuple):
    """One engine's share of a solve."""

    engine: str
    dtype: str  # Of the problems, as the engine got them.
    n_problems: int
    n_iter: int  # The most that it gave any problem.
    stops: dict[str, int]  # How many problems stopped for each reason.

    def __str__(self) -> str:
        stops = ", ".join(f"{count} {reason}" for reason, count in self.stops.items())
        work = f"{self.n_problems} problem(s), {self.n_iter} iteration(s)"
        return f"{self.engine} [{self.dtype}]: {work}, {stops}"


class Route(Sequence[Leg]):
    """The engines that ran, in order. Reading it may wait for the device."""

    def __init__(self, log: Log | None = None, legs: Sequence[tuple[Any, ...]] = ()) -> None:
        self._log, self._stored_legs = log or Log(), legs

    @property
    def declined(self) -> dict[str, str]:
        """The engines that were offered a problem and did not take it, each with its reason."""
        return self._log.declined

    @functools.cached_property
    def _legs(self) -> list[Leg]:
        by_engine = collections.defaultdict(list)
        for visit in self._log.visits:
            by_engine[visit.title, visit.dtype].append(visit)
        return [*map(Leg._make, self._stored_legs), *map(_leg, by_engine.values())]

    def __len__(self) -> int:
        return len(self._legs)

    def __getitem__(self, index: Any) -> Any:
        return self._legs[index]

    def __repr__(self) -> str:
        return "\n".join(map(str, self)) or "No engine ran."


NO_ROUTE = Route()


def _leg(visits: list[Visit]) -> Leg:
    """A problem that was solved in blocks has the worst of their statuses."""
    worst: dict[int, int] = {}
    most = 0
    title, dtype, *_ = visits[0]
    for _, _, origin, before, after in visits:
        table = to_host(after)[0] if isinstance(after, Tensor) else after
        report = Report(*table[: len(Report._fields)])
        most = max(most, int((report.n_iter - Report(*before).n_iter).max(initial=0)))
        for member, status in zip(origin.tolist(), report.status.tolist(), strict=True):
            worst[member] = max(worst.get(member, 0), int(status))
    stops = collections.Counter(_REASONS[Status(x)] for x in sorted(worst.values()))
    return Leg(title, str(dtype).removeprefix("torch."), len(worst), most, dict(stops))


def joined_routes(parts: Iterable[tuple[Route, np.ndarray | None]]) -> Route:
    """Join the routes of several solves.

    Each comes with the members of a batch that it solved, or None for parts of one problem.
    """
    log = Log()
    for route, members in parts:
        for visit in route._log.visits:
            origin = 0 * visit.origin if members is None else members[visit.origin]
            log.visits.append(visit._replace(origin=origin))
        log.declined |= route.declined
    return Route(log)


def joined_names(names: Iterable[str]) -> str:
    """Return ``Result.solver`` from the names, simple or joined, of the solvers that ran."""
    return "+".join(dict.fromkeys("+".join(names).split("+")))
