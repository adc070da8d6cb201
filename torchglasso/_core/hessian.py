"""Solve with the Hessian of −logdet on a support: (WVW)_A = G_A, for V zero off A and W = Θ⁻¹.

Both the backward pass and a Newton step of ``refit`` are this system. It is solved by conjugate
gradients, without forming the Hessian, and preconditioned by the whole Hessian's inverse Θ(·)Θ.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._foundations.host import some, to_host
from .._foundations.linalg import symmetric_part
from .._kernels.reference import total

Operator: TypeAlias = Callable[[Tensor], Tensor]

_CHECK_EVERY = 4  # Each check waits for the device.


def solve_on_support(
    precision: Tensor, covariance: Tensor, support: Tensor, rhs: Tensor, rtol: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Return V, and a bound on its relative error in the Hessian's norm, for a ``(b, p, p)`` batch.

    ``support`` is 1 on A and 0 off it, and ``rhs`` is symmetric and zero off A. Every step lowers
    the quadratic, so a V that is cut short is still a direction of descent.
    """
    solution, error = conjugate_gradients(
        lambda direction: (covariance @ direction @ covariance).mul_(support),
        # ⟨R, ΘRΘ⟩ bounds the squared error: a block of an inverse exceeds the block's inverse.
        lambda residual: (precision @ residual @ precision).mul_(support),
        rhs,
        rtol,
        max_steps,
    )
    return symmetric_part(solution), error


def conjugate_gradients(
    hessian: Operator, preconditioner: Operator, rhs: Tensor, rtol: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Solve a system for each index of the first axis. Return too its preconditioned residual."""

    def per_member(scalars: Tensor) -> Tensor:
        return scalars.to(rhs.dtype).view(-1, *[1] * (rhs.ndim - 1))

    def inner(first: Tensor, second: Tensor) -> Tensor:
        return total((first * second).flatten(1, -2))

    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = preconditioner(residual)
    error = inner(residual, direction)
    energy = torch.zeros_like(error)  # ⟨V, HV⟩
    for step in range(max_steps):
        active = error > rtol**2 * energy
        if step % _CHECK_EVERY == 0 and not some(to_host(active)[0]):
            break
        image = hessian(direction)
        curvature = inner(direction, image)
        active &= curvature > 0
        length = (error / curvature).where(active, 0)
        solution.addcmul_(per_member(length), direction)
        residual.addcmul_(per_member(-length), image)
        energy += length * error
        improved = preconditioner(residual)
        before, error = error, inner(residual, improved)
        direction = improved.addcmul_(per_member((error / before).where(active, 0)), direction)
    return solution, (error / energy).abs().sqrt().where(error != 0, 0)
