"""The adjoint by dense algebra, on any device: V from (WVW)_A = G_A, for the support A.

A gap of ε leaves it open whether an entry near √ε is an edge. That hardly moves Θ, but each wrong
edge puts a whole entry of the gradient wrong. Near the optimum, the primal–dual active set method
decides them in a few steps: take a Newton step with the signs held, then drop the entries
that crossed zero and admit those whose dual left the box. Dropped entries are taken to zero by the
next step, so that the others make up for them. Clipping them diverges on correlated data.
"""

import numpy as np
import torch
from torch import Tensor

from .._core import adjoint
from .._core.adjoint import RTOL
from .._core.hessian import on_support, solve_accurately, solve_on_support
from .._core.layout import group_by_size
from .._core.screening import can_gain_by_splitting, connected, group_overhead
from .._core.settings import Settings
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.host import some, to_device, to_host
from .._foundations.linalg import accurate_inverse, diagonal, invert_definite, symmetric_part
from .._kernels.common import rules
from .._kernels.common.rules import FORCED_ZERO
from .._kernels.plain.reference import outer, total, wide_dtype
from .system import System

_SPLIT_FROM = 48  # Below this size, finding the blocks costs more than it saves.


def dense_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    solution, sign, _, solved = dense_solution(system.flat(), settings)
    return solution, sign, solved


def dense_solution(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return V, the optimum's signs, the relative errors, and whether those are small enough.

    The error is inf where the edges could not be decided. But a solve that was left far from its
    optimum is differentiated on its own graph.
    """
    precision = system.precision
    remedy = "Use a smaller batch, or float32."
    memory.require(24 * precision.nbytes, precision.device, "The backward pass", remedy)
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    valid = ~precision[:, :1, :1].isnan()
    S, penalty = (symmetric_part(x.where(valid, identity)) for x in (system.S, system.alpha))
    if not settings.penalize_diagonal:
        diagonal(penalty).zero_()
    precision = precision.where(valid, identity)
    growth = (diagonal(precision) * (diagonal(S) + diagonal(penalty))).amax(-1)
    aim = adjoint.aim_for(RTOL[precision.dtype], growth.to(wide_dtype(S)))

    split = len(identity) >= _SPLIT_FROM and can_gain_by_splitting(S, group_overhead(S))
    with full_precision(precision):
        solution, sign, errors, settled = (_solve_by_blocks if split else _solve_whole)(
            precision, S, penalty, system.upstream.where(valid, 0), aim
        )
    errors = errors.where(settled | ~(system.gap.flatten() <= adjoint.NEAR_GAP), torch.inf)
    return solution, sign, errors, errors <= rules.ACCEPTED * aim


def _solve_by_blocks(
    precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor, aim: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """V is zero between the blocks that screening finds, and Gᵢᵢ·Θᵢᵢ² for an isolated variable."""
    labels = connected((precision != 0) | (S.abs() > penalty) | (penalty == 0))
    solution = (diagonal(upstream) * diagonal(precision) * diagonal(precision)).diag_embed()
    sign = diagonal(precision).sign().diag_embed()
    errors, unsettled = torch.zeros_like(aim), torch.zeros_like(aim)
    for layout in group_by_size(labels, np.ones(len(S), dtype=bool), group_overhead(S)):
        real, owner = outer(to_device(layout.real, S.device)), to_device(layout.owner, S.device)
        parts = [layout.cut(x).where(real, 0) for x in (precision, S, penalty, upstream)]
        own, signs, error, settled = _solve_whole(
            layout.pad_(parts[0]), layout.pad_(parts[1]), parts[2], parts[3], aim[owner]
        )
        solution, sign = layout.paste(own, solution), layout.paste(signs, sign)
        errors.scatter_reduce_(0, owner, error, "amax")
        unsettled.scatter_reduce_(0, owner, (~settled).to(aim), "amax")
    return solution, sign, errors, unsettled == 0


def _solve_whole(
    precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor, aim: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    # Work with a unit diagonal and a right-hand side near 1, whatever the user's units.
    units = outer(diagonal(precision).sqrt())
    penalty = (penalty * units).clamp_max_(FORCED_ZERO)
    precision, sign, settled = _settle(precision / units, S * units, penalty, aim)
    # An unpenalised entry is free to move, even if it happens to be zero.
    support = (sign != 0) | (penalty == 0)
    rhs = symmetric_part(upstream.where(support, 0)) * units
    size = rhs.abs().amax((-2, -1), keepdim=True)
    rhs /= size.where(size != 0, 1)
    operators = on_support(precision, accurate_inverse(precision), support.to(rhs.dtype))
    solution, error = solve_accurately(*operators, rhs, aim, adjoint.MAX_STEPS)
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    error = error.nan_to_num(torch.inf, torch.inf).where(size.flatten().isfinite(), 0)
    return solution * size * units, sign, error, settled


def _settle(
    precision: Tensor, S: Tensor, penalty: Tensor, aim: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the optimum, its signs and whether those are sure, for finite penalties.

    A problem that is too far from its optimum for Newton's method keeps its own.
    """
    point, sign, p = precision, precision.sign(), precision.shape[-1]
    penalised = penalty > 0
    growth = (diagonal(S) + diagonal(penalty)).amax(-1)
    floor = (rules.ROUNDING * torch.finfo(S.dtype).eps * growth).maximum(aim / 100)
    near = torch.ones(len(S), 1, 1, dtype=torch.bool, device=S.device)
    for _ in range(rules.SETTLE_ROUNDS):
        W, _ = invert_definite(point)
        support = sign.abs().where(penalised, 1)
        dropped = point * (support - 1)
        rhs = symmetric_part(W - S - penalty * sign - W @ dropped @ W).mul_(support)
        move, rest = solve_on_support(point, W, support, rhs, rules.SETTLE_RTOL, rules.SETTLE_STEPS)
        move += dropped
        change = symmetric_part(W @ move @ W)
        # A step shorter than 1 in the Hessian's norm keeps Θ positive definite.
        step = total(move * change).abs().sqrt()
        near = near & (step < 0.7).view(-1, 1, 1)
        offset = W - change - S
        point = (point + move).where(near, precision)

        # How far each entry is from changing sides. It is negative for one that has.
        room = (point * sign).where(support > 0, (penalty - offset.abs()) / growth.view(-1, 1, 1))
        margin = room.where(penalised, 1).amin((-2, -1))
        delta = step * (rest + step)  # What is left of the error, which is spread over p² entries.
        is_sure = (delta <= aim * p**0.5) & (margin >= delta * min(1, 10 / p))
        settled = near.flatten() & (is_sure | ((delta <= floor) & (margin >= -floor)))
        sign = sign.where(room > 0, offset.sign() * ((support == 0) & (room < 0)))
        sign = sign.where(near & penalised, point.sign())
        if not some(to_host(near.flatten() & ~settled)[0]):
            break
    return point, sign, settled
