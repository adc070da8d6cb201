"""Minimise ½xᵀW[a, a]x − tᵀx + Σλ|x| on the working set, by conjugate gradients with fixed signs.

A step is cut where an entry would change sign. That entry is then held at zero, and the directions
start afresh. Coordinate descent would be serial, and crawls where W[a, a] is ill-conditioned.
"""

import triton
import triton.language as tl

from ..fused.formulas import INF, epsilon, sign_of
from .rows import weighted_rows
from .state import DIRECTION, RADIUS, VALUE, Place, row, row_in, scratch, working_set

_MAX_STEPS = tl.constexpr(24)
_LONGEST = tl.constexpr(256)  # The most entries that a program's vectors hold.


@triton.jit
def descend(
    here: Place, target: tl.tensor, count: tl.tensor, gain: tl.constexpr, PENALISED: tl.constexpr
) -> tl.tensor:
    """Improve the listed x, until ‖residual‖² falls by the ``gain``.

    Return the residual's first ‖·‖², or inf if the steps ran out. W[a, a] stays in registers if it
    fits there, and otherwise streams from the cache. A very long x is improved part by part.
    """
    HELD: tl.constexpr = 64 if target.dtype.element_ty == tl.float32 else 32
    tl.debug_barrier()
    if count <= 32:
        size = _descend(here, target, 0, count, gain, PENALISED, 32, True)
    elif count <= 64:
        size = _descend(here, target, 0, count, gain, PENALISED, 64, HELD >= 64)
    elif count <= 128:
        size = _descend(here, target, 0, count, gain, PENALISED, 128, False)
    else:
        size = tl.zeros((), target.dtype.element_ty)
        for first in range(0, count, _LONGEST):
            size += _descend(here, target, first, count, gain, PENALISED, _LONGEST, False)
    return size


@triton.jit
def _descend(
    here: Place,
    target: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    gain: tl.constexpr,
    PENALISED: tl.constexpr,
    LENGTH: tl.constexpr,
    IS_HELD: tl.constexpr,
) -> tl.tensor:
    slots, rows, values = first + tl.arange(0, LENGTH), working_set(here), scratch(here, VALUE)
    used = slots < count
    a, x = tl.load(rows + slots, used, 0), tl.load(values + slots, used, 0.0)
    if IS_HELD:
        gram = tl.load(row_in(here, here.dual, a)[:, None] + a[None, :])
        fitted = tl.sum(gram * x[:, None], 0)
    else:
        fitted = weighted_rows(here, here.dual, rows, values, count, a, used)
    residual, moving = tl.load(target + a, used, 0.0) - fitted, used
    if PENALISED:
        penalty = tl.load(row(here, RADIUS) + a, used, 0.0)
        moving = (x != 0) | (used & (tl.abs(residual) > penalty))
        # An unpenalised entry has no sign, and may cross zero.
        sign = tl.where(penalty > 0, sign_of(tl.where(x != 0, x, residual)), 0.0)
        residual -= penalty * sign
    residual = tl.where(moving, residual, 0.0)

    direction, size, steps = residual, tl.sum(residual * residual), 0
    first_size, goal = size, tl.maximum(size * gain, epsilon(x.dtype) ** 2 / 16)
    while (steps < _MAX_STEPS) & (size > goal):
        if IS_HELD:
            image = tl.sum(gram * direction[:, None], 0)
        else:
            listed, length = scratch(here, DIRECTION), tl.minimum(count - first, LENGTH)
            tl.debug_barrier()
            tl.store(listed + (slots - first), direction, used)
            tl.debug_barrier()
            image = weighted_rows(here, here.dual, rows + first, listed, length, a, used)
        curvature = tl.sum(direction * image)
        # W can lose definiteness for a sweep or two. The column then stays as it is.
        step, is_cut = tl.where(curvature > 0, size / curvature, 0.0), False
        steps = tl.where(curvature > 0, steps + 1, _MAX_STEPS)
        if PENALISED:
            reach = tl.where(sign * direction < 0, -x / direction, INF)
            nearest = tl.min(reach)
            step, is_cut = tl.minimum(step, nearest), nearest <= step
            moving &= reach > step
        x = tl.where(moving, x + step * direction, 0.0)
        residual = tl.where(moving, residual - step * image, 0.0)
        before, size = size, tl.sum(residual * residual)
        direction = residual + tl.where(is_cut, 0.0, size / before) * direction

    tl.debug_barrier()
    tl.store(values + slots, x, used)
    tl.debug_barrier()
    return tl.where(size > goal, INF, first_size)
