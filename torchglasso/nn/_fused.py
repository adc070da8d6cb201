"""A step's operations, each as one node of autograd with its backward pass written out.

Their kernels are in C++ on the CPU, and in Triton on a GPU. Each also has a plain torch form. That
serves other devices, ``torch.compile``, ``torch.func``, forward mode and second derivatives.
"""

import contextlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any, Protocol, TypeAlias

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.arrays import can_read_values
from .._foundations.autograd import in_forward_mode, uncompiled
from .._foundations.forks import fork_safe

Kernels: TypeAlias = Any  # The C++ operators, the module of Triton's, or None for plain torch.
_ORDINARY = Tensor, torch.nn.Parameter
_AS_IT_IS = contextlib.nullcontext()


class Operation(Protocol):
    """Its inputs are tensors, or None. So are the upstream gradients."""

    @property
    def kernels(self) -> Kernels: ...

    def plain(self, inputs: Sequence[Any]) -> Sequence[Tensor]: ...

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Return the outputs, and what the backward pass needs besides the inputs."""

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]: ...


def in_triton(kernels: Kernels) -> bool:
    return isinstance(kernels, ModuleType)


def can_take(kernels: Kernels, tensor: Tensor, like: Tensor) -> bool:
    """Say whether kernels can read a tensor's values, beside those of one that they can."""
    if kernels is None or in_triton(kernels):
        return kernels is not None and tensor.device == like.device
    return is_ordinary(tensor)


def is_ordinary(tensor: Tensor) -> bool:
    """Say whether a tensor's values are in the host's memory, where C++ can read them."""
    return type(tensor) in _ORDINARY and tensor.is_cpu


def dense(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def fused(operation: Operation, *inputs: Tensor | None) -> tuple[Tensor, ...]:
    return _Fused.apply(operation, *map(dense, inputs))


class _Fused(torch.autograd.Function):
    @staticmethod
    @uncompiled
    @fork_safe
    def forward(ctx: Any, operation: Operation, *inputs: Any) -> tuple[Tensor, ...]:
        with _exactly(operation, inputs[0]):
            outputs, kept = operation.forward(inputs)
        ctx.operation = operation
        ctx.save_for_backward(*inputs, *kept)
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @uncompiled
    @fork_safe
    def backward(ctx: Any, *upstream: Tensor | None) -> Any:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        if all(part is None for part in upstream):
            return None, *[None for _ in needs]
        if torch.is_grad_enabled() or in_forward_mode() or not can_read_values():
            return None, *_plain_gradients(ctx.operation, saved[: len(needs)], upstream, needs)
        with _exactly(ctx.operation, saved[0]):
            return None, *ctx.operation.backward(saved, list(map(dense, upstream)), needs)


def _exactly(operation: Operation, like: Tensor) -> contextlib.AbstractContextManager[object]:
    """The C++ has products of its own, which autocast does not reach."""
    return full_precision(like) if in_triton(operation.kernels) else _AS_IT_IS


def _plain_gradients(
    operation: Operation, inputs: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
) -> list[Tensor | None]:
    has_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # One input may have been made from another. Views of them keep the derivatives partial.
        views = [x.view_as(x) if need else x for x, need in zip(inputs, needs, strict=True)]
        pairs = zip(operation.plain(views), upstream, strict=True)
        used = [(output, own) for output, own in pairs if own is not None and output.requires_grad]
    if not used:
        return [None for _ in needs]
    outputs, gradients = zip(*used, strict=True)
    wanted = [view for view, need in zip(views, needs, strict=True) if need]
    found = iter(
        torch.autograd.grad(outputs, wanted, gradients, create_graph=has_graph, allow_unused=True)
    )
    return [next(found) if need else None for need in needs]
