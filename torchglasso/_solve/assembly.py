"""Put the blocks' answers back together, in the user's units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._engines.answers import Answers
from .._foundations.host import every, to_device
from .._kernels.reference import wide_dtype
from .._problem.problem import Problem
from .._problem.result import Result
from .._problem.settings import Progress


class Totals(NamedTuple):
    """Each member's numbers, over all its blocks and single variables. Shape ``(B,)``."""

    linear: np.ndarray
    gap: np.ndarray  # Per variable.
    converged: np.ndarray
    n_iter: np.ndarray


def add_up(problem: Problem, groups: list[Answers]) -> Totals:
    """Start from p single variables, with Θᵢᵢ = 1 once rescaled, and add what blocks change."""
    count, p = len(problem.valid), problem.S.shape[-1]
    blank = np.zeros(count) if every(problem.valid) else np.where(problem.valid, 0, np.nan)
    linear = blank + p
    gap = blank + (4 * torch.finfo(problem.S.dtype).eps) ** 2  # From rounding 1 / x.
    converged = problem.valid.copy()
    n_iter = np.zeros(count, dtype=np.int64)
    for answers in groups:
        member = answers.blocks.layout.member
        linear += np.bincount(member, answers.linear - answers.blocks.size, count)
        gap += np.bincount(member, answers.gap / p, count)
        converged[member[~answers.converged]] = False
        np.maximum.at(n_iter, member, answers.n_iter)
    # One block may have missed its share of the tolerance, and others made up for it.
    if groups and groups[0].stop == "gap":
        converged |= gap <= groups[0].tol
    return Totals(linear, gap, converged, n_iter)


def snapshot(problem: Problem, groups: list[Answers], iteration: int) -> Progress:
    """Describe the answers as they stand, for the callback."""
    change = np.where(problem.valid, 0, np.nan)
    for answers in groups:
        np.add.at(change, answers.blocks.layout.member, answers.objective - answers.blocks.size)
    objective = problem.objective(change)
    gap, dtype = add_up(problem, groups).gap, problem.S.dtype
    return Progress(
        iteration, _per_member(problem, objective, dtype), _per_member(problem, gap, dtype)
    )


def assemble(problem: Problem, groups: list[Answers], totals: Totals, solver: str) -> Result:
    """Build the ``Result``."""
    S, precision = problem.S, problem.cold_start()
    for answers in groups:
        precision = answers.write(precision)
    if not every(problem.valid):
        precision.movedim(0, -1).masked_fill_(to_device(~problem.valid, S.device), torch.nan)
    if S.device != problem.home:
        precision = precision.to(problem.home)
    return Result(
        precision=precision.view(problem.labels.batch_shape + precision.shape[1:]),
        gap=_per_member(problem, totals.gap, S.dtype),
        converged=_per_member(problem, totals.converged),
        n_iter=_per_member(problem, totals.n_iter),
        solver=solver,
        names=problem.labels.names,
        _linear=_per_member(problem, totals.linear, wide_dtype(problem.home)),
        _duals=tuple(dual for answers in groups for dual in answers.duals()),
    )


def _per_member(problem: Problem, values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
    return to_device(values.reshape(problem.labels.batch_shape), problem.home, dtype)
