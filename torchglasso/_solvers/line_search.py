"""Backtracking, with a step length of its own for each member of the batch."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._foundations.host import put, to_host
from .base import Solver

SolverT = TypeVar("SolverT", bound=Solver)


class Trial(NamedTuple):
    """A candidate for the next iterate."""

    point: Tensor
    factor: Tensor  # Of the matrix that must stay positive definite.
    logdet: Tensor
    value: Tensor  # Of the function being minimised.
    step: Tensor
    accepted: Tensor


def backtrack(
    solver: SolverT, attempt: Callable[[SolverT, int | None], Trial], max_attempts: int
) -> Trial:
    """Call ``attempt(members, k)`` for k = 0, 1, … on the members that have yet to accept.

    Each attempt waits for the device once. Those that never accept get ``attempt(members, None)``,
    which must be a step of length zero, so that every factor returned can be inverted.
    """
    result = attempt(solver, 0)
    pending = np.flatnonzero(to_host(result.accepted)[0] == 0)
    size = len(result.accepted)
    rejected = np.isin(np.arange(size), pending)
    for k in [*range(1, max_attempts), None]:
        if len(pending) == 0:
            break
        solver = solver.take(rejected)
        if len(pending) == size:
            del result  # Free its matrices before the next are made.
            result = trial = attempt(solver, k)
        else:
            trial = attempt(solver, k)
            result = Trial(
                *(put(old, pending, new) for old, new in zip(result, trial, strict=True))
            )
        rejected = to_host(trial.accepted)[0] == 0
        pending = pending[rejected]
        del trial
    return result
