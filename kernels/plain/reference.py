"""The element-wise kernels in plain torch: their definition, and what runs where Triton cannot.

Matrices are contiguous and ``(b, p, p)``, a penalty is that or ``(b, 1, 1)``, and a step length is
``(b,)``. Sums come back as ``(b,)`` in the device's widest type. Symmetric input gives exactly
symmetric output: no inexact product is fused with a sum, since torch may fuse in one part of a row
and not in another. Masks are floating point, which torch vectorises and booleans it does not.
"""

import torch
from torch import Tensor

# Above any penalty: adding it with a sign, then clipping, lands on that face of the box.
_PAST_THE_BOX = 1e30


def wide_dtype(place: Tensor | torch.device) -> torch.dtype:
    """Return the widest floating-point type of a device, or of a tensor's."""
    is_mps = place.is_mps if isinstance(place, Tensor) else place.type == "mps"
    return torch.float32 if is_mps else torch.float64


def total(matrix: Tensor) -> Tensor:
    """Sum each matrix: along rows as it is, then across them in the widest type."""
    return matrix.sum(-1).sum(-1, dtype=wide_dtype(matrix))


def outer(vector: Tensor) -> Tensor:
    """Return vvᵀ for each vector."""
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)


def linear_terms(precision: Tensor, S: Tensor, penalty: Tensor) -> Tensor:
    """Return tr(SΘ) + ΣΛ∘|Θ|."""
    return total(precision.sign().mul_(penalty).add_(S).mul_(precision))


def clip_(matrix: Tensor, bound: Tensor) -> Tensor:
    """Clip to ±bound in place."""
    return matrix.clamp_max_(bound).neg_().clamp_max_(bound).neg_()


def pin_and_clip_(offset: Tensor, sign: Tensor, penalty: Tensor) -> Tensor:
    """Set ``offset`` to Λ∘sign where the sign is not zero, and clip it to ±Λ elsewhere."""
    return clip_(offset.add_(sign, alpha=_PAST_THE_BOX), penalty)


def off_boundary(offset: Tensor, inverse: Tensor, penalty: Tensor) -> Tensor:
    """Return the entries of (S + U)⁻¹ that complementary slackness wants zero: U ≠ Λ∘sign."""
    return inverse.sign().mul_(penalty).ne_(offset).mul_(inverse)


def _soft_threshold_(matrix: Tensor, threshold: Tensor) -> Tensor:
    shrunk = matrix.abs().sub_(threshold).clamp_min_(0)
    return matrix.sign_().mul_(shrunk)


def subgradient(
    precision: Tensor, covariance: Tensor, S: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the minimum-norm subgradient R, and pISTA's sign guess G, zero off the free set.

    With g = S − W: R = g + Λ∘sign(Θ) and G = sign(Θ) on the support; off it R = soft(g, Λ) and
    G = −sign(R), which is not zero exactly where |g| > Λ.
    """
    sign = precision.sign()
    descent = covariance - S
    residual = pin_and_clip_(descent.clone(), sign, penalty).sub_(descent)
    return residual, sign.sub_(torch.sign(residual, out=descent), alpha=0.5).sign_()


def pair_terms(
    precision: Tensor, offset: Tensor, S: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return W′ = S + U, tr(SΘ) + ΣΛ∘|Θ|, and Σ(Λ∘|Θ| − Θ∘U)."""
    pinned = precision.sign().mul_(penalty)
    scratch = pinned + S
    linear = total(scratch.mul_(precision))
    return torch.add(S, offset, out=scratch), linear, total(pinned.sub_(offset).mul_(precision))


def pista_direction(product: Tensor, subgradient: Tensor) -> tuple[Tensor, Tensor]:
    """Return P, the symmetric part of the computed ΘRΘ, and ⟨R, P⟩ / 2. Overwrites ΘRΘ."""
    direction = (product + product.mT).mul_(0.5)
    return direction, total(torch.mul(subgradient, direction, out=product)) / 2


def pista_step(
    precision: Tensor, direction: Tensor, sign: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Return Θ⁺ = |G|∘soft(Θ − t(P − C∘G), tC), and tr(SΘ⁺) + ΣΛ∘|Θ⁺|.

    P is the direction, Cᵢⱼ = Λᵢⱼ(ΘᵢᵢΘⱼⱼ + Θᵢⱼ²) off the diagonal, and Cᵢᵢ = ΛᵢᵢΘᵢᵢ².
    """
    step = step.view(-1, 1, 1)
    threshold = precision.square()
    threshold.diagonal(dim1=-2, dim2=-1).zero_()
    threshold.add_(outer(precision.diagonal(dim1=-2, dim2=-1).contiguous())).mul_(step * penalty)
    point = pista_point(precision, direction, sign, threshold, step)
    point.mul_(torch.abs(sign, out=threshold))
    return point, linear_terms(point, S, penalty)


def pista_point(
    precision: Tensor, direction: Tensor, sign: Tensor, threshold: Tensor, step: Tensor
) -> Tensor:
    """Return soft(Θ − tP + tC∘G, tC) for entries in any arrangement, given the threshold tC."""
    point = (direction * -step).add_(precision).addcmul_(threshold, sign)
    return _soft_threshold_(point, threshold)


def gista_step(
    precision: Tensor, covariance: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return Θ⁺ = soft(Θ − t(S − W), tΛ), tr(SΘ⁺) + ΣΛ∘|Θ⁺|, ⟨W, D⟩ and ‖D‖², for D = Θ⁺ − Θ."""
    step = step.view(-1, 1, 1)
    point = _soft_threshold_((covariance - S).mul_(step).add_(precision), step * penalty)
    linear = linear_terms(point, S, penalty)
    move = point - precision
    return point, linear, total(move * covariance), total(move.square_())


def dual_step(
    offset: Tensor, inverse: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return U⁺ = clip(U + tΘᵢⱼ / (ΘᵢᵢΘⱼⱼ), ±Λ), S + U⁺ and ⟨Θ, U⁺ − U⟩, for Θ = (S + U)⁻¹."""
    weight = step.sqrt().unsqueeze(-1) / inverse.diagonal(dim1=-2, dim2=-1)
    point = clip_(outer(weight).mul_(inverse).add_(offset), penalty)
    scratch = point - offset
    slope = total(scratch.mul_(inverse))
    return point, torch.add(S, point, out=scratch), slope


def dual_curvature(
    offset: Tensor, inverse: Tensor, move: Tensor, change: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return Σs²m, Σsy, Σy²/m over the entries that moved, and ‖off_boundary‖² / 2.

    s is the move in U, y the change in the gradient, and mᵢⱼ = ΘᵢᵢΘⱼⱼ the metric.
    """
    slack = total(off_boundary(offset, inverse, penalty).square_()) / 2
    diagonal = inverse.diagonal(dim1=-2, dim2=-1).contiguous()
    columns, rows = diagonal.unsqueeze(-2), diagonal.unsqueeze(-1)
    scratch = move * change
    cross = total(scratch)
    moves = torch.square(move, out=scratch).mul_(columns).sum(-1, keepdim=True) * rows
    changes = torch.sign(move, out=scratch).mul_(change).square_()
    changes = changes.mul_(columns.reciprocal()).sum(-1, keepdim=True) / rows
    return total(moves), cross, total(changes), slack
