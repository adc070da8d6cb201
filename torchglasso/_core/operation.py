"""Any model's solve as a torch operation: for autograd, ``torch.func`` and ``torch.compile``.

A call that involves none of them goes straight to the model. The operation's tensors are the
model's inputs, and then ``init`` if that has to be traced. Its outputs are the precision and
the objective's linear terms, which have derivatives. Under ``torch.func`` and ``torch.compile`` the
result's other tensors follow, and then the dual points that the backward pass starts from.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import (
    SEQUENCES,
    ArrayLike,
    as_tensor,
    can_read_values,
    column_names,
    home_device,
    is_tracked,
    placement,
    with_names,
)
from .._foundations.autograd import in_forward_mode, nested_tangents, uncompiled
from .._foundations.forks import fork_safe
from .._foundations.host import CPU, check_capturable, moved
from .._foundations.matching import as_matrix
from .._kernels.plain.reference import wide_dtype
from .adjoint import solve_adjoint
from .model import Model, Optionals, Tensors, as_operator
from .result import Result
from .route import NO_ROUTE
from .scaling import shrunk, warn_of_no_scale
from .settings import Settings
from .shortfall import warn_if_short

_ADJUSTING_COPIES = 5  # Of S, while scale and shrinkage are applied.


def run(model: Model, inputs: Sequence[ArrayLike], settings: Settings) -> Any:
    """Solve, and warn if that ends above the tolerance."""
    if torch.compiler.is_compiling():
        inputs, settings = adjusted(model, inputs, settings)
        if in_forward_mode():  # torch would give an operator a tangent of zero, and say nothing.
            return torch.compiler.disable(run)(model, inputs, settings)
        return _run_traced(model, inputs, settings)
    result, complaint = run_quietly(model, inputs, settings)
    if complaint:
        warn_if_short(complaint)
    return result


@fork_safe
def run_quietly(
    model: Model, inputs: Sequence[ArrayLike], settings: Settings
) -> tuple[Any, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    if not settings.wait:
        check_capturable((*inputs, settings.shrinkage), home_device(inputs[0], settings.device))
    inputs, settings = adjusted(model, inputs, settings)
    transformed = not can_read_values()
    if not (transformed or any(map(_wants_derivative, inputs))):
        return model.solve(inputs, settings)
    S = as_matrix(inputs[0], "S")
    pairs = zip((S, *inputs[1:]), model.inputs, strict=True)
    tensors = [read_input(value, name, S, settings) for value, name in pairs]
    found: list[Any] = []

    def solve(tensors: Tensors) -> list[Tensor]:
        arguments: list[Any] = list(tensors)
        if isinstance(inputs[1], float) and not transformed:  # A number is far quicker to read.
            arguments[1] = inputs[1]
        found[:] = _solve(model, arguments, settings)
        return found[2]

    settings = settings.but(progress=bool(settings.progress))
    if transformed:  # The start may be batched, so it must be an input.
        outputs = _Transformed.apply(model, settings, solve, *tensors, *_init_tensors(settings))
    else:
        outputs = _Solve.apply(model, settings, solve, *tensors)
    result, complaint, _ = found
    fields = vars(result)
    fields.update(zip(model.outputs, outputs, strict=False), names=column_names(S))
    if transformed:
        fields["_start"] = None
    return result, complaint


def adjusted(
    model: Model, inputs: Sequence[ArrayLike], settings: Settings, n_samples: Any = None
) -> tuple[Sequence[ArrayLike], Settings]:
    """Apply ``scale`` and ``shrinkage``. Return the inputs, and settings that have neither."""
    if not settings.adjusts:
        return inputs, settings
    n_samples = getattr(inputs[0], "n_samples", None) if n_samples is None else n_samples
    S = as_matrix(inputs[0], "S")
    pairs = zip((S, *inputs[1:]), model.inputs, strict=True)
    names, (S, *others) = column_names(S), [read_input(x, name, S, settings) for x, name in pairs]
    _require_room_to_adjust(model.shape([x.shape for x in (S, *others)]), S)
    # A float32 S keeps its type, since that says how much asymmetry is rounding.
    if S.dtype not in (torch.float32, torch.float64):
        S = S.to(placement(S, CPU, settings.dtype)[1])
    if settings.wait and not settings.in_layer:  # A layer chooses when to look.
        warn_of_no_scale(S, settings.scale)
    options = settings.scale, settings.shrinkage, n_samples, settings.on_error == "raise"
    S, units = shrunk(S, *options)
    inputs = with_names(S, names), *(others if units is None else model.scaled(others, units))
    return inputs, replace(settings, scale="absolute", shrinkage=0.0)


def _require_room_to_adjust(shape: Sequence[int], S: Tensor) -> None:
    needed = _ADJUSTING_COPIES * math.prod(shape) * max(4, S.element_size())
    if not memory.fits(needed, S.device):
        subject = f"Applying scale and shrinkage to a problem of shape {tuple(shape)}"
        is_batch = math.prod(shape[:-2]) > 1
        remedy = memory.IN_PARTS if is_batch else "Apply them yourself, to S in place and to alpha."
        memory.require(needed, S.device, subject, remedy)


def read_input(value: ArrayLike, name: str, S: Tensor, settings: Settings) -> Tensor:
    """Read one of the matrices that go with S, in a way that ``torch.compile`` can trace."""
    value = value if value is S else as_matrix(value, name, column_names(S))
    if isinstance(value, Tensor) or not torch.compiler.is_compiling():
        return as_tensor(value, name)
    if isinstance(value, int | float):
        # A CUDA graph takes no host tensor. Only arithmetic lets a number stay a variable.
        device = CPU if settings.wait else S.device
        return torch.ones((), dtype=wide_dtype(device), device=device) * value
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def _wants_derivative(value: ArrayLike) -> bool:
    if isinstance(value, SEQUENCES):
        return any(_wants_derivative(item) for item in value if isinstance(item, Tensor))
    return isinstance(value, Tensor) and is_tracked(value)


def _init_tensors(settings: Settings) -> list[Tensor]:
    init = settings.init._graph if isinstance(settings.init, Result) else settings.init
    return [] if init is None else [as_tensor(init, "init").detach()]


def _solve(model: Model, tensors: Tensors, settings: Settings) -> tuple[Any, Any, list[Tensor]]:
    """Return the result, its warning, and the operation's outputs."""
    inputs, init = tensors[: len(model.inputs)], tensors[len(model.inputs) :]
    result, complaint = model.solve(inputs, settings.but(init=init[0]) if init else settings)
    precision, start = result.precision, result._start
    if start is not None and start.pending is not None:
        memory.require(precision.nbytes, precision.device, "A gradient", "Use a smaller batch.")
        # The graph holds these, so the blocks' own can go.
        start.dual, start.pending = start.pending(), None
    dual = torch.zeros_like(precision) if start is None or start.dual is None else start.dual
    fields = vars(result)
    return result, complaint, [*[fields[name] for name in model.outputs], dual]


