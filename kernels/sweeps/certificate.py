"""Bound each problem's gap after a sweep, stop those that are done, and write the answers.

The package's ``certificate.py`` has the theory. The bound from δ² = tr((ΘW − I)²) needs only
products with Θ's sparse rows, so the device can stop a problem by itself. It holds once Θ is known
to be positive definite, which one factorisation at the end shows.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.exchange import Report, Rule
from ..common.launching import EntryPoint
from ..fused.formulas import (
    INF,
    constant,
    epsilon,
    gap_from_delta,
    gradient_aim,
    not_a_number,
    sign_of,
    status_of,
    store_field,
)
from .rows import append, combine_into
from .state import (
    CHOICE,
    CHUNK,
    DEGREE,
    GAP,
    LINEAR,
    MARGIN,
    MILESTONE,
    NORM,
    OMEGA,
    OWN,
    PLATEAU,
    RUNNING,
    SCALE,
    SLACK,
    SOLUTION,
    SQUARE,
    START_LINEAR,
    START_OWN,
    STEP,
    SWEEPS,
    VALID,
    Place,
    State,
    at_row,
    box,
    chunk,
    is_running,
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

_ROUNDING = tl.constexpr(rules.ROUNDING)
_UNBOUNDED = tl.constexpr(rules.UNBOUNDED)
_LARGEST_OMEGA = tl.constexpr(1.55)
# The precisions that a problem may end with. The first is NaN.
_INVALID, _SWEPT, _START, _DIAGONAL = map(tl.constexpr, range(4))


def judge(state: State, rule: Rule, sweeps: int) -> None:
    """Assemble Θ after so many more sweeps, and stop the problems that the rule says to."""
    residual = torch.empty_like(state.dual)
    state.for_each_group(residual_kernel, residual)
    state.for_each_row(trace_kernel, residual)
    state.for_each_problem(judge_kernel, sweeps, *rule[:-1], int(rule.settles))


def logdets(state: State, matrices: Tensor) -> Tensor:
    """Return the log-determinants of a batch like the state's: −inf where one is indefinite."""
    factor, failure = torch.linalg.cholesky_ex(matrices)
    found = state.numbers.new_empty(state.count)
    state.for_each_problem(logdet_kernel, factor.mT.contiguous(), failure, found)
    return found


def conclude(
    state: State, rule: Rule, logdet: Tensor, of_dual: Tensor | None, of_start: Tensor | None
) -> Tensor:
    """Choose each problem's best definite precision, and return the table of ``Report``.

    The tensors are log-determinants, −inf where a matrix is indefinite: of Θ, and if they are
    known, of W and of the start, which is in the user's units.
    """
    report = logdet.new_empty((len(Report._fields), state.count))
    known = [logdet if x is None else x for x in (of_dual, of_start)]
    flags = int(of_dual is not None), int(of_start is not None)
    state.for_each_problem(conclude_kernel, report, logdet, *known, *flags, rule.tol, rule.densest)
    return report


def write_answers(state: State, start: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the chosen Θ, W and W − S in the user's units. This ends the sweeps."""
    offset = torch.empty_like(state.dual)
    state.for_each_row(write_kernel, offset if start is None else start.contiguous(), offset)
    return state.precision, state.dual, offset


@EntryPoint
def residual_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    product: tl.tensor,
) -> None:
    """Form a group's rows of Θ and of ΘW."""
    group = locate(workspace, dual, precision, numbers, p, height, shift, "group")
    if is_running(group):
        for step in range(tl.minimum(p - group.j, 1 << shift)):
            here = at_row(group, group.j + step)
            count = _assemble(here)
            combine_into(
                here, row_in(here, product + here.problem * p * p, here.j), here.dual, count
            )


@triton.jit
def _assemble(here: Place) -> tl.tensor:
    """Write and list row j of Θ, which averages what columns j and i have found for Θᵢⱼ."""
    j, count = here.j, 0
    own = tl.load(vector(here, OWN) + j)
    linear, slack, margin = zeros(here), zeros(here), zeros(here) + INF
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        theirs = tl.load(row_in(here, matrix(here, SOLUTION), i) + j, inside, 0.0)
        theirs *= tl.load(vector(here, OWN) + i, inside, 0.0)
        mine = tl.load(row(here, SOLUTION) + i, inside, 0.0) * own
        value = tl.where(i == j, own, 0.0 - (mine + theirs) * 0.5)
        tl.store(row_in(here, here.precision, j) + i, value, inside)
        count = append(here, count, i, value, value != 0)

        centre, radius = box(here, i, inside)
        W, size = tl.load(row_in(here, here.dual, j) + i, inside, 0.0), tl.abs(value)
        linear += centre * value + radius * size
        slack += size * tl.abs(centre + sign_of(value) * radius - W)
        # How near an entry is to changing sides: an edge to vanishing, or W to the box's face.
        room = tl.where(value != 0, size / own, radius - tl.abs(W - centre))
        margin = tl.where(radius > 0, tl.minimum(margin, room), margin)
    share(here, LINEAR, tl.sum(linear))
    share(here, SLACK, tl.sum(slack))
    share(here, MARGIN, tl.min(margin))
    share(here, DEGREE, count - 1)
    return count


