"""The backward pass, for every solver, by implicit differentiation.

On the support A the optimum satisfies Θ⁻¹ = S + Λ∘sign(Θ), and off it Θ stays zero under a small
change. So for an upstream gradient G, solve (WVW)_A = G_A: then ∂S = −V and ∂Λ = −V∘sign(Θ). The
objective needs no solve, because it is stationary in Θ: ∂S = Θ and ∂Λ = |Θ|.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engines.adjoint import RTOL
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.host import to_host
from .._foundations.linalg import accurate_inverse
from .._problem.arguments import flat_batch
from .pipeline import adjoint_engine


@dataclass(frozen=True)
class Manner:
    """What the backward pass needs of the forward's settings."""

    solver: str
    penalize_diagonal: bool
    wait: bool
    traced: bool


def input_gradients(
    precision: Tensor,
    S: Tensor,
    alpha: Tensor,
    to_precision: Tensor | None,
    to_objective: Tensor | None,
    manner: Manner,
) -> tuple[Tensor, Tensor]:
    """Return ∂S and ∂Λ, shaped like the precision. A member that was invalid gets zeros."""
    memory.require(
        5 * precision.numel() * precision.element_size(),
        precision.device,
        "The backward pass",
        "Use a smaller batch, or float32.",
    )
    if to_precision is None:
        to_S = to_penalty = torch.zeros_like(precision)
    else:
        # With one rank throughout, vmap can put its dimension in front of each.
        S, alpha = (x.detach()[(None,) * (precision.ndim - x.ndim)] for x in (S, alpha))
        solution, sign = _inverse_hessian(precision, S, alpha, to_precision, manner)
        to_S = -solution
        to_penalty = to_S * sign
    if to_objective is not None:
        valid = precision == precision
        weight, own = to_objective[..., None, None].to(precision.dtype), precision.where(valid, 0)
        weight = weight.where(valid, 0)
        to_S, to_penalty = to_S.addcmul(weight, own), to_penalty.addcmul(weight, own.abs())
    if not manner.penalize_diagonal:
        identity = torch.eye(precision.shape[-1], dtype=torch.bool, device=precision.device)
        to_penalty = to_penalty.masked_fill(identity, 0)
    return to_S, to_penalty


def _inverse_hessian(
    precision: Tensor, S: Tensor, alpha: Tensor, upstream: Tensor, manner: Manner
) -> Any:
    if not manner.traced:
        return _InverseHessian.apply(precision, S, alpha, upstream, manner)
    return _OPERATORS[manner.wait](
        precision, S, alpha, upstream, manner.solver, manner.penalize_diagonal
    )


@memory.guarded
def _solve(
    precision: Tensor, S: Tensor, alpha: Tensor, upstream: Tensor, manner: Manner
) -> tuple[Tensor, Tensor]:
    """Return V and the optimum's signs."""
    shape = precision.shape
    if precision.numel() == 0:
        return precision.new_zeros(shape), precision.new_zeros(shape)
    place = tuple(shape[:-2]), shape[-1], precision.device, precision.dtype
    precision, S, alpha, upstream = (flat_batch(x, *place) for x in (precision, S, alpha, upstream))
    solution, sign, errors = adjoint_engine(manner.solver, precision).adjoint(
        precision, S, alpha, upstream, manner.penalize_diagonal
    )
    if manner.wait:
        (seen,) = to_host(errors)
        if len(missed := seen[seen > RTOL[precision.dtype]]):
            warn(
                "The backward pass did not converge: its relative error may be "
                f"{missed.max():.1e}. The precision is ill-conditioned: use a larger alpha, or "
                "float64.",
                ConvergenceWarning,
            )
    return solution.reshape(shape).contiguous(), sign.reshape(shape).contiguous()


def _operator(name: str, wait: bool) -> Any:
    """Make the solve opaque to ``torch.compile``, which must keep one that waits out of graphs."""

    @torch.library.custom_op(
        f"torchglasso_traced::{name}",
        mutates_args=(),
        tags=(torch.Tag.cudagraph_unsafe,) if wait else (),
    )
    def operator(
        precision: Tensor,
        S: Tensor,
        alpha: Tensor,
        upstream: Tensor,
        solver: str,
        penalize_diagonal: bool,
    ) -> tuple[Tensor, Tensor]:
        return _solve(precision, S, alpha, upstream, Manner(solver, penalize_diagonal, wait, True))

    @operator.register_fake
    def _(precision: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        return precision.new_empty(precision.shape), precision.new_empty(precision.shape)

    return operator


_OPERATORS = {
    True: _operator("inverse_hessian", wait=True),
    False: _operator("queued_inverse_hessian", wait=False),
}


class _InverseHessian(torch.autograd.Function):
    """V from Θ and G. Its own derivative is what second derivatives need."""

    @staticmethod
    def forward(
        precision: Tensor, S: Tensor, alpha: Tensor, upstream: Tensor, manner: Manner
    ) -> Any:
        return _solve(precision, S, alpha, upstream, manner)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:3], output[0])
        ctx.mark_non_differentiable(output[1])
        ctx.manner = inputs[4]

    @staticmethod
    def backward(ctx: Any, to_solution: Tensor, _: Tensor) -> Any:  # type: ignore[override]
        precision, S, alpha, solution = ctx.saved_tensors
        to_upstream, _ = _InverseHessian.apply(precision, S, alpha, to_solution, ctx.manner)
        identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
        # From dW = −W dΘ W in (WVW)_A = G_A.
        with full_precision(precision):
            W = accurate_inverse(precision.where(precision == precision, identity))
            half = W @ to_upstream @ W @ solution @ W
        return half + half.mT, None, None, to_upstream, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> Any:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs[:4], in_dims, strict=False)
        )
        return _InverseHessian.apply(*stacked, inputs[4]), (0, 0)
