"""Put the blocks' answers back together, in the user's units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._answers import Answers
from ._host import to_device
from ._kernels.reference import outer, wide_dtype
from ._linalg import diagonal
from ._problem import Problem
from ._result import DualBlocks, Result
from ._settings import Progress


class Totals(NamedTuple):
    """Each member's numbers, over all its blocks and single variables. Shape ``(B,)``."""

    linear: np.ndarray
    objective: np.ndarray
    gap: np.ndarray  # Per variable.
    converged: np.ndarray
    n_iter: np.ndarray


def add_up(problem: Problem, groups: list[Answers]) -> Totals:
    """Start from p single variables, with Θᵢᵢ = 1 once rescaled, and add what blocks change."""
    count, p = problem.diagonal.shape
    linear = np.full(count, float(p))
    objective = linear + np.log(problem.diagonal).sum(axis=1)
    gap = np.full(count, p * (4 * torch.finfo(problem.S.dtype).eps) ** 2)  # From rounding 1 / x.
    converged = problem.valid.copy()
    n_iter = np.zeros(count, dtype=np.int64)
    for answers in groups:
        member, m = answers.blocks.layout.member, answers.blocks.S.shape[-1]
        np.add.at(linear, member, answers.linear - m)
        np.add.at(objective, member, answers.objective - m)
        np.add.at(gap, member, answers.gap)
        np.logical_and.at(converged, member, answers.converged)
        np.maximum.at(n_iter, member, answers.n_iter)
    gap /= p
    if groups and groups[0].stop == "gap":
        converged |= problem.valid & (gap <= groups[0].tol)
    for values in (linear, objective, gap):
        values[~problem.valid] = np.nan
    return Totals(linear, objective, gap, converged, n_iter)


def snapshot(problem: Problem, groups: list[Answers], iteration: int) -> Progress:
    """Describe the answers as they stand, for the callback."""
    totals, dtype = add_up(problem, groups), problem.S.dtype
    return Progress(
        iteration,
        _per_member(problem, totals.objective, dtype),
        _per_member(problem, totals.gap, dtype),
    )


def assemble(problem: Problem, groups: list[Answers], totals: Totals, solver: str) -> Result:
    """Build the ``Result``."""
    S = problem.S
    precision = S.new_zeros(S.shape)
    diagonal(precision).copy_(to_device(1 / problem.diagonal, S.device, S.dtype))
    duals = []
    for answers in groups:
        blocks = answers.blocks
        precision = blocks.layout.paste(outer(blocks.scale).mul_(answers.precision), precision)
        if answers.dual is not None:
            duals.append(DualBlocks(blocks.layout, blocks.scale, answers.dual))
    if not problem.valid.all():
        precision.masked_fill_(to_device(~problem.valid, S.device).view(-1, 1, 1), torch.nan)
    return Result(
        precision=precision.view(*problem.labels.batch_shape, *S.shape[1:]),
        gap=_per_member(problem, totals.gap, S.dtype),
        converged=_per_member(problem, totals.converged),
        n_iter=_per_member(problem, totals.n_iter),
        solver=solver,
        names=problem.labels.names,
        _linear=_per_member(problem, totals.linear, wide_dtype(S)),
        _duals=tuple(duals),
    )


def _per_member(problem: Problem, values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
    return to_device(values.reshape(problem.labels.batch_shape), problem.S.device, dtype)
