"""Solve with a joint model's Hessian, on the face of the penalty on which the optimum lies.

On that face zeros stay zero and ties stay tied. The Hessian is w·W(·)W for each class, and the
group link adds its curvature C = c(I − nnᵀ) / ‖θ‖ for each entry, which is huge where ‖θ‖ is small.

With D for the diagonal of the first part, J = (D + C)⁻¹ on the face is cheap. The preconditioner
JD·Θ(·)Θ/w·DJ + JCJ is J if Θ is diagonal, and is ``hessian``'s if nothing is coupled.
"""

import torch
from torch import Tensor

from ..._core.hessian import solve_accurately
from ..._foundations.linalg import accurate_inverse, diagonal
from ..._kernels.plain import links
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import outer


class _Ties:
    """The face of a fused link."""

    def __init__(
        self, link: Link, theta: Tensor, alpha: Tensor, coupling: Tensor, metric: Tensor
    ) -> None:
        alone = torch.arange(theta.shape[1], device=theta.device).view(-1, 1, 1)
        self.groups = links.ties(link, theta).where(coupling > 0, alone)
        penalised = links.group_sums((alpha > 0).to(theta.dtype).expand_as(theta), self.groups)
        free = (theta != 0) | (penalised == 0)
        self.compliance = free / links.group_sums(metric, self.groups)

    def solve(self, force: Tensor) -> Tensor:
        return links.group_sums(force, self.groups).mul_(self.compliance)

    def curvature(self, move: Tensor) -> Tensor | float:
        return 0.0


class _Rays:
    """The face of the group link."""

    def __init__(
        self, link: Link, theta: Tensor, alpha: Tensor, coupling: Tensor, metric: Tensor
    ) -> None:
        norm, self.direction = links.value(link, theta), links.slope(link, theta)
        free = (theta != 0) | ((alpha == 0) & ((norm > 0) | (coupling == 0)))
        self.stiffness = (coupling / norm).where(norm > 0, 0)
        self.compliance = free / (metric + self.stiffness)
        # Sherman and Morrison's factor, with a denominator that does not cancel.
        radial = (self.direction.square() * metric * self.compliance).sum(1, keepdim=True)
        self.factor = (self.stiffness / radial).where(norm > 0, 0)

    def solve(self, force: Tensor) -> Tensor:
        along = self._along(force * self.compliance).mul_(self.factor)
        return along.add_(force).mul_(self.compliance)

    def curvature(self, move: Tensor) -> Tensor | float:
        return (move - self._along(move)).mul_(self.stiffness)

    def _along(self, move: Tensor) -> Tensor:
        return (move * self.direction).sum(1, keepdim=True) * self.direction


def solve_on_face(
    link: Link,
    precision: Tensor,
    alpha: Tensor,
    coupling: Tensor,
    weights: Tensor,
    rhs: Tensor,
    rtol: Tensor,
    max_steps: int,
) -> tuple[Tensor, Tensor]:
    """Return V for ``(b, K, p, p)`` optima and a symmetric right-hand side, and its error."""
    covariance, metric = accurate_inverse(precision), weights / outer(diagonal(precision))
    face = (_Rays if link == Link.GROUP else _Ties)(link, precision, alpha, coupling, metric)

    def hessian(move: Tensor) -> Tensor:
        return (covariance @ move @ covariance).mul_(weights).add_(face.curvature(move))

    def preconditioner(residual: Tensor) -> Tensor:
        move = face.solve(residual)
        spread = (precision @ (move * metric) @ precision).div_(weights).mul_(metric)
        return face.solve(spread.add_(face.curvature(move)))

    return solve_accurately(hessian, preconditioner, rhs, rtol, max_steps)
