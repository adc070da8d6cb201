"""The free-set mask, the sign guess and the minimum-norm subgradient."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import least_subgradient
from .tiles import launch, load, load_penalty, locate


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

    residual, sign = least_subgradient(precision, gradient, penalty)
    tl.store(residual_ptr + at, residual, mask=inside)
    tl.store(sign_ptr + at, sign, mask=inside)


def subgradient(
    precision: Tensor, covariance: Tensor, S: Tensor, penalty: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.subgradient``."""
    return launch(kernel, [precision, covariance, S], penalty, n_matrices=2, n_sums=0)
