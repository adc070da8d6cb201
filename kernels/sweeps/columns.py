"""One sweep of GLASSO. Column j solves a lasso for β, and proposes a new row of W:

    β = argmin ½βᵀWβ − S[j, :]β + ΣΛ[j, :]|β|      W[j, :] += ω(βW − W[j, :])      1/Θⱼⱼ = 1 − βWβ

Row j of Θ is then −Θⱼⱼβ. Where two columns of a panel meet, their proposals are averaged.
"""

import triton
import triton.language as tl

from ..common.launching import EntryPoint
from ..fused.formulas import INF, constant, sign_of
from .descent import descend
from .rows import append, combine_into, store_values
from .state import (
    CENTRE,
    CHUNK,
    OMEGA,
    OWN,
    PROPOSAL,
    SOLUTION,
    Place,
    State,
    at_row,
    box,
    chunk,
    into_box,
    is_running,
    locate,
    row,
    row_in,
    scratch,
    share,
    zeros,
)

_ROUNDS = tl.constexpr(2)  # Of admitting violators and descending.
_GAIN = tl.constexpr(3e-3)  # Of a column's ‖residual‖², in each descent.
_NEGLIGIBLE = tl.constexpr(1e-2)
_STABLE = tl.constexpr(1.9)


def sweep(state: State, oversteps: bool) -> None:
    """Queue a sweep. A first one does better if it is plain, with ω = 1."""
    for panel in range(state.panels):
        state.for_each_group(lasso_kernel, panel, int(oversteps))
        state.for_each_group(commit_kernel, state.dual, panel)


@EntryPoint
def lasso_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    panel: tl.int32,
    oversteps: tl.int32,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "group", panel)
    if is_running(here):
        rounds, going = 0, True
        cut = tl.full((), INF, workspace.dtype.element_ty)
        while going:
            count = _list_working_set(here, cut)
            first_size = descend(here, row(here, CENTRE), count, _GAIN, True)
            store_values(here, row(here, SOLUTION), count)
            combine_into(here, scratch(here, PROPOSAL), here.dual, count)
            going = rounds < _ROUNDS
            if going:
                worst, cut = _survey_violators(here, count)
                # A violation that is small beside what the descent has just mended can wait.
                going = (first_size == INF) | (worst * worst > first_size * _NEGLIGIBLE)
            rounds += 1
        _propose(here, oversteps != 0)


@triton.jit
def _violations(here: Place, first: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return a chunk's columns, β there, and how far βW is outside the box where β is zero."""
    i, inside = chunk(here, first)
    inside &= i != here.j
    beta = tl.load(row(here, SOLUTION) + i, inside, 0.0)
    centre, radius = box(here, i, inside)
    excess = tl.abs(tl.load(scratch(here, PROPOSAL) + i, inside, 0.0) - centre) - radius
    return i, beta, tl.where(beta == 0, excess, 0.0)


@triton.jit
def _survey_violators(here: Place, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the worst violation, and the level above which to admit violators.

    On correlated data hundreds violate at first, and the worst few explain the others away. The
    mean of each thread's own worst lets about twenty through, and needs no sorting. A column that
    has many neighbours already admits more.
    """
    worst = zeros(here)
    for first in range(0, here.p, CHUNK):
        worst = tl.maximum(worst, _violations(here, first)[2])
    worst = tl.max(tl.reshape(worst, (CHUNK // 32, 32)), 0)
    return tl.max(worst), tl.sum(worst) / (33 + count * count // 256)


@triton.jit
def _list_working_set(here: Place, cut: tl.tensor) -> tl.tensor:
    """List the support of β, and the violators above the cut."""
    count = 0
    tl.debug_barrier()
    for first in range(0, here.p, CHUNK):
        i, beta, excess = _violations(here, first)
        count = append(here, count, i, beta, (beta != 0) | (excess > cut))
    return count


@triton.jit
def _propose(here: Place, oversteps: tl.tensor) -> None:
    """Turn βW into the new row of W, and store Θⱼⱼ."""
    proposal, explained, coupling = scratch(here, PROPOSAL), zeros(here), zeros(here)
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        beta = tl.load(row(here, SOLUTION) + i, inside, 0.0)
        explained += beta * tl.load(proposal + i, inside, 0.0)
        coupling += tl.where(in_same_panel(here, i), tl.abs(beta), 0.0)
    unexplained = 1 - tl.sum(explained)
    if unexplained > 0:
        share(here, OWN, 1 / unexplained)
    factor = relaxation(here, oversteps, tl.sum(coupling))

    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        sign = sign_of(tl.load(row(here, SOLUTION) + i, inside, 0.0))
        centre, radius = box(here, i, inside)
        # On the support βW is on the box's face, but for the descent's error. The gap would see
        # that error to first order.
        target = tl.where(sign != 0, centre - sign * radius, tl.load(proposal + i, inside))
        old = tl.load(row_in(here, here.dual, here.j) + i, inside)
        tl.debug_barrier()
        tl.store(proposal + i, old + factor * (target - old), inside)


@triton.jit
def in_same_panel(here: Place, i: tl.tensor) -> tl.tensor:
    return ((i - here.j) & ((1 << here.shift) - 1)) == 0


@triton.jit
def relaxation(here: Place, oversteps: tl.tensor, coupling: tl.tensor) -> tl.tensor:
    """Return ω, from Σ|Θⱼᵢ|/Θⱼⱼ over the other columns that move at the same time.

    Together they cannot overshoot while ω(1 + coupling) < 2, by Gershgorin's theorem.
    """
    omega = tl.load(here.numbers + OMEGA, oversteps, 1.0).to(coupling.dtype)
    return tl.minimum(omega, constant(_STABLE, coupling) / (1 + coupling))


@EntryPoint
def commit_kernel(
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
    """Clip a panel's proposals to the box, and write them as rows and columns of the iterate."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "group", panel)
    if is_running(here):
        iterate += here.problem * p * p
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            shared = in_same_panel(here, i)
            mine = inside & ~(shared & (i <= here.j))
            value = tl.load(scratch(here, PROPOSAL) + i, mine)
            theirs = tl.load(scratch(at_row(here, i), PROPOSAL) + here.j, mine & shared)
            value = tl.where(shared, (value + theirs) / 2, value)
            value = into_box(value, *box(here, i, mine))
            tl.store(row_in(here, iterate, here.j) + i, value, mine)
            tl.store(row_in(here, iterate, i) + here.j, value, mine)
