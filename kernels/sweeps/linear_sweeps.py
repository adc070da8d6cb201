"""Solve the backward pass's system by sweeps like GLASSO's: D[j, :] += ωE[j, :] / Θⱼⱼ.

This is the linearisation of GLASSO's update, and converges at its rate, so with eight panels it
takes the fewest instructions. The same kernel commits it.
"""

import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from ..fused.formulas import INF, epsilon, gradient_aim
from .adjoint import list_support, solve_row
from .certificate import is_stalled
from .columns import commit_kernel, in_same_panel, relaxation
from .rows import combination, combine_into
from .state import (
    CHUNK,
    NORM,
    OWN,
    PROPOSAL,
    RATE,
    RUNNING,
    SQUARE,
    STEP,
    SWEEPS,
    State,
    chunk,
    is_running,
    locate,
    row_in,
    scratch,
    share,
    summarise,
    total_of,
    zeros,
)


class LinearSweeps:
    BURST = 6  # The steps that usually suffice.

    def __init__(self, state: State, iterate: Tensor, rtol: float, patience: int) -> None:
        self._state, self._iterate, self._limits = state, iterate, (rtol, patience)

    def step(self) -> None:
        state = self._state
        for panel in range(state.panels):
            state.for_each_group(column_kernel, self._iterate, panel)
            state.for_each_group(commit_kernel, self._iterate, panel)
        state.for_each_problem(judge_kernel, *self._limits)

    def product(self) -> Tensor:
        """Return ΘD."""
        return self._state.precision @ self._iterate


@EntryPoint
def column_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    iterate: tl.tensor,
    panel: tl.int32,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "group", panel)
    if is_running(here):
        iterate += here.problem * p * p
        theta, u = row_in(here, here.precision, here.j), scratch(here, PROPOSAL)
        count, coupling = list_support(here), zeros(here)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            coupling += tl.abs(tl.load(theta + i, inside & in_same_panel(here, i), 0.0))
        combine_into(here, u, iterate, count)
        change, norm = solve_row(here, u, count)
        share(here, SQUARE, change)
        share(here, NORM, norm)

        own = tl.load(theta + here.j)
        oversteps = tl.load(here.numbers + SWEEPS) > 0
        step = relaxation(here, oversteps, tl.sum(coupling) / own - 1) / own
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            move = combination(here, here.dual, count, first) - tl.load(u + i, inside)
            old = tl.load(row_in(here, iterate, here.j) + i, inside)
            tl.debug_barrier()
            tl.store(u + i, old + step * move, inside)


@EntryPoint
def judge_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    rtol: tl.float64,
    patience: tl.int32,
) -> None:
    """Estimate the error as what is left of a geometric series, at the worse of the last two rates.

    Sweeps that crawl make that far too small, so it only says when to stop and measure.
    """
    here = locate(workspace, dual, precision, numbers, p, height, shift, "problem")
    if is_running(here):
        step = tl.sqrt(total_of(here, SQUARE) / total_of(here, NORM))
        own_rate = step / tl.load(here.numbers + STEP)
        rate = tl.maximum(own_rate, tl.load(here.numbers + RATE))
        error = tl.where((rate > 0) & (rate < 1), step * rate / (1 - rate), INF)
        # Where rounding has stopped the series, the error is of the size of a step.
        at_rest = (own_rate >= 1) | (step < 2 * epsilon(workspace.dtype.element_ty))
        error = tl.where(at_rest, step, error)
        aim = gradient_aim(rtol, summarise(here, OWN)[2])
        done = is_stalled(here, step * step, 1, patience) | (error <= aim)
        tl.debug_barrier()
        tl.store(here.numbers + STEP, step)
        tl.store(here.numbers + RATE, own_rate)
        tl.store(here.numbers + RUNNING, (~done).to(tl.float64))
