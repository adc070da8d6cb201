"""The adjoint by dense algebra, on any device: V from (WVW)_A = G_A, for the support A."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.host import to_device
from .._foundations.linalg import accurate_inverse, diagonal, symmetric_part
from .._kernels.reference import outer, wide_dtype
from .._kernels.rules import FORCED_ZERO
from .._problem.layout import group_by_size
from .._problem.screening import can_gain_by_splitting, connected, group_overhead
from .._solvers.hessian import solve_on_support
from .settle import settle

RTOL = {torch.float64: 1e-7, torch.float32: 1e-4}
MAX_STEPS = 2000
_SPLIT_FROM = 48  # Below this size, finding the blocks costs more than it saves.


class Forward(NamedTuple):
    """What a forward pass leaves for the backward. Each is a batch of matrices, of one rank."""

    precision: Tensor
    S: Tensor
    alpha: Tensor
    dual: Tensor  # The W that certified the precision. Off the CPU it is not kept, and is 0 × 0.
    gap: Tensor  # 1 × 1


class Adjoint(NamedTuple):
    """For a ``(B, p, p)`` batch. A member that was invalid has zeros."""

    solution: Tensor  # V
    sign: Tensor  # The optimum's, in any type.
    errors: Tensor | None  # Bounds on the relative error of the blocks that may have fallen short.


def dense_adjoint(known: Forward, upstream: Tensor, penalize_diagonal: bool) -> Adjoint:
    precision, S, alpha = known.precision, known.S, known.alpha
    memory.require(
        24 * precision.nbytes,
        precision.device,
        "The backward pass",
        "Use a smaller batch, or float32.",
    )
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    valid = ~precision[:, :1, :1].isnan()
    S, penalty = (symmetric_part(x.where(valid, identity)) for x in (S, alpha))
    if not penalize_diagonal:
        diagonal(penalty).zero_()
    split = len(identity) >= _SPLIT_FROM and can_gain_by_splitting(S, group_overhead(S))
    with full_precision(precision):
        return (_solve_by_blocks if split else _solve_whole)(
            precision.where(valid, identity), S, penalty, upstream.where(valid, 0)
        )


def _solve_by_blocks(precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor) -> Adjoint:
    """V is zero between the blocks that screening finds, and Gᵢᵢ·Θᵢᵢ² for an isolated variable."""
    labels = connected((precision != 0) | (S.abs() > penalty) | (penalty == 0))
    solution = (diagonal(upstream) * diagonal(precision) * diagonal(precision)).diag_embed()
    sign, errors = diagonal(precision).sign().diag_embed(), [S.new_zeros(0, dtype=wide_dtype(S))]
    for layout in group_by_size(labels, np.ones(len(S), dtype=bool), group_overhead(S)):
        real = outer(to_device(layout.real, S.device))
        parts = [layout.cut(x).where(real, 0) for x in (precision, S, penalty, upstream)]
        own, signs, error = _solve_whole(layout.pad_(parts[0]), layout.pad_(parts[1]), *parts[2:])
        solution, sign = layout.paste(own, solution), layout.paste(signs, sign)
        errors += [] if error is None else [error]
    return Adjoint(solution, sign, torch.cat(errors))


def _solve_whole(precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor) -> Adjoint:
    # Work with a unit diagonal and a right-hand side near 1, whatever the user's units.
    units = outer(diagonal(precision).sqrt())
    penalty = (penalty * units).clamp_max_(FORCED_ZERO)
    precision, sign = settle(precision / units, S * units, penalty)
    # An unpenalised entry is free to move, even if it happens to be zero.
    support = (sign != 0) | (penalty == 0)
    rhs = symmetric_part(upstream.where(support, 0)) * units
    size = rhs.abs().amax((-2, -1), keepdim=True)
    rhs, rtol = rhs / size.where(size != 0, 1), RTOL[precision.dtype]
    solution, error = solve_on_support(
        precision, accurate_inverse(precision), support.to(rhs.dtype), rhs, rtol, MAX_STEPS
    )
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    return Adjoint(solution * size * units, sign, error)
