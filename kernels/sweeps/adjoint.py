"""The backward pass's system (WVW)_A = G_A, for V on the support A: posing it, and its answer.

Keep D ≈ WVW: equal to G on A, and at first zero off it. The system says that VW = ΘD. Row j of
that, where V is zero off a = {i : (i, j) ∈ A}, gives V's row and a residual:

    u = Θ[j, a] D[a, :]      V[j, a] = W[a, a]⁻¹ u[a]      E[j, :] = V[j, a] W[a, :] − u

``linear_sweeps`` and ``conjugate`` are two ways to correct D by E. The errors of V and of D are
orthogonal, so that of V, in the Hessian's norm, is at most √tr(E²).
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import EntryPoint
from ..fused.formulas import INF, constant, gradient_aim, sign_of
from .descent import descend
from .rows import append, list_values, store_values
from .state import (
    CENTRE,
    CHUNK,
    DEGREE,
    GAP,
    MARGIN,
    MILESTONE,
    OWN,
    PLATEAU,
    RADIUS,
    RATE,
    REACH,
    RUNNING,
    SCALE,
    SOLUTION,
    STEP,
    SWEEPS,
    VALID,
    Place,
    State,
    chunk,
    column_of,
    locate,
    matrix,
    row,
    row_in,
    row_of,
    share,
    summarise,
    total_of,
    vector,
    zeros,
)

# The forward sweeps have no more use for these slots.
_SIZE, _ERROR, _ENERGY = REACH, DEGREE, MARGIN
_WANTED = VALID
_ACCEPTED = tl.constexpr(rules.ACCEPTED)
_FORCED_ZERO = tl.constexpr(rules.FORCED_ZERO)
_GAIN = tl.constexpr(1e-2)  # Of a column's ‖residual‖², each time that it is solved.


class Demands(NamedTuple):
    """What a problem must meet to be differentiated here."""

    gap: float  # The most that the forward pass may have left.
    densest: float  # The largest mean degree.
    rtol: float  # For ``gradient_aim``.
    settled: bool  # Whether the sweeps that were resumed must have met that aim.


def take_precision(state: State, given: Tensor, unless_within: float) -> None:
    """Make Θ the given one, unless resumed sweeps have brought δ / √p within a bound."""
    state.for_each_row(precision_kernel, given.contiguous(), float(unless_within))


def begin(state: State, upstream: Tensor, gap: Tensor, demands: Demands) -> Tensor:
    """Return the first D, for a state whose Θ and W are each other's inverse.

    D lies in a box too, whose centre is G and whose radius is 0 on A and infinite elsewhere.
    """
    iterate = torch.empty_like(state.dual)
    numbers = *map(float, demands[:-1]), int(demands.settled)
    state.for_each_row(pose_kernel, upstream.contiguous(), gap.contiguous(), *numbers)
    state.for_each_row(begin_kernel, iterate)
    return iterate


def finish(state: State, product: Tensor | None, rtol: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return V, the signs, and a table. A problem that was not wanted gets zeros.

    Given the product ΘD, the table's first row is each error over what is accepted: 0 for an
    invalid problem, and inf for any other that was not wanted. The second says which are running.
    """
    solution, sign = torch.empty_like(state.dual), torch.empty_like(state.dual)
    if product is not None:
        rows = state.matrix(SOLUTION)
        torch.add(rows, rows.mT, out=solution)
        torch.baddbmm(product, solution, state.dual, beta=-1, alpha=0.5, out=sign)
        state.for_each_row(error_kernel, sign)
    table = state.numbers.new_empty((state.count, 2))
    state.for_each_row(write_kernel, solution, sign, table, float(rtol))
    return solution, sign, table.T


@triton.jit
def list_support(here: Place) -> tl.tensor:
    """Make a the working set, with Θ[j, a] for its values, and return its size."""
    count = 0
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        value = tl.load(row_in(here, here.precision, here.j) + i, inside, 0.0)
        count = append(here, count, i, value, tl.load(row(here, RADIUS) + i, inside, 1.0) == 0)
    return count