@EntryPoint
def trace_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    product: tl.tensor,
) -> None:
    """Sum a row of E∘Eᵀ and of E∘E, for E = ΘW − I."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    if is_running(here):
        product += here.problem * p * p
        square, norm = zeros(here), zeros(here)
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            identity = (i == here.j).to(product.dtype.element_ty)
            entry = tl.load(row_in(here, product, here.j) + i, inside, 0.0) - identity
            square += entry * (tl.load(row_in(here, product, i) + here.j, inside, 0.0) - identity)
            norm += entry * entry
        share(here, SQUARE, tl.sum(square))
        share(here, NORM, tl.sum(norm))


@EntryPoint
def judge_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    sweeps: tl.int32,
    tol: tl.float64,
    patience: tl.int32,
    densest: tl.float64,
    settles: tl.int32,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "problem")
    if is_running(here):
        eps: tl.constexpr = epsilon(workspace.dtype.element_ty)
        trace, _, largest = summarise(here, OWN)
        square, slack = tl.abs(total_of(here, SQUARE)), total_of(here, SLACK)
        # E's entries can be far larger than δ. Each is out by about eps·Θᵢᵢ, and the sum cancels.
        lost = largest * tl.sqrt(total_of(here, NORM)) * eps * _ROUNDING
        delta, allowance = tl.sqrt(square), trace * eps * _ROUNDING
        gap = gap_from_delta(tl.sqrt(square + lost) + allowance) + slack
        done, rate = gap <= _goal(here, tol), _steer(here, delta, sweeps)
        if settles != 0:
            # An entry within its error of changing sides may be on the wrong one. That hardly moves
            # Θ, but it puts a whole entry of the gradient wrong, so two more digits are sought,
            # or as many as rounding allows.
            sure = delta * 10 / tl.maximum(p, 10).to(tl.float64) <= summarise(here, MARGIN)[1]
            aim = gradient_aim(tl.sqrt(tol * 2), largest)
            done = square <= aim * aim * p * tl.where(sure | (rate > 0.97), 1, constant(1e-4, gap))

        estimate = square / 2 + slack
        stalled = is_stalled(here, estimate, sweeps, patience) | (delta + slack < allowance / 4)
        too_dense = total_of(here, DEGREE) > densest * p
        tl.debug_barrier()
        tl.store(here.numbers + GAP, tl.where(gap == gap, gap, INF))
        tl.store(here.numbers + RUNNING, (~(done | stalled | too_dense)).to(tl.float64))


@triton.jit
def _steer(here: Place, delta: tl.tensor, sweeps: tl.tensor) -> tl.tensor:
    """Return the factor by which δ falls in a sweep, and move ω towards its best.

    That follows from Young's relation between the plain and the over-relaxed rate.
    """
    omega, rate = tl.load(here.numbers + OMEGA), delta / tl.load(here.numbers + STEP)
    rate = tl.where(sweeps == 2, tl.sqrt(rate), rate)
    plain = tl.minimum((rate + omega - 1) * (rate + omega - 1) / (rate * omega * omega), 1.0)
    best = tl.minimum(2 / (1 + tl.sqrt(1 - plain)), omega + constant(0.1, omega))
    best = tl.minimum(best, constant(_LARGEST_OMEGA, omega))
    tl.debug_barrier()
    tl.store(here.numbers + STEP, delta)
    if (sweeps <= 2) & (rate > omega - 1):
        tl.store(here.numbers + OMEGA, tl.where(rate > 1, (1 + omega) / 2, best))
    return rate


@triton.jit
def is_stalled(
    here: Place, estimate: tl.tensor, sweeps: tl.tensor, patience: tl.tensor
) -> tl.tensor:
    """Count some more sweeps. Say whether too many have gone by since a tenfold gain."""
    milestone, count = tl.load(here.numbers + MILESTONE), tl.load(here.numbers + SWEEPS)
    gained = estimate < milestone / 10
    plateau = tl.where(gained, 0.0, tl.load(here.numbers + PLATEAU) + sweeps)
    tl.debug_barrier()
    tl.store(here.numbers + SWEEPS, count + sweeps)
    tl.store(here.numbers + MILESTONE, tl.where(gained, estimate, milestone))
    tl.store(here.numbers + PLATEAU, plateau)
    return (plateau >= patience) | ~(estimate < INF)


@triton.jit
def _unscaling(here: Place) -> tl.tensor:
    """Return the gap per variable that undoing the scale may add, by rounding each entry again."""
    return tl.full((), (_ROUNDING * epsilon(here.workspace.dtype.element_ty)) ** 2, tl.float64)


@triton.jit
def _goal(here: Place, tol: tl.tensor) -> tl.tensor:
    return (tol - _unscaling(here)) * here.p


@EntryPoint
def logdet_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    factor: tl.tensor,
    failure: tl.tensor,
    found: tl.tensor,
) -> None:
    """CUDA can report success on NaN input."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "problem")
    logdet = 2 * _sum_of_logs(here, row_of(here, factor), p + 1)
    is_definite = (tl.load(failure + here.problem) == 0) & (tl.abs(logdet) < INF)
    tl.store(found + here.problem, tl.where(is_definite, logdet, -INF))


