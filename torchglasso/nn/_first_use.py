"""Try the layers' Triton kernels on a device before trusting them there.

The judge is the plain form of each operation, on the CPU and in float64. Its gradients come from
differences, since autograd may be off, or in the middle of a checkpoint.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import CPU, to_device, to_host
from .._kernels.common import dispatch
from .._lasso.first_use import works
from ._density import FusedDensity, Output
from ._fused import Operation
from ._moments import FusedMoments, Moments
from ._regulariser import Regulariser
from ._running import Running

_COUNT, _POINTS, _SIZE = 3, 50, 35  # More than one tile of each, and not a whole number of them.


def triton_kernels_work(like: Tensor) -> bool:
    """Say whether the kernels serve a tensor's device and type."""
    return works(dispatch.Kernels.LAYERS, "any size", like, lambda: _try_all(like))


@torch.no_grad()
def _try_all(like: Tensor) -> None:
    kernels, random = dispatch.layers(), np.random.default_rng(0)

    def send(array: np.ndarray) -> Tensor:
        return to_device(np.array(array), like.device, like.dtype)

    def attempt(operation: Operation, *inputs: np.ndarray) -> list[np.ndarray]:
        with full_precision(like):
            return _try(operation, inputs, send, random)

    X = random.normal(size=(_POINTS, _SIZE)).cumsum(1) / 4
    batch = weights, means, covariances = attempt(
        FusedMoments(kernels, 0.0), X, random.uniform(size=(_POINTS, _COUNT)) ** 4
    )
    # The gradient of "oas" ignores how it follows the weights, so here it must hardly do so.
    for shrinkage, pooling in (("oas", 0.999), (0.2, 0.5)):
        regulariser = Regulariser("mean", shrinkage, True, 0.1, pooling, _POINTS, kernels)  # type: ignore[arg-type]
        S, _ = attempt(regulariser, covariances, weights, np.array(0.1))
    logdets = to_device(-np.linalg.slogdet(S)[1], like.device)
    density = FusedDensity(kernels, Output.MIXTURE, 5.0, logdets, None)
    attempt(density, X, weights, means, np.linalg.inv(S))

    found = []
    for place, own in ((send, kernels), (lambda x: torch.from_numpy(x.copy()), None)):
        batches, seen = (to_device(np.array(x), like.device if own else CPU) for x in (2, 70))
        running = Running(batches, seen, None, None, *map(place, (weights[::-1], 2 * means, S)))
        running.track(Moments(*map(place, batch)), _POINTS, None, place(np.zeros(1)), own)
        found.append(to_host(running.means, running.covariances))
    _compare(*found)


def _try(
    operation: Operation,
    inputs: Sequence[np.ndarray],
    send: Callable[[np.ndarray], Tensor],
    random: np.random.Generator,
) -> list[np.ndarray]:
    """Return the right outputs, or raise unless the kernels give those and the right gradients."""

    def plain(*arrays: Any) -> list[np.ndarray]:
        return to_host(*operation.plain([torch.from_numpy(np.array(x)) for x in arrays]))

    def noise_like(array: np.ndarray) -> np.ndarray:
        noise = random.normal(size=array.shape)
        return noise + noise.swapaxes(1, 2) if array.shape[1:] == (_SIZE, _SIZE) else noise

    sent, right = list(map(send, inputs)), plain(*inputs)
    outputs, kept = operation.forward(sent)
    _compare(to_host(*outputs), right)
    upstream = list(map(noise_like, right))
    gradients: Any = operation.backward(
        [*sent, *kept], list(map(send, upstream)), [True] * len(sent)
    )
    for k, gradient in enumerate(to_host(*gradients)):
        move = 1e-6 * inputs[k] * noise_like(inputs[k])
        up, down = (plain(*inputs[:k], inputs[k] + x, *inputs[k + 1 :]) for x in (move, -move))
        change = sum(np.vdot(x, y - z) for x, y, z in zip(upstream, up, down, strict=True)) / 2
        if not abs(np.vdot(gradient, move) - change) <= 1e-3 * np.linalg.norm(gradient * move):
            raise ArithmeticError("a gradient is wrong")
    return right


def _compare(found: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> None:
    for value, expected in zip(found, right, strict=True):
        if not np.linalg.norm(value - expected) <= 1e-4 * np.linalg.norm(expected):
            raise ArithmeticError("it gave a wrong answer")
