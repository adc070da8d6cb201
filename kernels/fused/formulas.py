"""The solvers' element-wise and scalar formulas, which all the Triton kernels share."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..common import rules
from ..common.exchange import Status

_MIN_STEP = tl.constexpr(rules.DUAL_MIN_STEP)
_MAX_STEP = tl.constexpr(rules.DUAL_MAX_STEP)
_CONDITIONED = tl.constexpr(rules.CONDITIONED)
_FINEST_AIM = tl.constexpr(rules.FINEST_AIM)
_STATUSES = (tl.constexpr(status.value) for status in Status)
_CONVERGED, _OUT_OF_ITERATIONS, _STALLED, _TOO_DENSE, _, _UNBOUNDED, _INVALID = _STATUSES
INF = tl.constexpr(float("inf"))


@triton.constexpr_function
def epsilon(dtype: tl.dtype) -> float:
    return 2.0**-dtype.fp_mantissa_width


@triton.jit
def constant(value: tl.constexpr, like: tl.tensor) -> tl.tensor:
    """Return a number in a tensor's type. Outside arithmetic, a bare one would be float32."""
    return tl.full((), value, like.dtype)


@triton.jit
def not_a_number(like: tl.tensor) -> tl.tensor:
    """NaN cannot be a global: Triton refuses to launch once a global is unequal to its copy."""
    return tl.full((), float("nan"), like.dtype)


@triton.constexpr_function
def _smallest_variance(dtype: tl.dtype) -> float:
    return 2.0 ** (1 - dtype.exponent_bias + dtype.fp_mantissa_width)


@triton.jit
def usable_variance(total: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """Test Sᵢᵢ + Λᵢᵢ. Θᵢᵢ is from 1 to 1 / eps times its reciprocal, and must not overflow."""
    smallest = constant(_smallest_variance(dtype), total)
    return (total >= smallest) & (total * smallest <= 1)


@triton.jit
def gap_from_delta(delta: tl.tensor) -> tl.tensor:
    """Bound −δ − log(1 − δ) = δ²/2 + δ³/3 + … by a geometric series, which does not cancel."""
    return tl.where(delta < 1, delta * delta * (0.5 + delta / (3 * (1 - delta))), INF)


@triton.jit
def clip(value: tl.tensor, bound: tl.tensor) -> tl.tensor:
    """Clip to ±bound. NaN stays NaN, so that the line search rejects it."""
    return tl.where(value > bound, bound, tl.where(value < -bound, -bound, value))


@triton.jit
def soft_threshold(value: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """Shrink towards zero."""
    return value - clip(value, threshold)


@triton.jit
def sign_of(value: tl.tensor) -> tl.tensor:
    """Return −1, 0 or 1 in the value's type."""
    return (value > 0).to(value.dtype) - (value < 0).to(value.dtype)


@triton.jit
def least_subgradient(
    precision: tl.tensor, gradient: tl.tensor, penalty: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Return R, the subgradient of minimum norm, and pISTA's sign guess (4.16) on the free set.

    R = g + Λ∘sign(Θ) on the support, and soft(g, Λ) off it.
    """
    support = precision != 0
    residual = gradient + pin_and_clip(-gradient, precision, penalty)
    return residual, sign_of(tl.where(support, precision, -residual))


@triton.jit
def pin_and_clip(offset: tl.tensor, precision: tl.tensor, penalty: tl.tensor) -> tl.tensor:
    """Return Λ∘sign(Θ) on the support, and the offset clipped to ±Λ off it."""
    free = tl.where(precision < 0, -penalty, clip(offset, penalty))
    return tl.where(precision > 0, penalty, free)


@triton.jit
def pista_point(
    precision: tl.tensor,
    direction: tl.tensor,
    sign: tl.tensor,
    threshold: tl.tensor,
    step: tl.tensor,
) -> tl.tensor:
    """Return Θ⁺ = |G|∘soft(Θ − t(P − C∘G), tC), which is (4.13), given the threshold tC."""
    point = precision - step * direction + threshold * sign
    return tl.where(sign != 0, soft_threshold(point, threshold), 0.0)


@triton.jit
def gista_point(
    precision: tl.tensor, gradient: tl.tensor, penalty: tl.tensor, step: tl.tensor
) -> tl.tensor:
    """Return Θ⁺ = soft(Θ − t(S − W), tΛ)."""
    return soft_threshold(precision - step * gradient, step * penalty)


@triton.jit
def dual_point(
    offset: tl.tensor, inverse: tl.tensor, metric: tl.tensor, penalty: tl.tensor, step: tl.tensor
) -> tl.tensor:
    """Return U⁺ = clip(U + tΘᵢⱼ / (ΘᵢᵢΘⱼⱼ), ±Λ)."""
    return clip(offset + step * inverse / metric, penalty)


@triton.jit
def off_boundary(offset: tl.tensor, inverse: tl.tensor, penalty: tl.tensor) -> tl.tensor:
    """Return the entries of (S + U)⁻¹ that complementary slackness wants zero: U ≠ Λ∘sign."""
    return tl.where(offset != tl.where(inverse < 0, -penalty, penalty), inverse, 0.0)


class Lengths(NamedTuple):
    """The dual's step length, and what the choice of the next remembers."""

    step: tl.tensor
    threshold: tl.tensor
    older: tl.tensor  # The last two short lengths.
    newer: tl.tensor


@triton.jit
def next_step_length(
    lengths: Lengths, moves: tl.tensor, cross: tl.tensor, changes: tl.tensor
) -> Lengths:
    """Alternate Barzilai and Borwein's lengths, as the package's ``dual_ascent`` does."""
    length, threshold, older, newer = lengths
    valid = cross > 0
    long = moves / cross
    short = tl.where(valid, cross / changes, INF)
    mixed = cross / changes < threshold * long
    threshold = tl.minimum(tl.where(mixed, threshold / 1.1, threshold * 1.1), 1.0)
    chosen = tl.where(mixed, tl.minimum(tl.minimum(older, newer), short), long)
    chosen = tl.maximum(tl.minimum(chosen, constant(_MAX_STEP, long)), constant(_MIN_STEP, long))
    return Lengths(tl.where(valid, chosen, length), threshold, newer, short)


@triton.jit
def gradient_aim(rtol: tl.tensor, growth: tl.tensor) -> tl.tensor:
    """Return the relative error to aim for, from the largest ΘᵢᵢWᵢᵢ. ``rules`` says why."""
    needed = constant(_CONDITIONED, growth) / (growth * growth)
    return tl.minimum(tl.maximum(needed, constant(_FINEST_AIM, growth)), rtol)


@triton.jit
def status_of(
    valid: tl.tensor,
    unbounded: tl.tensor,
    converged: tl.tensor,
    is_cut_short: tl.tensor,
    too_dense: tl.tensor,
) -> tl.tensor:
    status = tl.where(is_cut_short, _OUT_OF_ITERATIONS, tl.where(too_dense, _TOO_DENSE, _STALLED))
    status = tl.where(unbounded, _UNBOUNDED, tl.where(converged, _CONVERGED, status))
    return tl.where(valid, status, _INVALID)


@triton.jit
def store_field(table: tl.tensor, field: tl.constexpr, value: tl.tensor) -> None:
    """Write this program's entry in a row of the table of ``Report``."""
    place = tl.num_programs(0).to(tl.int64) * field + tl.program_id(0)
    tl.store(table + place, value.to(tl.float64))
