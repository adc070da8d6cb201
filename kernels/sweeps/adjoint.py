"""The backward pass's system (WVW)_A = G_A, for V on the support A, by sweeps like GLASSO's.

Keep D ≈ WVW: equal to G on A, and at first zero off it. The system says that VW = ΘD. Row j of
that, where V is zero off a = {i : (i, j) ∈ A}, gives V's row and a correction to D's:

    u = Θ[j, a] D[a, :]     V[j, a] = W[a, a]⁻¹ u[a]     D[j, :] += ω (V[j, a] W[a, :] − u) / Θⱼⱼ

This is the linearisation of GLASSO's update, and converges at its rate. D too lies in a box, whose
centre is G and whose radius is 0 on A and infinite elsewhere, so the same kernel commits it.
"""

import torch
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import EntryPoint
from ..fused.formulas import INF, epsilon, gradient_aim
from .certificate import is_stalled
from .columns import commit_kernel, in_same_panel, relaxation
from .descent import descend
from .rows import append, combination, combine_into, list_values, store_values
from .state import (
    CENTRE,
    CHUNK,
    DEGREE,
    MILESTONE,
    NORM,
    OMEGA,
    OWN,
    PANELS,
    PROPOSAL,
    RADIUS,
    RATE,
    RUNNING,
    SOLUTION,
    SQUARE,
    STEP,
    SWEEPS,
    State,
    chunk,
    is_running,
    locate,
    row,
    row_in,
    scratch,
    share,
    summarise,
    total_of,
    zeros,
)

_GAIN = tl.constexpr(1e-2)  # Of a column's ‖residual‖², in each sweep.


def settling(state: State, densest: float) -> tuple[Tensor, Tensor]:
    """Return each problem's δ / √p after the forward sweeps, and its largest Θᵢᵢ.

    The first is inf if its graph was too dense for them.
    """
    is_sparse = state.vector(DEGREE).mean(-1) <= densest
    error = (state.number(STEP) / state.p**0.5).where(is_sparse, torch.inf)
    return error, state.vector(OWN).amax(-1)


def support(state: State) -> Tensor:
    """Return A. An unpenalised entry is free to move, even if it happens to be zero."""
    return (state.precision != 0) | (state.matrix(RADIUS) == 0)


def begin(state: State, support: Tensor, rhs: Tensor, wanted: Tensor) -> None:
    """Take a state whose Θ and W are each other's inverse. ``rhs`` is zero off A, and becomes D."""
    state.matrix(CENTRE).copy_(rhs)
    state.matrix(RADIUS).fill_(rules.FORCED_ZERO).masked_fill_(support, 0)
    state.matrix(SOLUTION).zero_()
    state.numbers[:, : OMEGA.value].zero_()  # The forward sweeps have found a good ω.
    state.number(RUNNING).copy_(wanted)
    for slot in (STEP, MILESTONE):
        state.number(slot).fill_(torch.inf)


def sweep(state: State, iterate: Tensor, rtol: float, patience: int) -> None:
    for panel in range(rules.PANELS):
        state.for_each_group(column_kernel, iterate, panel)
        state.for_each_group(commit_kernel, iterate, panel)
    state.for_each_problem(judge_kernel, rtol, patience)


def solution(state: State) -> Tensor:
    """Return V. Each row has its own estimate, which is symmetric only in the limit."""
    own = state.matrix(SOLUTION)
    return torch.add(own, own.mT).mul_(0.5)


def error_of(state: State, solution: Tensor, iterate: Tensor) -> Tensor:
    """Return a bound on the relative error of a symmetric V, in the Hessian's norm.

    The errors of V and of D are orthogonal, so that of V is at most √tr(E²), for E = VW − ΘD.
    """
    residual = torch.bmm(solution, state.dual).baddbmm_(state.precision, iterate, alpha=-1)
    square = (residual * residual.mT).sum((-2, -1))
    return (square / (solution * state.matrix(CENTRE)).sum((-2, -1))).abs_().sqrt_()


@EntryPoint
def column_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    iterate: tl.tensor,
    panel: tl.int32,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, PANELS, panel)
    if is_running(here):
        iterate += here.problem * p * p
        theta, u = row_in(here, here.precision, here.j), scratch(here, PROPOSAL)
        count, coupling = 0, zeros(here)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            value = tl.load(theta + i, inside, 0.0)
            coupling += tl.where(in_same_panel(here, i), tl.abs(value), 0.0)
            count = append(here, count, i, value, tl.load(row(here, RADIUS) + i, inside, 1.0) == 0)
        combine_into(here, u, iterate, count)

        list_values(here, row(here, SOLUTION), count)
        descend(here, u, count, _GAIN, False)
        change, norm = store_values(here, row(here, SOLUTION), count)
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
    rtol: tl.float64,
    patience: tl.int32,
) -> None:
    """Estimate the error as what is left of a geometric series, at the worse of the last two rates.

    Sweeps that crawl make that far too small, so it only says when to stop and measure.
    """
    here = locate(workspace, dual, precision, numbers, p, p)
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