def _own_outputs(outputs: Tensors) -> list[Tensor]:
    """Return all the outputs as tensors of their own, with the dual points like the precisions."""
    dual = outputs[-1].view_as(outputs[0]).to(outputs[0].device)
    return [x.detach() for x in (*outputs[:-1], dual)]


def _remember(
    ctx: Any, model: Model, tensors: Tensors, settings: Settings, outputs: Tensors, traced: bool
) -> None:
    """Keep the problem and its answer, and no iterate or start, for the derivatives."""
    precision, _, gap, _, n_iter, *_, dual = outputs
    saved = precision, gap, n_iter, dual, *tensors[: len(model.inputs)]
    ctx.save_for_backward(*saved)
    if not traced:
        ctx.save_for_forward(*saved)
    ctx.set_materialize_grads(False)
    if settings.init is not None or settings.callback is not None:
        settings = settings.but(init=None, callback=None)
    ctx.call = model, settings, traced, len(tensors)


def _remember_all(ctx: Any, *call: Any, traced: bool) -> None:
    model, tensors, settings, outputs = call
    _remember(ctx, model, tensors, settings, outputs, traced)
    ctx.mark_non_differentiable(*outputs[2:])


@fork_safe
def _gradients(ctx: Any, upstream: Optionals, needs: Sequence[bool]) -> list[Any]:
    model, settings, traced, count = ctx.call
    saved = ctx.saved_tensors
    solve = functools.partial(solve_adjoint, model, settings, traced)
    found = model.gradients(saved, upstream[:2], needs, settings, solve)
    fitted: list[Tensor | None] = [None] * count
    for k, (gradient, x) in enumerate(zip(found, saved[4:], strict=False)):
        if needs[k] and gradient is not None:
            gradient = gradient if gradient.shape == x.shape else gradient.sum_to_size(x.shape)
            fitted[k] = moved(gradient, x.device, x.dtype)
    return fitted


