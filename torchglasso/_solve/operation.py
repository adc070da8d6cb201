"""The pipeline as a torch operation: for autograd, ``torch.func`` and ``torch.compile``.

A call that involves none of them goes straight to the pipeline.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._engines.adjoint import Forward
from .._foundations.arrays import (
    SEQUENCES,
    ArrayLike,
    as_tensor,
    can_read_values,
    column_names,
    is_tracked,
    placement,
)
from .._foundations.autograd import in_forward_mode, nested_tangents, uncompiled
from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.host import CPU, moved
from .._foundations.matching import as_matrix
from .._kernels.dispatch import takes_cpu_route
from .._kernels.reference import wide_dtype
from .._problem.arguments import broadcast_batch
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from .gradients import input_gradients, output_tangents
from .inverse_hessian import Manner
from .pipeline import dual_for_adjoint, run_pipeline

_FIELDS = "precision", "_linear", "gap", "converged", "n_iter"
# The settings that a compiled graph carries, with their types in the operator's schema.
_PLAIN_SETTINGS = {
    "penalize_diagonal": "bool",
    "tol": "float?",
    "max_iter": "int?",
    "screen": "bool",
    "device": "Device?",
    "dtype": "ScalarType?",
    "on_error": "str",
    "progress": "bool",
    "solver": "str",
    "fallback": "bool",
    "stop": "str",
}


def run(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Result:
    """Solve, and warn if that ends above the tolerance."""
    if torch.compiler.is_compiling():
        if in_forward_mode():  # torch would give an operator a tangent of zero, and say nothing.
            return torch.compiler.disable(run)(S, alpha, settings)
        return _run_traced(S, alpha, settings)
    result, complaint = run_quietly(S, alpha, settings)
    if complaint:
        warn(complaint, ConvergenceWarning)
    return result


def run_quietly(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    transformed = not can_read_values()
    if not (transformed or _wants_derivative(S) or _wants_derivative(alpha)):
        return run_pipeline(S, alpha, settings)
    S = as_matrix(S, "S")
    alpha = as_matrix(alpha, "alpha", column_names(S))
    call, init = _Call(replace(settings, progress=bool(settings.progress))), None
    if transformed and settings.init is not None:  # It may be batched, so it must be an input.
        init = _init_tensor(settings.init)
    outputs = _Solve.apply(as_tensor(S, "S"), as_tensor(alpha, "alpha"), init, call)
    duals = None if transformed else call.result._duals
    if isinstance(duals, tuple) and not isinstance(duals, DenseDuals) and outputs[-1].numel():
        duals = DenseDuals(outputs[-1])  # The graph holds these, so the blocks' own can go.
    result = Result(
        solver=call.result.solver, names=column_names(S), _duals=duals, **_fields(outputs)
    )
    return result, call.complaint


def _wants_derivative(value: ArrayLike) -> bool:
    if isinstance(value, SEQUENCES):
        return any(_wants_derivative(item) for item in value if isinstance(item, Tensor))
    return isinstance(value, Tensor) and is_tracked(value)


def _init_tensor(init: ArrayLike) -> Tensor:
    return as_tensor(init.precision if isinstance(init, Result) else init, "init").detach()


def _outputs(result: Result, solver: str) -> tuple[Tensor, ...]:
    """Return a result's tensors, the two with derivatives first, and then the adjoint's dual."""
    return *(getattr(result, name) for name in _FIELDS), dual_for_adjoint(result, solver)


def _fields(outputs: tuple[Tensor, ...]) -> dict[str, Any]:
    return dict(zip(_FIELDS, outputs, strict=False))


def _remember(
    ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...], settings: Settings, traced: bool
) -> None:
    """Keep the problem and its answer, and no iterate, for the derivatives."""
    precision, _, gap, *_, dual = output
    ctx.save_for_backward(precision, *inputs[:2], dual, gap)
    if not traced:
        ctx.save_for_forward(precision, *inputs[:2], dual, gap)
    tol = settings.tolerance(precision.dtype)
    ctx.manner = Manner(settings.solver, settings.penalize_diagonal, tol, settings.wait, traced)
    ctx.n_inputs = len(inputs)
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)


def _known(precision: Tensor, S: Tensor, alpha: Tensor, dual: Tensor, gap: Tensor) -> Forward:
    return Forward(precision, S, alpha, dual, gap[..., None, None])


def _backward(ctx: Any, to_precision: Tensor | None, to_objective: Tensor | None, *_: Any) -> Any:
    known, needs = _known(*ctx.saved_tensors), ctx.needs_input_grad
    gradients = input_gradients(known, to_precision, to_objective, ctx.manner, needs[1])
    fitted = [
        moved(gradient.sum_to_size(x.shape), x.device, x.dtype)
        if needed and gradient is not None
        else None
        for gradient, x, needed in zip(gradients, (known.S, known.alpha), needs, strict=False)
    ]
    return *fitted, *[None] * (ctx.n_inputs - 2)


class _Call:
    """Carries what is not a tensor into the pipeline, and out again."""

    result: Result
    complaint: str | None

    def __init__(self, settings: Settings) -> None:
        self.settings = settings


class _Solve(torch.autograd.Function):
    @staticmethod
    @uncompiled
    def forward(S: Tensor, alpha: Tensor, init: Tensor | None, call: _Call) -> tuple[Tensor, ...]:
        settings = call.settings if init is None else replace(call.settings, init=init)
        call.result, call.complaint = run_pipeline(S, alpha, settings)
        return tuple(output.detach() for output in _outputs(call.result, settings.solver))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _remember(ctx, inputs, output, inputs[3].settings, traced=False)

    backward = staticmethod(_backward)  # type: ignore[assignment]

    @staticmethod
    @uncompiled
    def jvp(ctx: Any, of_S: Tensor | None, of_alpha: Tensor | None, *_: Any) -> Any:  # type: ignore[override]
        with nested_tangents(ctx) as saved:
            of_precision, of_objective = output_tangents(_known(*saved), of_S, of_alpha, ctx.manner)
            return of_precision, of_objective.to(wide_dtype(of_precision)), *[None] * 4

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        """Make the mapped dimension the first of the batch."""
        *tensors, call = inputs
        fronted: list[Any] = [
            x if x is None else x.unsqueeze(0) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(tensors, in_dims, strict=False)
        ]
        rank = 3 + len(broadcast_batch(fronted[0].shape[1:], fronted[1].shape[1:]))
        aligned: list[Any] = [
            x if x is None else x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:])
            for x in fronted
        ]
        S, alpha, init = aligned
        outputs = _Solve.apply(S.expand(info.batch_size, *S.shape[1:]), alpha, init, call)
        return outputs, (0,) * len(outputs)


def _run_traced(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Result:
    """Enter the solve into a compiled graph as one operator, whose arguments must be plain."""
    if settings.callback is not None:
        raise ValueError(
            "A callback cannot run inside torch.compile: solve outside it, or drop it."
        )
    alpha = as_matrix(alpha, "alpha", column_names(S))
    if isinstance(alpha, int | float):
        # A CUDA graph takes no host tensor. Only arithmetic lets a number stay a variable.
        device = CPU if settings.wait else S.device
        alpha = torch.ones((), dtype=wide_dtype(device), device=device) * alpha
    elif not isinstance(alpha, Tensor):
        alpha = torch.tensor(alpha, dtype=torch.float64, device="cpu")
    init = None if settings.init is None else _init_tensor(settings.init)
    plain = {name: getattr(settings, name) for name in _PLAIN_SETTINGS}
    plain["progress"] = bool(settings.progress)
    plain["device"] = None if settings.device is None else torch.device(settings.device)
    outputs = (_waiting_solve if settings.wait else _queued_solve)(S, alpha, init, *plain.values())
    return Result(solver=settings.solver, names=None, **_fields(outputs))


def _operator(name: str, wait: bool) -> Any:
    """Make the solve an operator. One that waits for the device must stay out of CUDA graphs."""

    def settings_of(init: Tensor | None, *values: Any) -> Settings:
        return Settings(init=init, wait=wait, **dict(zip(_PLAIN_SETTINGS, values, strict=True)))

    @torch.library.custom_op(
        f"torchglasso_traced::{name}",
        mutates_args=(),
        schema="(Tensor S, Tensor alpha, Tensor? init, "
        + ", ".join(f"{kind} {setting}" for setting, kind in _PLAIN_SETTINGS.items())
        + ") -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
        tags=(torch.Tag.cudagraph_unsafe,) if wait else (),
    )
    def operator(S: Tensor, alpha: Tensor, *rest: Any) -> tuple[Tensor, ...]:
        settings = settings_of(*rest)
        result, complaint = run_pipeline(S, alpha, settings)
        if complaint:
            warn(complaint, ConvergenceWarning)
        return tuple(output.contiguous() for output in _outputs(result, settings.solver))

    @operator.register_fake
    def _(S: Tensor, alpha: Tensor, *rest: Any) -> tuple[Tensor, ...]:
        settings = settings_of(*rest)
        device, dtype = placement(S, settings.device, settings.dtype)
        batch = broadcast_batch(S.shape, alpha.shape)
        precision = torch.empty(*batch, *S.shape[-2:], dtype=dtype, device=device)
        types = wide_dtype(precision), dtype, torch.bool, torch.int64
        dual = precision.new_empty(precision.shape if takes_cpu_route(device) else (*batch, 0, 0))
        return precision, *(precision.new_empty(batch, dtype=kind) for kind in types), dual

    def remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _remember(ctx, inputs, output, settings_of(*inputs[2:]), traced=True)

    operator.register_autograd(_backward, setup_context=remember)
    return operator


_waiting_solve = _operator("solve", wait=True)
_queued_solve = _operator("queued_solve", wait=False)
