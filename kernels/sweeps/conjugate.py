"""Solve the backward pass's system by conjugate gradients, with a sweep as the preconditioner.

Off A, D minimises tr(ΘDΘD). A sweep of one panel proposes the move Z = E / diag Θ, made symmetric
and zero on A. Each step takes the best combination of Z and the last move, which needs only their
products Y and Q with Θ. That cannot diverge, and takes three launches where a sweep takes
seventeen, but half as many steps again. So it is for a batch that does not fill the device.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import EntryPoint
from ..fused.formulas import gradient_aim
from .adjoint import list_support, share_error, solve_row
from .rows import combination
from .state import (
    CHOICE,
    CHUNK,
    DETOUR,
    LINEAR,
    NORM,
    OWN,
    RADIUS,
    SLACK,
    SQUARE,
    START_LINEAR,
    START_OWN,
    Place,
    State,
    chunk,
    column_of,
    is_running,
    locate,
    row,
    row_of,
    share,
    summarise,
    total_of,
    vector,
    zeros,
)

# The matrices, each a whole batch: ΘD, Y, Q, E, and the two halves of Z.
_U, _Y, _Q, _E, _ROWS, _COLUMNS, MATRICES = map(tl.constexpr, range(7))
# The traces of their products, in slots for which the forward sweeps have no more use.
_YY, _YQ, _QQ, _YE, _QE = LINEAR, SLACK, START_LINEAR, START_OWN, DETOUR
_IS_SHORT = CHOICE  # Whether the last step was taken, because the error was above the aim.


class Conjugate:
    BURST = 14  # The steps that usually suffice.

    def __init__(self, state: State, iterate: Tensor, rtol: float, patience: int) -> None:
        """The host sees when it stalls, so it needs no patience."""
        self._state, self._rtol = state.with_panels(1), rtol
        self._matrices = iterate.new_empty((MATRICES.value, *iterate.shape))
        torch.bmm(state.precision, iterate, out=self.product())
        self._state.for_each_row(column_kernel, self._matrices, rtol, 0)

    def step(self) -> None:
        self._state.for_each_row(direction_kernel, self._matrices)
        self._state.for_each_row(traces_kernel, self._matrices)
        self._state.for_each_row(column_kernel, self._matrices, self._rtol, 1)

    def product(self) -> Tensor:
        """Return ΘD."""
        return self._matrices[_U.value]


@triton.jit
def _batch(here: Place, matrices: tl.tensor, slot: tl.constexpr) -> tl.tensor:
    return matrices + tl.num_programs(0).to(tl.int64) * here.p * slot


@EntryPoint
def column_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    matrices: tl.tensor,
    rtol: tl.float64,
    moves: tl.int32,
) -> None:
    """Move a row of ΘD, unless this is the first call. Then find its rows of V, E and Z."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    is_short = is_running(here)
    if is_short & (moves != 0):
        aim = gradient_aim(rtol, summarise(here, OWN)[2])
        is_short = tl.abs(total_of(here, SQUARE)) > aim * aim * tl.abs(total_of(here, NORM))
    if here.j == 0:
        tl.store(here.numbers + _IS_SHORT, is_short.to(tl.float64))
    if is_short:
        u = row_of(here, _batch(here, matrices, _U))
        _move(here, matrices, moves != 0)
        count = list_support(here)
        tl.debug_barrier()
        solve_row(here, u, count)
        own = tl.load(vector(here, OWN) + here.j)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            residual = combination(here, here.dual, count, first) - tl.load(u + i, inside, 0.0)
            tl.store(row_of(here, _batch(here, matrices, _E)) + i, residual, inside)
            half = tl.where(tl.load(row(here, RADIUS) + i, inside, 0.0) > 0, residual / own, 0.0)
            tl.store(row_of(here, _batch(here, matrices, _ROWS)) + i, half, inside)
            tl.store(column_of(here, _batch(here, matrices, _COLUMNS), i), half, inside)


@triton.jit
def _move(here: Place, matrices: tl.tensor, moves: tl.tensor) -> None:
    """Make Q the best xY + yQ, or zero at first, and add it to ΘD."""
    x, y = tl.zeros((), tl.float64), tl.zeros((), tl.float64)
    if moves:
        yy, yq, qq = total_of(here, _YY), total_of(here, _YQ), total_of(here, _QQ)
        ye, qe = total_of(here, _YE), total_of(here, _QE)
        determinant = yy * qq - yq * yq
        are_apart = determinant > yy * qq / 1024
        x = tl.where(are_apart, (qq * ye - yq * qe) / determinant, tl.where(yy > 0, ye / yy, 0.0))
        y = tl.where(are_apart, (yy * qe - yq * ye) / determinant, 0.0)
    U, Q = row_of(here, _batch(here, matrices, _U)), row_of(here, _batch(here, matrices, _Q))
    written = tl.where(moves, here.p, 0)  # Y and Q hold nothing at first.
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        new = tl.load(row_of(here, _batch(here, matrices, _Y)) + i, i < written, 0.0)
        new = x.to(new.dtype) * new + y.to(new.dtype) * tl.load(Q + i, i < written, 0.0)
        moved = tl.load(U + i, inside, 0.0) + new
        tl.debug_barrier()
        tl.store(Q + i, new, inside)
        tl.store(U + i, moved, inside)


@EntryPoint
def direction_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    matrices: tl.tensor,
) -> None:
    """Form a row of Y = ΘZ."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    if tl.load(here.numbers + _IS_SHORT) != 0:
        count, own = list_support(here), matrices + here.problem * p * p
        tl.debug_barrier()
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            value = combination(here, _batch(here, own, _ROWS), count, first)
            value += combination(here, _batch(here, own, _COLUMNS), count, first)
            tl.store(row_of(here, _batch(here, matrices, _Y)) + i, value, inside)


@EntryPoint
def traces_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    matrices: tl.tensor,
) -> None:
    """Z is zero on A and V is zero off it, so the slope is −tr(YE), which does not cancel."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    if tl.load(here.numbers + _IS_SHORT) != 0:
        Y, Q, E = _batch(here, matrices, _Y), _batch(here, matrices, _Q), _batch(here, matrices, _E)
        yy, yq, qq, ye, qe = zeros(here), zeros(here), zeros(here), zeros(here), zeros(here)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            y_across = tl.load(column_of(here, Y, i), inside, 0.0)
            q_across = tl.load(column_of(here, Q, i), inside, 0.0)
            q, e = (
                tl.load(row_of(here, Q) + i, inside, 0.0),
                tl.load(row_of(here, E) + i, inside, 0.0),
            )
            yy += y_across * tl.load(row_of(here, Y) + i, inside, 0.0)
            yq += y_across * q
            qq += q_across * q
            ye += y_across * e
            qe += q_across * e
        share(here, _YY, tl.sum(yy))
        share(here, _YQ, tl.sum(yq))
        share(here, _QQ, tl.sum(qq))
        share(here, _YE, tl.sum(ye))
        share(here, _QE, tl.sum(qe))
        share_error(here, E, SQUARE, NORM)
