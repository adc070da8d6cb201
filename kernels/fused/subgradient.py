"""The free-set mask, the sign guess and the minimum-norm subgradient."""

import triton
import triton.language as tl
from torch import Tensor

from .tiles import clip, launch, load, load_penalty, locate, sign_of


@triton.jit(do_not_specialize=["p"])
def kernel(
    precision_ptr: tl.tensor,
    covariance_ptr: tl.tensor,
    S_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    residual_ptr: tl.tensor,
    sign_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, _, _, at, inside = locate(p)
    precision = load(precision_ptr, at, inside)
    gradient = load(S_ptr, at, inside) - load(covariance_ptr, at, inside)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)

    # R = g + Λ∘sign(Θ) on the support, and soft(g, Λ) off it.
    support = precision != 0
    residual = gradient + tl.where(support, penalty * sign_of(precision), -clip(gradient, penalty))
    tl.store(residual_ptr + at, residual, mask=inside)
    tl.store(sign_ptr + at, sign_of(tl.where(support, precision, -residual)), mask=inside)


def subgradient(
    precision: Tensor, covariance: Tensor, S: Tensor, penalty: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.subgradient``."""
    return launch(kernel, [precision, covariance, S], penalty, n_matrices=2, n_sums=0)