class _Solve(torch.autograd.Function):
    """Takes the model, the settings, a function that solves, and then the tensors."""

    @staticmethod
    @uncompiled
    def forward(ctx: Any, model: Model, settings: Settings, solve: Any, *tensors: Tensor) -> Any:
        outputs = solve(tensors)
        outputs[0], outputs[1] = outputs[0].detach(), outputs[1].detach()
        _remember(ctx, model, tensors, settings, outputs, traced=False)
        return outputs[0], outputs[1]

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        return None, None, None, *_gradients(ctx, upstream, ctx.needs_input_grad[3:])

    @staticmethod
    @uncompiled
    def jvp(ctx: Any, *of_inputs: Any) -> Any:
        model, settings, *_ = ctx.call
        solve = functools.partial(solve_adjoint, model, settings, False)
        with nested_tangents(ctx) as saved:
            return tuple(model.tangents(saved, of_inputs[3:], settings, solve))


class _Transformed(_Solve):
    """The form that ``torch.func`` needs. It costs more than a small solve does."""

    @staticmethod
    @uncompiled
    def forward(*given: Any) -> tuple[Tensor, ...]:
        return tuple(_own_outputs(given[2](given[3:])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        _remember_all(ctx, inputs[0], inputs[3:], inputs[1], output, traced=False)

    @staticmethod
    def jvp(ctx: Any, *of_inputs: Any) -> Any:
        return *_Solve.jvp(ctx, *of_inputs), *[None] * (len(ctx.call[0].outputs) - 1)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *given: Any) -> tuple[Any, Any]:
        """Make the mapped dimension the first of the batch."""
        pairs = zip(given[3:], in_dims[3:], strict=True)
        fronted = [x.unsqueeze(0) if dim is None else x.movedim(dim, 0) for x, dim in pairs]
        rank = 1 + len(given[0].shape([x.shape[1:] for x in fronted]))
        S, *others = (x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:]) for x in fronted)
        outputs = _Transformed.apply(*given[:3], S.expand(info.batch_size, *S.shape[1:]), *others)
        return outputs, (0,) * len(outputs)


def _run_traced(model: Model, inputs: Sequence[ArrayLike], settings: Settings) -> Result:
    """Enter the solve into a compiled graph as one operator."""
    if settings.callback is not None:
        raise ValueError(
            "A callback cannot run inside torch.compile: solve outside it, or drop it."
        )
    pairs = zip(inputs, model.inputs, strict=True)
    tensors = [read_input(value, name, inputs[0], settings) for value, name in pairs]
    outputs = _compiled_solve(model, tensors + _init_tensors(settings), settings)
    fields = model.own_fields(outputs[0])
    fields.update(zip(model.outputs, outputs, strict=False))
    return model.result(solver=settings.solver, names=None, route=NO_ROUTE, **fields)


def _solve_and_warn(model: Model, tensors: Tensors, settings: Settings) -> Tensors:
    _, complaint, outputs = _solve(model, tensors, settings)
    warn_if_short(complaint)
    return _own_outputs(outputs)


def _empty_outputs(model: Model, tensors: Tensors, settings: Settings) -> Tensors:
    device, dtype = placement(tensors[0], settings.device, settings.dtype)
    precision = torch.empty(model.shape([x.shape for x in tensors]), dtype=dtype, device=device)
    batch, types = (
        precision.shape[: -model.rank],
        (wide_dtype(device), dtype, torch.bool, torch.int64),
    )
    numbers = [precision.new_empty(batch, dtype=kind) for kind in types]
    own = [x for x in model.own_fields(precision).values() if isinstance(x, Tensor)]
    return precision, *numbers, *own, precision


_compiled_solve = as_operator(
    "solve",
    _solve_and_warn,
    _empty_outputs,
    lambda ctx, upstream: _gradients(ctx, upstream, ctx.needs_input_grad[1]),
    functools.partial(_remember_all, traced=True),
)
