"""G-ISTA's proximal step, with the sums that its line search needs."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import gista_point
from .tiles import launch, load, load_penalty, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    precision_ptr: tl.tensor,
    covariance_ptr: tl.tensor,
    S_ptr: tl.tensor,
    step_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    point_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, _, _, at, inside = locate(p)
    precision = load(precision_ptr, at, inside)
    covariance = load(covariance_ptr, at, inside)
    S = load(S_ptr, at, inside)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)
    step = tl.load(step_ptr + member)

    point = gista_point(precision, S - covariance, penalty, step)
    tl.store(point_ptr + at, point, mask=inside)
    move = point - precision
    store_sum(sums_ptr, 0, S * point + penalty * tl.abs(point))
    store_sum(sums_ptr, 1, covariance * move)
    store_sum(sums_ptr, 2, move * move)


def gista_step(
    precision: Tensor, covariance: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.gista_step``."""
    return launch(kernel, [precision, covariance, S, step], penalty, n_matrices=1, n_sums=3)
