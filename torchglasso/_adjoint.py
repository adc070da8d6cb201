"""The backward pass, for every solver, by implicit differentiation.

On the support A the optimum satisfies Θ⁻¹ = S + Λ∘sign(Θ), and off it Θ stays zero under a small
change. So for an upstream gradient G, solve (WVW)_A = G_A: then ∂S = −V and ∂Λ = −V∘sign(Θ). The
objective needs no solve, because it is stationary in Θ: ∂S = Θ and ∂Λ = |Θ|.
"""

from typing import Any

import torch
from torch import Tensor

from ._errors import ConvergenceWarning, warn
from ._hessian import solve_on_support
from ._host import to_host
from ._kernels.reference import outer
from ._linalg import accurate_inverse, diagonal, full_precision, symmetric_part

_RTOL = {torch.float64: 1e-7, torch.float32: 1e-4}
_MAX_STEPS = 2000


def input_gradients(
    precision: Tensor,
    alpha: Tensor,
    penalize_diagonal: bool,
    to_precision: Tensor | None,
    to_objective: Tensor | None,
    traced: bool,
) -> tuple[Tensor, Tensor]:
    """Return ∂S and ∂Λ, shaped like the precision. A member that was invalid gets zeros."""
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    valid = ~precision[..., :1, :1].isnan()
    precision = precision.where(valid, identity)
    to_S = torch.zeros_like(precision)
    if to_objective is not None:
        to_S = to_objective[..., None, None].to(precision.dtype).where(valid, 0) * precision
    if to_precision is not None:
        # An unpenalised entry is free to move, even if it happens to be zero.
        free = (alpha == 0).to(precision.device).expand_as(precision)
        support = ((precision != 0) | (free & free.mT)) & valid
        solve = _traced_solve if traced else _InverseHessian.apply
        to_S = to_S - solve(precision, support, to_precision)
    to_penalty = to_S * precision.sign()
    return to_S, to_penalty if penalize_diagonal else to_penalty * (1 - identity)


def _solve(precision: Tensor, support: Tensor, upstream: Tensor) -> Tensor:
    shape, p = precision.shape, precision.shape[-1]
    precision, support, upstream = (x.reshape(-1, p, p) for x in (precision, support, upstream))
    if precision.numel() == 0:
        return precision.new_zeros(shape)
    with full_precision(precision):
        # Work with a unit diagonal and a right-hand side near 1, whatever the user's units.
        units = outer(diagonal(precision).sqrt())
        precision, rhs = precision / units, symmetric_part(upstream.where(support, 0)) * units
        size = rhs.abs().amax((-2, -1), keepdim=True)
        rhs, rtol = rhs / size.where(size != 0, 1), _RTOL[precision.dtype]
        solution, error = solve_on_support(
            precision, accurate_inverse(precision), support.to(rhs.dtype), rhs, rtol, _MAX_STEPS
        )
    (errors,) = to_host(error)
    if (errors > rtol).any():
        worst = errors[errors > rtol].max()
        warn(
            f"The backward pass did not converge: its relative error may be {worst:.1e}. The "
            "precision is ill-conditioned: use a larger alpha, or float64.",
            ConvergenceWarning,
        )
    # A NaN upstream makes the size NaN, and so reaches the gradient as it would for any operation.
    return (solution * size * units).reshape(shape)


@torch.library.custom_op("torchglasso_traced::inverse_hessian", mutates_args=())
def _traced_solve(precision: Tensor, support: Tensor, upstream: Tensor) -> Tensor:
    return _solve(precision, support, upstream).contiguous()


@_traced_solve.register_fake
def _(precision: Tensor, support: Tensor, upstream: Tensor) -> Tensor:
    return precision.new_empty(precision.shape)


class _InverseHessian(torch.autograd.Function):
    """V from Θ and G. Its own derivative is what second derivatives need."""

    @staticmethod
    def forward(precision: Tensor, support: Tensor, upstream: Tensor) -> Tensor:
        return _solve(precision, support, upstream)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], inputs[1], output)

    @staticmethod
    def backward(ctx: Any, to_solution: Tensor) -> tuple[Tensor, None, Tensor]:  # type: ignore[override]
        precision, support, solution = ctx.saved_tensors
        to_upstream = _InverseHessian.apply(precision, support, to_solution)
        # From dW = −W dΘ W in (WVW)_A = G_A.
        with full_precision(precision):
            W = accurate_inverse(precision)
            half = W @ to_upstream @ W @ solution @ W
        return half + half.mT, None, to_upstream

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs, in_dims, strict=True)
        )
        return _InverseHessian.apply(*stacked), 0
