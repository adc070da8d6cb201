"""The backward pass: settle the weakest edges, then solve (WVW)_A = G_A by conjugate gradients.

The package's ``dense_adjoint.py`` and ``hessian.py`` have the theory.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import EntryPoint
from ..fused.formulas import INF, constant, epsilon, gradient_aim, sign_of
from .block import (
    INVERSE,
    OFFSET,
    PENALTY,
    POINT,
    PRECISION,
    UNITS,
    Block,
    S,
    diagonal,
    fetch,
    invert,
    keep,
    largest,
    launch,
    outer,
    own_block,
    read,
    sandwich,
    somewhere,
    symmetric_part,
    write,
)
from .problem import finite_penalty, penalty_from

_SIGN = OFFSET  # The backward pass has no dual point, and so this slot is free.
_RHS = S  # It is free once the edges are settled.
_ACCEPTED = tl.constexpr(rules.ACCEPTED)
_ROUNDING = tl.constexpr(rules.ROUNDING)
_SETTLE_ROUNDS = tl.constexpr(rules.SETTLE_ROUNDS)
_SETTLE_RTOL = tl.constexpr(rules.SETTLE_RTOL)
_SETTLE_STEPS = tl.constexpr(rules.SETTLE_STEPS)


def adjoint(
    precision: Tensor,
    S: Tensor,
    alpha: Tensor,
    upstream: Tensor,
    *,
    penalize_diagonal: bool,
    rtol: float,
    max_steps: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return V, the optimum's signs, and for which problems the measured error is small enough.

    The arguments are as for ``solve``. A problem whose precision is NaN gets zeros.
    """
    solution, sign = precision.new_empty(precision.shape), precision.new_empty(precision.shape)
    solved = precision.new_empty(len(precision), dtype=torch.float64)
    inputs = precision, S, alpha, alpha.shape[-1], upstream
    options = int(penalize_diagonal), max_steps, float(rtol)
    launch(kernel, precision, *inputs, solution, sign, solved, *options)
    return solution, sign, solved


@EntryPoint
def kernel(
    workspace_ptr: tl.tensor,
    p: tl.int32,
    precision_ptr: tl.tensor,
    S_ptr: tl.tensor,
    alpha_ptr: tl.tensor,
    alpha_side: tl.int32,
    upstream_ptr: tl.tensor,
    solution_ptr: tl.tensor,
    sign_ptr: tl.tensor,
    solved_ptr: tl.tensor,
    penalize_diagonal: tl.int32,
    max_steps: tl.int32,
    rtol: tl.float64,
    TILE: tl.constexpr,
) -> None:
    block = own_block(workspace_ptr, p, TILE)
    precision = read(block, precision_ptr, p)
    if somewhere(precision != precision):
        write(block, solution_ptr, tl.zeros_like(precision))
        write(block, sign_ptr, tl.zeros_like(precision))
        tl.store(solved_ptr + tl.program_id(0), 1)
    else:
        # Work with a unit diagonal and a right-hand side near 1, whatever the user's units.
        keep(block, PRECISION, precision)
        units = outer(block, tl.sqrt(diagonal(block, PRECISION)))
        keep(block, UNITS, units)
        penalty = penalty_from(block, read(block, alpha_ptr, alpha_side), penalize_diagonal)
        keep(block, PRECISION, precision / units)
        keep(block, S, symmetric_part(read(block, S_ptr, p) * units))
        keep(block, PENALTY, finite_penalty(penalty * units))
        growth = tl.max(diagonal(block, S) + diagonal(block, PENALTY))
        aim = gradient_aim(tl.full((), rtol, tl.float64), growth.to(tl.float64)).to(growth.dtype)

        settled = _settle(block, aim, growth)
        write(block, sign_ptr, fetch(block, _SIGN))
        keep(block, INVERSE, invert(block, fetch(block, POINT).to(tl.float64))[0])
        upstream = _on_support(block, read(block, upstream_ptr, p))
        rhs = symmetric_part(upstream) * fetch(block, UNITS)
        size = largest(tl.abs(rhs))
        rhs /= tl.where(size != 0, size, 1.0)
        keep(block, _RHS, rhs)
        solution, _ = _solve_on_support(block, rhs, aim, max_steps)
        # A NaN upstream makes the size inf, and so reaches the gradient as NaN.
        write(block, solution_ptr, solution * size * fetch(block, UNITS))

        # The residual that conjugate gradients carry drifts from the true one.
        energy = tl.sum(solution * fetch(block, _RHS))
        fitted = symmetric_part(sandwich(block, INVERSE, solution))
        residual = _on_support(block, fetch(block, _RHS) - fitted)
        error = tl.abs(tl.sum(residual * sandwich(block, POINT, residual)))
        is_exact = error <= aim * aim * (_ACCEPTED * _ACCEPTED) * energy
        solved = (settled & is_exact) | (size == INF)
        tl.store(solved_ptr + tl.program_id(0), solved.to(tl.float64))


