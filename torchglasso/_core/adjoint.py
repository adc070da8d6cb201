"""A model's adjoint as a torch operation, so that it can be mapped, compiled and differentiated."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.arrays import can_read_values, is_tracked
from .._foundations.autograd import in_forward_mode, nested_tangents, uncompiled
from .._foundations.host import to_host
from .._foundations.linalg import symmetric_part
from .._kernels.common import rules
from .model import Model, Tensors, as_operator
from .settings import Settings
from .shortfall import warn_if_short

RTOL = {torch.float64: 1e-7, torch.float32: 1e-4}
MAX_STEPS = 2000
_SILENT = {torch.float64: 1e-4, torch.float32: 1e-3}  # The most error that gets no warning.
NEAR_GAP = 1e-3  # A result with a larger gap is too far from the optimum for a gradient by sweeps.


def gradient_rtol(settings: Settings, dtype: torch.dtype) -> float:
    """A gap of tol leaves Θ right to about √tol. A gradient is taken a hundred times further."""
    if dtype == torch.float32:
        return RTOL[dtype]
    return min(max(math.sqrt(settings.tolerance(dtype)) / 100, 1e-10), RTOL[dtype])


def solve_adjoint(
    model: Model, settings: Settings, traced: bool, saved: Tensors, *upstream: Tensor
) -> Tensors:
    """Return the model's adjoint. It depends on the inputs only through the precision."""
    precision = saved[0]
    may_be_tracked = torch.is_grad_enabled() or in_forward_mode() or not can_read_values()
    if not (traced or (may_be_tracked and any(map(is_tracked, (precision, *upstream))))):
        return model.adjoint((*saved, *upstream), settings)
    # With one rank throughout, vmap can put its dimension in front of each input.
    inputs = (x.detach()[(None,) * (precision.ndim - x.ndim)] for x in saved[4:])
    tensors = *saved[:3], saved[3].view_as(precision), *inputs, *upstream
    if traced:
        return _compiled_adjoint(model, tensors, settings)
    return _Adjoint.apply(model, settings, *tensors)


def aim_for(rtol: float, growth: Tensor) -> Tensor:
    """Return the relative errors to aim for, from the largest ΘᵢᵢWᵢᵢ. ``rules`` says why."""
    return (rules.CONDITIONED / growth.square()).clamp(rules.FINEST_AIM).clamp_max(rtol)


def warn_if_inexact(errors: Tensor, dtype: torch.dtype) -> None:
    """Warn of the errors that the last method, working in some type, has left."""
    (seen,) = to_host(errors)
    if len(missed := seen[~(seen <= _SILENT[dtype])]):
        finding = f"its relative error may be {missed.max():.1e}"
        finding = finding if np.isfinite(missed).all() else "it could not decide the graph's edges"
        warn_if_short(
            f"The backward pass did not converge for {len(missed)} problem(s), even in {dtype}: "
            f"{finding}. The precision is ill-conditioned: raise alpha, add shrinkage, or drop "
            "variables that nearly copy others."
        )


_compiled_adjoint = as_operator(
    "adjoint",
    lambda model, tensors, settings: [
        found.to(like.dtype)
        for found, like in zip(
            model.adjoint(tensors, settings), model.adjoint_like(tensors), strict=True
        )
    ],
    lambda model, tensors, _: model.adjoint_like(tensors),
)


class _Adjoint(torch.autograd.Function):
    """Takes the model, the settings, the saved tensors and the upstream gradient G.

    Its own derivatives are for a model whose first output is V = H⁻¹G, with the Hessian H of
    −logdet on the optimum's face. They follow from dW = −W dΘ W, and so exist to any order.
    """

    @staticmethod
    @uncompiled
    def forward(*given: Any) -> Any:
        return tuple(given[0].adjoint(given[2:], given[1]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs[2:-1], output[0])
        ctx.save_for_forward(*inputs[2:-1], output[0])
        ctx.model, ctx.settings = inputs[:2]

    @staticmethod
    def backward(ctx: Any, to_solution: Tensor, *_: Tensor) -> Any:  # type: ignore[override]
        *saved, solution = ctx.saved_tensors
        bend = ctx.model.curvature(saved[0], solution)
        to_upstream = _Adjoint.apply(ctx.model, ctx.settings, *saved, to_solution)[0]
        return None, None, bend(to_upstream), *[None] * (len(saved) - 1), to_upstream

    @staticmethod
    def jvp(ctx: Any, *of_inputs: Any) -> Any:
        with nested_tangents(ctx) as (*saved, solution):
            bend = ctx.model.curvature(saved[0], solution)
            rhs = of_inputs[-1] + bend(symmetric_part(of_inputs[2]))
            found, sign = _Adjoint.apply(ctx.model, ctx.settings, *saved, rhs)
            return found, torch.zeros_like(found) if sign.is_floating_point() else None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *given: Any) -> Any:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(given[2:], in_dims[2:], strict=True)
        )
        outputs = _Adjoint.apply(*given[:2], *stacked)
        return outputs, (0,) * len(outputs)