@EntryPoint
def conclude_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    report: tl.tensor,
    logdet: tl.tensor,
    logdet_dual: tl.tensor,
    logdet_start: tl.tensor,
    has_dual: tl.int32,
    has_start: tl.int32,
    tol: tl.float64,
    densest: tl.float64,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "problem")
    eps: tl.constexpr = epsilon(workspace.dtype.element_ty)
    trace, _, largest = summarise(here, OWN)
    linear, log_scale = total_of(here, LINEAR), _sum_of_logs(here, vector(here, SCALE), 1)
    objective = linear - tl.load(logdet + here.problem)
    definite = tl.abs(objective) < INF
    objective = tl.where(definite, objective, INF)
    gap, choice = tl.where(definite, tl.load(here.numbers + GAP), INF), _SWEPT.value

    allowance = tl.where(definite, trace * eps * _ROUNDING, 0.0)
    if ~(gap <= _goal(here, tol)):
        # The bound for a precision also holds for one that is better by more than rounding.
        size = p.to(tl.float64)
        if size + allowance < objective:
            choice, linear, objective = _DIAGONAL.value, size, size
            allowance = size * eps * _ROUNDING
        if has_start != 0:
            own = total_of(here, START_LINEAR)
            own_allowance = total_of(here, START_OWN) * eps * _ROUNDING
            value = own - tl.load(logdet_start + here.problem) + 2 * log_scale
            if value + own_allowance + allowance < objective:
                choice, linear, objective, allowance = _START.value, own, value, own_allowance
        # W may be far worse conditioned than Θ, but only by as much as the gap itself is large.
        excess = objective - tl.load(logdet_dual + here.problem, has_dual != 0, -INF) - p
        gap = tl.minimum(gap, tl.maximum(excess, 0.0) * 1.01 + allowance)

    converged = gap <= _goal(here, tol)
    unbounded = (choice == _SWEPT) & ~converged & (linear <= largest * p * eps * _UNBOUNDED)
    valid = tl.load(here.numbers + VALID) != 0
    is_cut_short = tl.load(here.numbers + RUNNING) != 0
    too_dense = total_of(here, DEGREE) > densest * p
    status = status_of(valid, unbounded, converged, is_cut_short, too_dense)
    valid &= ~unbounded
    tl.store(here.numbers + CHOICE, tl.where(valid, choice, _INVALID))
    blank = tl.where(valid, 0.0, not_a_number(gap))
    found = Report(
        status,
        gap / p + _unscaling(here) + blank,
        linear + blank,
        objective - 2 * log_scale + blank,
        tl.load(here.numbers + SWEEPS),
        _position(here, largest),
        allowance,
    )
    for field in tl.static_range(len(found)):
        store_field(report, field, found[field])


@triton.jit
def _sum_of_logs(here: Place, values: tl.tensor, stride: tl.tensor) -> tl.tensor:
    total = tl.zeros((32,), tl.float64)
    for first in range(0, here.p, 32):
        i = first + tl.arange(0, 32)
        total += tl.log(tl.load(values + i.to(tl.int64) * stride, i < here.p, 1.0).to(tl.float64))
    return tl.sum(total)


@triton.jit
def _position(here: Place, own: tl.tensor) -> tl.tensor:
    """Return a variable whose Θⱼⱼ has this value."""
    found = tl.zeros((CHUNK,), tl.int32)
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        found = tl.where(tl.load(vector(here, OWN) + i, inside, 0.0) == own, i, found)
    return tl.max(found)


@EntryPoint
def write_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    start: tl.tensor,
    offset: tl.tensor,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    choice, own_scale = tl.load(here.numbers + CHOICE), tl.load(vector(here, SCALE) + here.j)
    blank = tl.where(choice == _INVALID, not_a_number(own_scale), 0.0)
    first_entry = (here.problem * p + here.j) * p
    start, offset = start + first_entry, offset + first_entry
    precision, dual = row_in(here, here.precision, here.j), row_in(here, here.dual, here.j)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        units = tl.load(vector(here, SCALE) + i, inside, 1.0) * own_scale
        value = tl.where(i == here.j, units, 0.0)
        if choice == _SWEPT:
            value = tl.load(precision + i, inside) * units
        elif choice == _START:
            value = tl.load(start + i, inside)
        W = tl.load(dual + i, inside) + blank
        tl.debug_barrier()
        tl.store(precision + i, value + blank, inside)
        tl.store(dual + i, W / units, inside)
        tl.store(offset + i, (W - box(here, i, inside)[0]) / units, inside)
