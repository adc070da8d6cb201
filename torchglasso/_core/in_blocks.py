"""The engines that split problems into rescaled blocks for others, and that certify those."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.host import to_device, to_host
from .._kernels.common import rules
from .._kernels.common.exchange import Status
from .._kernels.plain.reference import outer
from .blocks import Blocks
from .engine import Engine, follow
from .layout import Layout
from .posed import Posed
from .problem import Problem
from .state import State
from .warm_start import WarmStart, checked_start

# A model's way to split checked problems into groups of blocks, for an engine to solve.
Split: TypeAlias = Callable[[Any, Engine], Sequence[Blocks]]


class InBlocks(Engine):
    """Checks the problems, takes each group of their blocks along a route, and puts them together.

    ``unless`` gives its reason to decline.
    """

    def __init__(
        self, split: Split, *engines: Engine, unless: Callable[[Any], str | None] | None = None
    ) -> None:
        self.split, self.engines, self.unless = split, engines, unless
        self.name, self.copies = engines[0].name, engines[0].copies

    def declines(self, problem: Problem) -> str | None:
        return self.unless(problem) if self.unless else None

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        groups = {}
        with full_precision(problem.S):
            start = checked_start(problem.check(), state.point)
            for blocks in self.split(problem, self.engines[0]):
                cut = None if start is None else blocks.cut_start(start)
                groups[blocks] = State.new(blocks, cut, state.n_iter[blocks.layout.owner])
        start = cut = None
        # The groups advance in step, so that a callback sees whole problems.
        runs = [follow(self.engines, *group) for group in groups.items()]
        while runs:
            with full_precision(problem.S):
                runs = [run for run in runs if next(run, None) is not None]
            if runs and problem.is_watched:
                yield _assembled(problem, groups, state.n_iter)
        yield _assembled(problem, groups, state.n_iter)


def _assembled(problem: Problem, groups: dict[Blocks, State], n_iter: np.ndarray) -> State:
    """Start from single variables, with Θᵢᵢ = 1 once rescaled, and add what the blocks change."""
    count, p = len(problem), problem.size
    whole = State.new(problem, None, n_iter)
    whole.is_new = False
    whole.status[:] = np.where(problem.valid, Status.CONVERGED, Status.INVALID)
    whole.gap[:] = (rules.ROUNDING * torch.finfo(problem.dtype).eps) ** 2  # From rounding 1 / x.
    whole.objective += np.log(problem.diagonal).sum(tuple(range(1, problem.diagonal.ndim)))
    precision, duals = problem.cold_start(), []
    for blocks, state in groups.items():
        layout, m = blocks.layout, blocks.size
        np.maximum.at(whole.status, layout.owner, state.status)
        np.maximum.at(whole.n_iter, layout.owner, state.n_iter)
        whole.gap += np.bincount(layout.owner, state.gap * m / p, count)
        whole.linear += np.bincount(layout.owner, state.linear - m, count)
        whole.objective += np.bincount(layout.owner, state.objective - m, count)
        whole.rounding += np.bincount(layout.owner, state.rounding, count)
        (failed,) = state.has_failed.nonzero()
        slots = state.culprit[failed].astype(int)
        whole.culprit[layout.owner[failed]] = layout.variables[failed, slots]
        if state.point is not None:
            precision = layout.paste(blocks.unscale_precision(state.point.precision), precision)
            duals.append((layout, blocks.factor, state.point.dual))

    whole.gap[whole.has_failed] = whole.linear[whole.has_failed] = np.nan
    if problem.settings.stop == "gap":
        # One block may have missed its share of the tolerance, and others made up for it.
        whole.status[whole.gap <= problem.tol] = Status.CONVERGED
    pasted = functools.partial(_pasted, duals, problem.S.shape) if duals else None
    whole.point = WarmStart(precision, pending=pasted)
    return whole


def _pasted(duals: list[tuple[Layout, np.ndarray, Tensor]], shape: torch.Size) -> Tensor:
    like = duals[0][2]
    matrices = memory.zeros(shape, like.dtype, like.device)
    for layout, factor, dual in duals:
        units = outer(to_device(factor, like.device, like.dtype).reciprocal())
        matrices = layout.paste(units * dual, matrices)
    return matrices


def certify_start(blocks: Blocks, state: State) -> State | None:
    """Make a new state's point its first answer, unless that is worse than the cold start.

    Return that point's own certificate.
    """
    if not state.is_new:
        return None
    start, state.point, state.is_new = state.point, None, False
    if start is None:
        return None
    state.record(blocks, np.arange(len(blocks)), found := blocks.certify(start))
    return found


class Certify(Engine):
    """Bounds the gap of whatever point it is given."""

    def __init__(self, is_last: bool = False) -> None:
        self.is_last = is_last

    def run(self, blocks: Blocks, state: State) -> Iterator[State]:
        state.point = state.point or WarmStart(blocks.cold_start())
        found = certify_start(blocks, state)
        if self.is_last and found is not None and not blocks.log.is_stopped:
            kept, growth = to_host(*(blocks.growth(x.point.precision) for x in (state, found)))
            # On the edge of having a solution, rounding ends the growth of Θ before it is a proof.
            has_stalled = np.isinf(state.gap) & (state.n_iter < blocks.max_iter)
            has_run_away = has_stalled & (kept.max(1) > rules.RUNAWAY)
            # Or it has left Θ singular, which must not stand as the answer.
            is_lost = ~np.isfinite(found.objective) & (growth.max(1) > rules.RUNAWAY)
            state.status[has_run_away | is_lost] = Status.UNBOUNDED
            state.culprit[:] = growth.argmax(1)
        yield state


class Bound(InBlocks):
    """Ends a route. Far from the optimum an engine's own bound may be inf, where this finds one.

    It also checks a Θ so large that its engine may have found it definite by luck of rounding.
    """

    def __init__(self, split: Split) -> None:
        super().__init__(split, Certify(is_last=True))

    def wants(self, problem: Posed, state: State) -> np.ndarray:
        return (np.isinf(state.gap) | (state.rounding >= 1)) & state.is_open
