"""Check a problem, rescale it to a unit diagonal, and choose where its sweeps start.

With D = diag(S + Λ)^(−1/2), the solution for (DSD, DΛD) is D⁻¹ΘD⁻¹, and its gap is that of Θ. The
checks only say whether a problem is valid: the package's own then find the words.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import EntryPoint
from ..fused.formulas import INF, constant, not_a_number, sign_of, usable_variance
from .state import (
    CENTRE,
    CHUNK,
    DETOUR,
    GAP,
    MILESTONE,
    OMEGA,
    OWN,
    PLATEAU,
    RADIUS,
    REACH,
    RUNNING,
    SCALE,
    SOLUTION,
    START_LINEAR,
    START_OWN,
    STEP,
    SWEEPS,
    VALID,
    State,
    box,
    chunk,
    into_box,
    locate,
    row,
    row_in,
    share,
    total_of,
    vector,
    zeros,
)

_FORCED_ZERO = tl.constexpr(rules.FORCED_ZERO)
_FIRST_OMEGA = tl.constexpr(1.3)


class _Strided(NamedTuple):
    """One of the user's matrices, where it lies."""

    first: tl.tensor
    down: tl.tensor
    across: tl.tensor


def enter(
    state: State, S: Tensor, alpha: Tensor, penalize_diagonal: bool, asymmetry: float
) -> None:
    """``alpha`` may be ``(B, 1, 1)``. Sᵢⱼ and Sⱼᵢ may differ by ``asymmetry`` times √(SᵢᵢSⱼⱼ)."""
    arguments = S, *S.stride(), alpha, *alpha.expand_as(S).stride()
    state.for_each_row(enter_kernel, *arguments, int(penalize_diagonal), float(asymmetry))


def exclude(state: State, mask: Tensor) -> None:
    """Make some problems invalid, before they start."""
    state.vector(REACH).masked_fill_(mask[:, None], float("nan"))


def start_cold(state: State, unless: Tensor | None = None) -> None:
    """Start from β = 0, and from DSD with a unit diagonal, for Dᵢᵢ = √(1 − row i's REACH).

    That is in the box, and is positive definite if S is semidefinite and Λ has no zeros.
    A problem keeps its warm start where ``unless``, the log-determinant of that W, is finite.
    """
    state.for_each_row(
        cold_kernel, state.numbers if unless is None else unless, int(unless is not None)
    )


def start_warm(state: State, precision: Tensor, earlier: Tensor, is_offset: bool) -> None:
    """Start from an earlier Θ, and its W or W − S, in the user's units. W may end up indefinite."""
    state.for_each_row(warm_kernel, precision.contiguous(), earlier.contiguous(), int(is_offset))


@EntryPoint
def enter_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    given: tl.tensor,
    given_batch: tl.int64,
    given_row: tl.int64,
    given_column: tl.int64,
    alpha: tl.tensor,
    alpha_batch: tl.int64,
    alpha_row: tl.int64,
    alpha_column: tl.int64,
    penalize_diagonal: tl.int32,
    asymmetry: tl.float64,
) -> None:
    """Fill the box. REACH is the largest t ≤ 1 for which t|S| ≤ Λ in the row, or NaN if invalid."""
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    j, asymmetry = here.j, tl.cast(asymmetry, workspace.dtype.element_ty)
    given = _Strided(given + here.problem * given_batch, given_row, given_column)
    alpha = _Strided(alpha + here.problem * alpha_batch, alpha_row, alpha_column)
    own_scale, own_spread, usable = _scale(given, alpha, j, j < p, penalize_diagonal)
    reach, faults = zeros(here) + 1, zeros(here)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        scale, spread, _ = _scale(given, alpha, i, inside, penalize_diagonal)
        entry, mirrored = _entry(given, j, i, inside), _entry(given, i, j, inside)
        penalty = _entry(alpha, j, i, inside)
        # A constant variable has no scale of its own, so its asymmetry is measured on the other's.
        spreads = tl.where(spread * own_spread > 0, spread * own_spread, 1 / (scale * own_scale))
        valid = (tl.abs(entry - mirrored) <= asymmetry * spreads) & (tl.abs(entry) < INF)
        faults += tl.where(inside & ~(valid & (penalty >= 0)), 1, 0)

        units = scale * own_scale
        centre = tl.where(i == j, 1.0, (entry * units + mirrored * units) / 2)
        radius = (penalty * units + _entry(alpha, i, j, inside) * units) / 2
        radius = tl.where(i == j, 0.0, tl.minimum(radius, constant(_FORCED_ZERO, radius)))
        tl.store(row(here, CENTRE) + i, centre, inside)
        tl.store(row(here, RADIUS) + i, radius, inside)
        reach = tl.where(inside & (radius > 0), tl.minimum(reach, radius / tl.abs(centre)), reach)
    share(here, SCALE, own_scale)
    share(here, REACH, tl.where(usable & (tl.sum(faults) == 0), tl.min(reach), not_a_number(reach)))


