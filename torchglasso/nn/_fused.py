"""A step's operations in C++, each as one node of autograd with its backward pass written out.

Each also has a plain torch form. That serves other devices, ``torch.compile``, ``torch.func`` and
forward mode, and gives the C++ form its second derivatives.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values
from .._foundations.autograd import in_forward_mode, uncompiled
from .._foundations.forks import fork_safe
from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.operators import build

operators = torch.ops.torchglasso_layers
_ORDINARY = Tensor, torch.nn.Parameter
_LARGE_PRODUCT, _LARGE_IF_TIED = 2**25, 2**23  # In multiplications.


class Operation(Protocol):
    """Its inputs are tensors, or None. So are the upstream gradients."""

    def plain(self, inputs: Sequence[Any]) -> Sequence[Tensor]: ...

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Return the outputs, and what the backward pass needs besides the inputs."""

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]: ...


def suits_cpp(points: Tensor, components: int, is_tied: bool) -> bool:
    """Say whether a step on these points can run in C++, and is faster there.

    The C++ gives each component to one thread, whereas torch's products share out a large one.
    They also serve all the components of a tied mixture at once.
    """
    if not (can_read_values() and is_ordinary(points)) or in_forward_mode():
        return False
    n, p = points.shape[-2:]
    if n * p * p > _LARGE_PRODUCT and components < torch.get_num_threads():
        return False
    if is_tied and components * n * p * p > _LARGE_IF_TIED:
        return False
    return takes_cpu_route(points.device) and points.numel() > 0 and build.is_available("layers")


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
        return None, *ctx.operation.backward(saved, list(map(dense, upstream)), needs)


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
