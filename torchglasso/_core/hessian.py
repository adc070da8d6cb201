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
from .._kernels.common import rules
from .._kernels.plain.reference import total

Operator: TypeAlias = Callable[[Tensor], Tensor]

_CHECK_EVERY = 4  # Each check waits for the device.
_REFINEMENTS = 3


def solve_on_support(
    precision: Tensor, covariance: Tensor, support: Tensor, rhs: Tensor, rtol: float, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Return V, and a bound on its relative error in the Hessian's norm, for a ``(b, p, p)`` batch.

    ``support`` is 1 on A and 0 off it, and ``rhs`` is symmetric and zero off A. Every step lowers
    the quadratic, so a V that is cut short is still a direction of descent.
    """
    operators = on_support(precision, covariance, support)
    solution, error = conjugate_gradients(*operators, rhs, rtol, max_steps)
    return symmetric_part(solution), error


def on_support(precision: Tensor, covariance: Tensor, support: Tensor) -> tuple[Operator, Operator]:
    """Return the Hessian and its preconditioner."""
    return (
        lambda direction: (covariance @ direction @ covariance).mul_(support),
        # ⟨R, ΘRΘ⟩ bounds the squared error: a block of an inverse exceeds the block's inverse.
        lambda residual: (precision @ residual @ precision).mul_(support),
    )


def solve_accurately(
    hessian: Operator, preconditioner: Operator, rhs: Tensor, rtol: float | Tensor, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Solve for symmetric matrices, and return too the relative errors, as measured.

    The residual that conjugate gradients carry drifts from the true one, and goes on falling after
    the error has stopped. So the true one is formed, and solved for in its turn if it is too large.
    """
    solution, residual, share = torch.zeros_like(rhs), rhs, rtol
    for _ in range(_REFINEMENTS):
        correction, _ = conjugate_gradients(hessian, preconditioner, residual, share, max_steps)
        solution += symmetric_part(correction)
        residual = rhs - symmetric_part(hessian(solution))
        square = _inner(residual, preconditioner(residual))
        error = (square / _inner(solution, rhs)).abs().sqrt().where(square != 0, 0)
        share = rtol / error
        if not some(to_host(error > rules.ACCEPTED * rtol)[0]):
            break
    return solution, error


def conjugate_gradients(
    hessian: Operator, preconditioner: Operator, rhs: Tensor, rtol: float | Tensor, max_steps: int
) -> tuple[Tensor, Tensor]:
    """Solve a system for each index of the first axis. Return too its preconditioned residual."""

    def per_member(scalars: Tensor) -> Tensor:
        return scalars.to(rhs.dtype).view(-1, *[1] * (rhs.ndim - 1))

    solution, residual = torch.zeros_like(rhs), rhs.clone()
    direction = preconditioner(residual)
    error = _inner(residual, direction)
    energy = torch.zeros_like(error)  # ⟨V, HV⟩
    for step in range(max_steps):
        active = error > rtol**2 * energy
        if step % _CHECK_EVERY == 0 and not some(to_host(active)[0]):
            break
        image = hessian(direction)
        curvature = _inner(direction, image)
        active &= curvature > 0
        length = (error / curvature).where(active, 0)
        solution.addcmul_(per_member(length), direction)
        residual.addcmul_(per_member(-length), image)
        energy += length * error
        improved = preconditioner(residual)
        before, error = error, _inner(residual, improved)
        direction = improved.addcmul_(per_member((error / before).where(active, 0)), direction)
    return solution, (error / energy).abs().sqrt().where(error != 0, 0)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return total((first * second).flatten(1, -2))
