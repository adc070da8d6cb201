"""V from (WVW)_A = G_A, as a torch operation with derivatives of its own, to any order."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engines.adjoint import RTOL, Forward
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import is_tracked
from .._foundations.autograd import nested_tangents, uncompiled
from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.host import to_host
from .._foundations.linalg import accurate_inverse, symmetric_part
from .._problem.arguments import flat_batch
from .pipeline import adjoint_engine


@dataclass(frozen=True)
class Manner:
    """What the backward pass needs of the forward's settings."""

    solver: str
    penalize_diagonal: bool
    tol: float
    wait: bool
    traced: bool


def inverse_hessian(known: Forward, upstream: Tensor, manner: Manner) -> tuple[Tensor, Tensor]:
    """Return V and the optimum's signs. They depend on S and α only through the precision."""
    precision = known.precision
    if not (manner.traced or is_tracked(precision) or is_tracked(upstream)):
        return _solve(known, upstream, manner)
    # With one rank throughout, vmap can put its dimension in front of each.
    others = (x.detach()[(None,) * (precision.ndim - x.ndim)] for x in known[1:])
    if manner.traced:
        settings = manner.solver, manner.penalize_diagonal, manner.tol
        return _OPERATORS[manner.wait](precision, *others, upstream, *settings)
    return _InverseHessian.apply(precision, *others, upstream, manner)


@memory.guarded
def _solve(known: Forward, upstream: Tensor, manner: Manner) -> tuple[Tensor, Tensor]:
    precision, shape = known.precision, known.precision.shape
    if precision.numel() == 0:
        return precision.new_zeros(shape), precision.new_zeros(shape)
    place = tuple(shape[:-2]), shape[-1], precision.device, precision.dtype
    precision, S, alpha, gap, upstream = (
        flat_batch(x, *place) for x in (precision, known.S, known.alpha, known.gap, upstream)
    )
    dual = known.dual.reshape(math.prod(shape[:-2]), *known.dual.shape[-2:])
    solution, sign, errors = adjoint_engine(manner.solver, precision).adjoint(
        Forward(precision, S, alpha, dual, gap), upstream, manner.penalize_diagonal, manner.tol
    )
    if manner.wait and errors is not None:
        warn_if_inexact(errors, RTOL[precision.dtype])
    return solution.reshape(shape).contiguous(), sign.reshape(shape).contiguous()


def warn_if_inexact(errors: Tensor, rtol: float) -> None:
    (seen,) = to_host(errors)
    if len(missed := seen[seen > rtol]):
        warn(
            f"The backward pass did not converge: its relative error may be {missed.max():.1e}. "
            "The precision is ill-conditioned: use a larger alpha, or float64.",
            ConvergenceWarning,
        )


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
        dual: Tensor,
        gap: Tensor,
        upstream: Tensor,
        solver: str,
        penalize_diagonal: bool,
        tol: float,
    ) -> tuple[Tensor, Tensor]:
        manner = Manner(solver, penalize_diagonal, tol, wait, traced=True)
        solution, sign = _solve(Forward(precision, S, alpha, dual, gap), upstream, manner)
        return solution, sign.to(solution.dtype)

    @operator.register_fake
    def _(precision: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        return precision.new_empty(precision.shape), precision.new_empty(precision.shape)

    return operator


_OPERATORS = {
    True: _operator("inverse_hessian", wait=True),
    False: _operator("queued_inverse_hessian", wait=False),
}


class _InverseHessian(torch.autograd.Function):
    """Takes a ``Forward``'s tensors, G and the manner. Its derivatives follow from dW = −W dΘ W."""

    @staticmethod
    @uncompiled
    def forward(*inputs: Any) -> Any:
        return _solve(Forward(*inputs[:-2]), *inputs[-2:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(*inputs[:-2], output[0])
        ctx.save_for_forward(*inputs[:-2], output[0])
        ctx.mark_non_differentiable(output[1])
        ctx.manner = inputs[-1]

    @staticmethod
    def backward(ctx: Any, to_solution: Tensor, _: Tensor) -> Any:  # type: ignore[override]
        *known, solution = ctx.saved_tensors
        to_upstream, _ = _InverseHessian.apply(*known, to_solution, ctx.manner)
        return _curvature(known[0], to_upstream, solution), *[None] * 4, to_upstream, None

    @staticmethod
    def jvp(ctx: Any, of_precision: Tensor, *others: Any) -> Any:  # type: ignore[override]
        with nested_tangents(ctx) as (*known, solution):
            rhs = others[-2] + _curvature(known[0], symmetric_part(of_precision), solution)
            return _InverseHessian.apply(*known, rhs, ctx.manner)[0], None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> Any:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs[:-1], in_dims, strict=False)
        )
        return _InverseHessian.apply(*stacked, inputs[-1]), (0, 0)


def _curvature(precision: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return WAWBW + WBWAW, for two symmetric matrices."""
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    with full_precision(precision):
        W = accurate_inverse(precision.where(precision == precision, identity))
        half = W @ first @ W @ second @ W
    return half + half.mT