@triton.jit
def solve_row(here: Place, u: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Improve V's row, which becomes the working set's values. Return ‖change‖² and ‖V[j]‖²."""
    list_values(here, row(here, SOLUTION), count)
    descend(here, u, count, _GAIN, False)
    return store_values(here, row(here, SOLUTION), count)


@EntryPoint
def precision_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    given: tl.tensor,
    bound: tl.float64,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    if ~(tl.load(here.numbers + STEP, bound > 0, INF) <= bound * tl.sqrt(p.to(tl.float64))):
        own_scale = tl.load(vector(here, SCALE) + here.j)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            units = tl.load(vector(here, SCALE) + i, inside, 1.0) * own_scale
            value = tl.load(row_of(here, given) + i, inside, 0.0) / units
            tl.store(row_in(here, here.precision, here.j) + i, value, inside)
        share(here, OWN, tl.load(row_of(here, given) + here.j) / (own_scale * own_scale))


@EntryPoint
def pose_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    upstream: tl.tensor,
    gaps: tl.tensor,
    most_gap: tl.float64,
    densest: tl.float64,
    rtol: tl.float64,
    settled: tl.int32,
) -> None:
    """An unpenalised entry is in A, since it is free to move even if it happens to be zero."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    own_scale, size, poison = tl.load(vector(here, SCALE) + here.j), zeros(here), zeros(here)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        is_free = tl.load(row_in(here, here.precision, here.j) + i, inside, 0.0) != 0
        is_free |= tl.load(row(here, RADIUS) + i, inside, 1.0) == 0
        mean = tl.load(row_of(here, upstream) + i, inside & is_free, 0.0) / 2
        mean += tl.load(column_of(here, upstream, i), inside & is_free, 0.0) / 2
        value = mean * (tl.load(vector(here, SCALE) + i, inside, 0.0) * own_scale)
        size, poison = tl.maximum(size, tl.abs(value)), poison + value * 0
        tl.debug_barrier()
        tl.store(row(here, CENTRE) + i, value, inside)
        tl.store(row(here, RADIUS) + i, tl.where(is_free, 0, constant(_FORCED_ZERO, value)), inside)
    share(here, _SIZE, tl.max(size) + tl.sum(poison))
    if here.j == 0:
        gap = tl.load(gaps + here.problem).to(tl.float64)
        is_wanted = gap <= most_gap
        if settled != 0:
            accepted = _ACCEPTED * gradient_aim(rtol, summarise(here, OWN)[2])
            is_wanted &= tl.load(here.numbers + STEP) <= accepted * tl.sqrt(p.to(tl.float64))
            is_wanted &= total_of(here, DEGREE) <= densest * p
        tl.store(here.numbers + _WANTED, is_wanted.to(tl.float64))
        tl.store(here.numbers + GAP, gap)


@triton.jit
def _size_of(here: Place) -> tl.tensor:
    """Return G's largest entry, or NaN unless all are finite."""
    total, _, largest = summarise(here, _SIZE)
    return (largest + total * 0).to(here.workspace.dtype.element_ty)


@EntryPoint
def begin_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    iterate: tl.tensor,
) -> None:
    """Bring G's largest entry to 1, and start from V = 0. The forward sweeps' ω is kept."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    size = _size_of(here)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        value = tl.load(row(here, CENTRE) + i, inside, 0.0) / size
        tl.debug_barrier()
        tl.store(row(here, CENTRE) + i, value, inside)
        tl.store(row_of(here, iterate) + i, value, inside)
        tl.store(row(here, SOLUTION) + i, zeros(here), inside)
    if here.j == 0:
        is_running = (tl.load(here.numbers + _WANTED) != 0) & (size > 0)
        tl.store(here.numbers + RUNNING, is_running.to(tl.float64))
        tl.store(here.numbers + SWEEPS, 0.0)
        tl.store(here.numbers + PLATEAU, 0.0)
        tl.store(here.numbers + RATE, 0.0)
        tl.store(here.numbers + STEP, INF)
        tl.store(here.numbers + MILESTONE, INF)


@EntryPoint
def error_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    residual: tl.tensor,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    share_error(here, residual, _ERROR, _ENERGY)


@triton.jit
def share_error(
    here: Place, residual: tl.tensor, ERROR: tl.constexpr, ENERGY: tl.constexpr
) -> None:
    """Store a row's part of tr(E²), and of ⟨V, G⟩, which tends to V's own squared norm."""
    square, energy = zeros(here), zeros(here)
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        entry = tl.load(row_of(here, residual) + i, inside, 0.0)
        square += entry * tl.load(column_of(here, residual, i), inside, 0.0)
        own = tl.load(row(here, SOLUTION) + i, inside, 0.0)
        energy += own * tl.load(row(here, CENTRE) + i, inside, 0.0)
    share(here, ERROR, tl.sum(square))
    share(here, ENERGY, tl.sum(energy))


@EntryPoint
def write_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    solution: tl.tensor,
    sign: tl.tensor,
    table: tl.tensor,
    rtol: tl.float64,
) -> None:
    """Each row has its own estimate of V, which is symmetric only in the limit.

    A NaN in G makes its size NaN, and so reaches the gradient as it would for any operation.
    """
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    is_wanted, size = tl.load(here.numbers + _WANTED) != 0, _size_of(here)
    own_scale = tl.load(vector(here, SCALE) + here.j)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        kept = tl.load(row(here, RADIUS) + i, i < tl.where(is_wanted, p, 0), 1.0) == 0
        mean = tl.load(row(here, SOLUTION) + i, kept, 0.0)
        mean += tl.load(row_in(here, matrix(here, SOLUTION), i) + here.j, kept, 0.0)
        value = mean / 2 * size * (tl.load(vector(here, SCALE) + i, inside, 0.0) * own_scale)
        tl.store(row_of(here, solution) + i, tl.where(kept, value, 0.0), inside)
        theta = tl.load(row_in(here, here.precision, here.j) + i, kept, 0.0)
        tl.store(row_of(here, sign) + i, sign_of(theta), inside)
    if here.j == 0:
        error = tl.sqrt(tl.abs(total_of(here, _ERROR) / total_of(here, _ENERGY)))
        excess = error / (_ACCEPTED * gradient_aim(rtol, summarise(here, OWN)[2]))
        excess = tl.where(is_wanted, tl.where(size > 0, excess, 0.0), INF)
        gap = tl.load(here.numbers + GAP)
        tl.store(table + 2 * here.problem, tl.where(gap == gap, excess, 0.0))
        tl.store(table + 2 * here.problem + 1, tl.load(here.numbers + RUNNING))
