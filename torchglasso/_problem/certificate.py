"""Bounds on F(Θ) − optimum.

Any positive definite W′ = S + U with |U| ≤ Λ proves that the optimum is at least logdet W′ + m. The
gap to F(Θ) is the sum of two terms that are never negative,

    tr(ΘW′) − logdet(ΘW′) − m        and        Σ(Λ∘|Θ| − Θ∘U).

The second vanishes if U = Λ∘sign(Θ) on the support. With δ² = tr((ΘW′ − I)²) < 1, the first is at
most −δ − log(1 − δ), and if one of Θ and W′ is positive definite then so is the other. That bound
needs no factorisation, and does not drown in rounding as a difference of log-determinants does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._foundations.host import Batch
from .._foundations.linalg import diagonal, factorise, trace
from .._kernels.reference import linear_terms, total
from .blocks import Blocks


@dataclass
class Certificate(Batch):
    """A positive definite precision for each block, with a bound on its excess."""

    precision: Tensor
    linear: Tensor  # tr(SΘ) + ΣΛ∘|Θ|
    objective: Tensor
    gap: Tensor  # Of the whole block; inf where there is no bound.
    dual: Tensor | None = None  # W′, if it says more than the precision's inverse does.
    subgradient: Tensor | None = None  # The one of minimum norm, if the solver has it anyway.


def rounding(precision: Tensor) -> Tensor:
    """Return the allowance for rounding in δ, and in an objective.

    Scaling, and the backward error of a factorisation, move each entry of a unit-diagonal W′ by
    about eps. That moves logdet W′, and δ, by about eps·tr Θ.
    """
    return 4 * torch.finfo(precision.dtype).eps * trace(precision)


def gap_from_residual(delta_squared: Tensor, precision: Tensor) -> Tensor:
    """Return −δ − log(1 − δ), or inf if δ ≥ 1."""
    delta = delta_squared.abs().sqrt() + rounding(precision)
    # The series δ²/2 + δ³/3 + … is below this geometric one, which does not cancel for small δ.
    series = delta.square() * (0.5 + delta / (3 * (1 - delta)))
    return series.where(delta < 0.01, -delta - (-delta).log1p()).where(delta < 1, torch.inf)


def certify_pair(
    blocks: Blocks,
    precision: Tensor,
    offset: Tensor,
    tol: float,
    logdet_precision: Tensor,
    logdet_dual: Tensor | None = None,
) -> Certificate:
    """Certify Θ by W′ = S + U. Either may be indefinite, which gives a gap of inf."""
    linear = linear_terms(precision, blocks.S, blocks.penalty)
    objective = linear - logdet_precision
    dual = blocks.S + offset
    if logdet_dual is None:
        _, logdet_dual = factorise(dual)
    # W′ may be far worse conditioned than Θ, but only by as much as the gap itself is large.
    gap = 1.01 * (objective - logdet_dual - dual.shape[-1]).clamp_min(0) + rounding(precision)
    if tol < 1e6 * blocks.eps:  # Rounding may then keep the log-determinants from showing tol.
        slack = total(precision.sign().mul_(blocks.penalty).sub_(offset).mul_(precision))
        residual = precision @ dual
        diagonal(residual).sub_(1)
        # E's entries can be far larger than δ. Each is out by about eps·Θᵢᵢ, and the sum cancels.
        lost = 4 * blocks.eps * diagonal(precision).amax(-1) * torch.linalg.matrix_norm(residual)
        bound = gap_from_residual(total(residual * residual.mT).abs() + lost, precision) + slack
        gap = gap.fmin(bound)
    gap = gap.where(objective.isfinite() & ~gap.isnan(), torch.inf)
    return Certificate(precision, linear, objective, gap, dual)


def is_unbounded(precision: Tensor, linear: Tensor) -> Tensor:
    """Say whether a positive definite Θ shows that the problem has no solution.

    If tr(SΘ) + ΣΛ∘|Θ| ≤ 0, then F(cΘ) falls for ever as c grows. At an optimum that sum is m; if Θ,
    scaled to match, has an entry near 1 / eps, then every feasible W′ is singular to rounding.
    """
    largest = diagonal(precision).amax(-1)
    return linear <= 16 * torch.finfo(precision.dtype).eps * precision.shape[-1] * largest
