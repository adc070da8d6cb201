"""The backward pass, for every solver, by implicit differentiation.

On the support A the optimum satisfies Θ⁻¹ = S + Λ∘sign(Θ), and off it Θ stays zero under a small
change. So for an upstream gradient G, solve (WVW)_A = G_A: then ∂S = −V and ∂Λ = −V∘sign(Θ). The
objective needs no solve, because it is stationary in Θ: ∂S = Θ and ∂Λ = |Θ|.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.host import to_device, to_host
from .._foundations.linalg import accurate_inverse, diagonal, full_precision, symmetric_part
from .._kernels.reference import outer
from .._problem.blocks import FORCED_ZERO
from .._problem.layout import group_by_size
from .._problem.screening import connected
from .._solvers.hessian import solve_on_support
from .settle import settle

_RTOL = {torch.float64: 1e-7, torch.float32: 1e-4}
_MAX_STEPS = 2000
_SPLIT_FROM = 48  # Below this size, finding the blocks costs more than it saves.


def input_gradients(
    precision: Tensor,
    S: Tensor,
    alpha: Tensor,
    penalize_diagonal: bool,
    to_precision: Tensor | None,
    to_objective: Tensor | None,
    traced: bool,
) -> tuple[Tensor, Tensor]:
    """Return ∂S and ∂Λ, shaped like the precision. A member that was invalid gets zeros."""
    memory.require(
        (5 if to_precision is None else 24) * precision.numel() * precision.element_size(),
        precision.device,
        "The backward pass",
        "Use a smaller batch, or float32.",
    )
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    valid = ~precision[..., :1, :1].isnan()
    precision = precision.where(valid, identity)
    to_S = to_penalty = torch.zeros_like(precision)
    if to_objective is not None:
        to_S = to_objective[..., None, None].to(precision.dtype).where(valid, 0) * precision
        to_penalty = to_S * precision.sign()
    if to_precision is not None:
        S, penalty = (
            symmetric_part(x.detach().to(precision).where(valid, identity)) for x in (S, alpha)
        )
        if not penalize_diagonal:
            penalty = penalty.where(identity == 0, 0)
        solve = _traced_solve if traced else _InverseHessian.apply
        solution, sign = solve(precision, S, penalty, to_precision.where(valid, 0))
        to_S, to_penalty = to_S - solution, to_penalty - solution * sign
    return to_S, to_penalty if penalize_diagonal else to_penalty * (1 - identity)


def _solve(*tensors: Tensor) -> tuple[Tensor, Tensor]:
    """Return V and the optimum's signs, from Θ, S, Λ and G."""
    shape, p = tensors[0].shape, tensors[0].shape[-1]
    precision, S, penalty, upstream = (x.reshape(-1, p, p) for x in tensors)
    if precision.numel() == 0:
        return precision.new_zeros(shape), precision.new_zeros(shape)
    with full_precision(precision):
        solve = _solve_by_blocks if p >= _SPLIT_FROM else _solve_whole
        solution, sign, errors = solve(precision, S, penalty, upstream)
    missed = errors[errors > _RTOL[precision.dtype]]
    if len(missed):
        warn(
            f"The backward pass did not converge: its relative error may be {missed.max():.1e}. "
            "The precision is ill-conditioned: use a larger alpha, or float64.",
            ConvergenceWarning,
        )
    return solution.reshape(shape), sign.reshape(shape)


def _solve_by_blocks(
    precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor, np.ndarray]:
    """V is zero between the blocks that screening finds, and Gᵢᵢ·Θᵢᵢ² for an isolated variable."""
    labels = connected((precision != 0) | (S.abs() > penalty) | (penalty == 0))
    solution = (diagonal(upstream) * diagonal(precision) * diagonal(precision)).diag_embed()
    sign, errors = diagonal(precision).sign().diag_embed(), [np.zeros(0)]
    for layout in group_by_size(labels, np.ones(len(S), dtype=bool)):
        real = outer(to_device(layout.real, S.device))
        parts = [layout.cut(x).where(real, 0) for x in (precision, S, penalty, upstream)]
        own, signs, error = _solve_whole(layout.pad_(parts[0]), layout.pad_(parts[1]), *parts[2:])
        solution, sign = layout.paste(own, solution), layout.paste(signs, sign)
        errors.append(error)
    return solution, sign, np.concatenate(errors)


def _solve_whole(
    precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor, np.ndarray]:
    """Return V, the signs and the relative errors."""
    # Work with a unit diagonal and a right-hand side near 1, whatever the user's units.
    units = outer(diagonal(precision).sqrt())
    penalty = (penalty * units).clamp_max_(FORCED_ZERO)
    precision, sign = settle(precision / units, S * units, penalty)
    # An unpenalised entry is free to move, even if it happens to be zero.
    support = (sign != 0) | (penalty == 0)
    rhs = symmetric_part(upstream.where(support, 0)) * units
    size = rhs.abs().amax((-2, -1), keepdim=True)
    rhs, rtol = rhs / size.where(size != 0, 1), _RTOL[precision.dtype]
    solution, error = solve_on_support(
        precision, accurate_inverse(precision), support.to(rhs.dtype), rhs, rtol, _MAX_STEPS
    )
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    return solution * size * units, sign, to_host(error)[0]


@torch.library.custom_op("torchglasso_traced::inverse_hessian", mutates_args=())
def _traced_solve(
    precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor]:
    solution, sign = _solve(precision, S, penalty, upstream)
    return solution.contiguous(), sign.contiguous()


@_traced_solve.register_fake
def _(precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor) -> tuple[Tensor, Tensor]:
    return precision.new_empty(precision.shape), precision.new_empty(precision.shape)


class _InverseHessian(torch.autograd.Function):
    """V from Θ and G. Its own derivative is what second derivatives need."""

    @staticmethod
    def forward(precision: Tensor, S: Tensor, penalty: Tensor, upstream: Tensor) -> Any:
        return _solve(precision, S, penalty, upstream)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:3], output[0])
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx: Any, to_solution: Tensor, _: Tensor) -> Any:  # type: ignore[override]
        precision, S, penalty, solution = ctx.saved_tensors
        to_upstream, _ = _InverseHessian.apply(precision, S, penalty, to_solution)
        # From dW = −W dΘ W in (WVW)_A = G_A.
        with full_precision(precision):
            W = accurate_inverse(precision)
            half = W @ to_upstream @ W @ solution @ W
        return half + half.mT, None, None, to_upstream

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> Any:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs, in_dims, strict=True)
        )
        return _InverseHessian.apply(*stacked), (0, 0)
