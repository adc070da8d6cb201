"""Derivatives of the solution, for every solver, by implicit differentiation.

On the support A the optimum satisfies Θ⁻¹ = S + Λ∘sign(Θ), and off it Θ stays zero under a small
change. So for an upstream gradient G, solve (WVW)_A = G_A: then ∂S = −V and ∂Λ = −V∘sign(Θ). That
map is symmetric, so forward mode is the same solve: dΘ = −V for G = dS + dΛ∘sign(Θ). The objective
needs no solve, because it is stationary in Θ: ∂S = Θ and ∂Λ = |Θ|.
"""

import torch
from torch import Tensor

from .._engines.adjoint import Forward
from .._foundations import memory
from .._foundations.arrays import is_tracked
from .._foundations.host import moved
from .inverse_hessian import Manner, inverse_hessian


def input_gradients(
    known: Forward,
    to_precision: Tensor | None,
    to_objective: Tensor | None,
    manner: Manner,
    with_penalty: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return ∂S, and ∂Λ if asked, shaped like the precision. An invalid member gets zeros."""
    precision, to_penalty = known.precision, None
    memory.require(
        3 * precision.numel() * precision.element_size(),
        precision.device,
        "The backward pass",
        "Use a smaller batch, or float32.",
    )
    if to_precision is None:
        to_S = to_penalty = torch.zeros_like(precision)
    else:
        solution, sign = inverse_hessian(known, to_precision, manner)
        to_S = -solution if is_tracked(solution) else solution.neg_()
        to_penalty = to_S * sign if with_penalty else None
    if to_objective is not None:
        valid = precision == precision
        weight, own = to_objective[..., None, None].to(precision.dtype), precision.where(valid, 0)
        weight = weight.where(valid, 0)
        to_S = to_S.addcmul(weight, own)
        to_penalty = None if to_penalty is None else to_penalty.addcmul(weight, own.abs())
    return to_S, None if to_penalty is None else _where_penalised(to_penalty, manner)


def output_tangents(
    known: Forward, of_S: Tensor | None, of_alpha: Tensor | None, manner: Manner
) -> tuple[Tensor, Tensor]:
    """Return the tangents of the precision and the objective. An invalid member gets zeros."""
    precision = known.precision
    valid, zeros = precision == precision, torch.zeros_like(precision)
    own = precision.where(valid, 0)
    rhs = zeros if of_S is None else zeros + moved(of_S, own.device, own.dtype)
    terms = own * rhs
    if of_alpha is not None:
        of_alpha = _where_penalised(zeros + moved(of_alpha, own.device, own.dtype), manner)
        # The signs are the optimum's, which only a solve knows. One for G = 0 costs little.
        _, sign = inverse_hessian(known, zeros, manner)
        # An infinite penalty may have any tangent, and it moves nothing.
        of_alpha = of_alpha.where((sign != 0) | (own != 0), 0)
        rhs, terms = rhs + of_alpha * sign, terms + of_alpha * own.abs()
    return -inverse_hessian(known, rhs, manner)[0], terms.where(valid, 0).sum((-2, -1))


def _where_penalised(matrices: Tensor, manner: Manner) -> Tensor:
    if manner.penalize_diagonal:
        return matrices
    identity = torch.eye(matrices.shape[-1], dtype=torch.bool, device=matrices.device)
    return matrices.masked_fill(identity, 0)