@triton.jit
def _entry(matrix: _Strided, i: tl.tensor, j: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return tl.load(matrix.first + i * matrix.down + j * matrix.across, inside, 1.0)


@triton.jit
def _scale(
    given: _Strided,
    alpha: _Strided,
    i: tl.tensor,
    inside: tl.tensor,
    penalize_diagonal: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return Dᵢᵢ, √|Sᵢᵢ|, and whether the variable is usable.

    Θᵢᵢ is positive, so the diagonal's penalty is linear and merely adds to S.
    """
    variance = _entry(given, i, i, inside)
    total = variance + tl.where(penalize_diagonal != 0, _entry(alpha, i, i, inside), 0.0)
    scale = (1 / tl.sqrt(total.to(tl.float64))).to(total.dtype)
    return scale, tl.sqrt(tl.abs(variance)), usable_variance(total, total.dtype)


@EntryPoint
def cold_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    warm_logdet: tl.tensor,
    is_warm: tl.int32,
) -> None:
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    total, own_share = total_of(here, REACH), tl.sqrt(1 - tl.load(vector(here, REACH) + here.j))
    is_useful = is_warm != 0
    if is_useful:
        is_useful = total_of(here, DETOUR) <= 0
    if tl.load(warm_logdet + here.problem, is_useful, -INF) == -INF:
        for first in range(0, p, CHUNK):
            i, inside = chunk(here, first)
            centre, radius = box(here, i, inside)
            shares = tl.sqrt(1 - tl.load(vector(here, REACH) + i, inside, 0.0)) * own_share
            shrunk = into_box(centre * shares, centre, radius)
            tl.store(row_in(here, here.dual, here.j) + i, shrunk, inside)
            if ~is_useful:
                tl.store(row(here, SOLUTION) + i, zeros(here), inside)
        if ~is_useful:
            share(here, OWN, 1.0)
    if here.j == 0:
        valid = (total == total).to(tl.float64)
        tl.store(here.numbers + VALID, valid)
        tl.store(here.numbers + RUNNING, valid)
        tl.store(here.numbers + SWEEPS, 0.0)
        tl.store(here.numbers + PLATEAU, 0.0)
        tl.store(here.numbers + GAP, INF)
        tl.store(here.numbers + MILESTONE, INF)
        tl.store(here.numbers + STEP, INF)
        tl.store(here.numbers + OMEGA, constant(_FIRST_OMEGA, valid))


@EntryPoint
def warm_kernel(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.int32,
    height: tl.int32,
    shift: tl.int32,
    start: tl.tensor,
    earlier: tl.tensor,
    is_offset: tl.int32,
) -> None:
    """Take β from the start's Θ. Its W goes to the box's faces on the support, and is clipped.

    A start is useful if that moves W less than half as far as it would move the identity.
    """
    here = locate(workspace, dual, precision, numbers, p, height, shift, "row")
    start, earlier = start + here.problem * p * p, earlier + here.problem * p * p
    own_scale, linear, detour = tl.load(vector(here, SCALE) + here.j), zeros(here), zeros(here)
    own = tl.load(row_in(here, start, here.j) + here.j) / (own_scale * own_scale)
    usable = (own > 0) & (own < INF)
    for first in range(0, p, CHUNK):
        i, inside = chunk(here, first)
        centre, radius = box(here, i, inside)
        units = tl.load(vector(here, SCALE) + i, inside, 1.0) * own_scale
        value = tl.load(row_in(here, start, here.j) + i, inside, 0.0) / units
        linear += centre * value + radius * tl.abs(value)
        kept = (tl.abs(value) < tl.where(usable, INF, constant(0, own))) & (
            radius < constant(_FORCED_ZERO, radius)
        )
        value = tl.where(kept & (i != here.j), value, 0.0)
        tl.store(row(here, SOLUTION) + i, tl.where(value != 0, -value / own, 0.0), inside)

        # Reading one triangle keeps W exactly symmetric.
        upper = row_in(here, earlier, tl.minimum(i, here.j)) + tl.maximum(i, here.j)
        given = tl.load(upper, inside, 0.0) * units + tl.where(is_offset != 0, centre, 0.0)
        W = tl.where(value != 0, centre + sign_of(value) * radius, into_box(given, centre, radius))
        tl.store(row_in(here, here.dual, here.j) + i, W, inside)
        cold = tl.abs(into_box(zeros(here), centre, radius))
        detour += tl.where(i != here.j, 2 * tl.abs(W - given) - cold, 0.0)
    share(here, OWN, tl.where(usable, own, 1.0))
    share(here, START_OWN, own)
    share(here, DETOUR, tl.sum(detour))
    share(here, START_LINEAR, tl.sum(linear))