@triton.jit
def _support(block: Block) -> tl.tensor:
    """An unpenalised entry is free to move, even if it happens to be zero."""
    return ((fetch(block, _SIGN) != 0) | (fetch(block, PENALTY) == 0)) & block.inside


@triton.jit
def _on_support(block: Block, matrix: tl.tensor) -> tl.tensor:
    return tl.where(_support(block), matrix, 0.0)


@triton.jit
def _settle(block: Block, aim: tl.tensor, growth: tl.tensor) -> tl.tensor:
    """Leave the optimum in POINT and its signs in _SIGN, by the primal–dual active set method.

    Say whether those are sure. A precision that is too far from its optimum keeps its own.
    """
    keep(block, POINT, fetch(block, PRECISION))
    keep(block, _SIGN, sign_of(fetch(block, PRECISION)))
    p = block.p.to(aim.dtype)
    floor = tl.maximum(growth * epsilon(aim.dtype) * _ROUNDING, aim / 100)
    rounds = 0
    near = True
    settled = False
    while near & ~settled & (rounds < _SETTLE_ROUNDS):
        # A Newton step with the signs held, which takes the dropped entries to zero.
        keep(block, INVERSE, invert(block, fetch(block, POINT))[0])
        rhs = sandwich(block, INVERSE, tl.where(_support(block), 0.0, fetch(block, POINT)))
        rhs += fetch(block, INVERSE) - fetch(block, S) - fetch(block, PENALTY) * fetch(block, _SIGN)
        rhs = _on_support(block, symmetric_part(rhs))
        move, rest = _solve_on_support(block, rhs, constant(_SETTLE_RTOL, rhs), _SETTLE_STEPS)
        move = tl.where(_support(block), move, -fetch(block, POINT))
        change = symmetric_part(sandwich(block, INVERSE, move))
        # A step shorter than 1 in the Hessian's norm keeps Θ positive definite.
        step = tl.sqrt(tl.abs(tl.sum(move * change)))
        near = step < 0.7
        point = tl.where(near, fetch(block, POINT) + move, fetch(block, PRECISION))
        keep(block, POINT, point)

        # Drop the entries that crossed zero, and admit those whose dual left the box.
        offset, penalty = fetch(block, INVERSE) - change - fetch(block, S), fetch(block, PENALTY)
        before = fetch(block, _SIGN)
        room = tl.where(_support(block), point * before, (penalty - tl.abs(offset)) / growth)
        admitted = tl.where(~_support(block) & (room < 0), sign_of(offset), 0.0)
        decided = tl.where(near, penalty, 0.0) > 0
        keep(block, _SIGN, tl.where(decided, tl.where(room > 0, before, admitted), sign_of(point)))

        margin = tl.min(tl.where(decided, room, 1.0))
        delta = step * (rest + step)  # What is left of the error, which is spread over p² entries.
        is_sure = (delta <= aim * tl.sqrt(p)) & (margin >= delta * tl.minimum(10 / p, 1.0))
        settled = near & (is_sure | ((delta <= floor) & (margin >= -floor)))
        rounds += 1
    return settled


@triton.jit
def _solve_on_support(
    block: Block,
    rhs: tl.tensor,
    rtol: tl.tensor,
    max_steps: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return V and a bound on its relative error, for Θ in POINT and W in INVERSE."""
    solution, direction, residual = tl.zeros_like(rhs), tl.zeros_like(rhs), rhs
    error, energy = constant(INF, rtol), constant(0, rtol)  # Energy is ⟨V, WVW⟩.
    steps = 0
    going = True
    while going:
        improved = _on_support(block, sandwich(block, POINT, residual))
        # Θ(·)Θ is the preconditioner, and ⟨R, ΘRΘ⟩ bounds the squared error.
        before, error = error, tl.sum(residual * improved)
        going = (error > rtol * rtol * energy) & (steps < max_steps)
        if going:
            direction = improved + direction * (error / before)
            image = _on_support(block, sandwich(block, INVERSE, direction))
            curvature = tl.sum(direction * image)
            going = curvature > 0
            length = tl.where(going, error / curvature, 0.0)
            solution += length * direction
            residual -= length * image
            energy += length * error
            steps += 1
    return symmetric_part(solution), tl.where(error != 0, tl.sqrt(tl.abs(error / energy)), 0.0)
