"""The dual's projected gradient step, with the slope that its line search needs."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import dual_point
from .tiles import diagonal_product, launch, load, load_penalty, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    offset_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    S_ptr: tl.tensor,
    step_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    point_ptr: tl.tensor,
    covariance_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, rows, columns, at, inside = locate(p)
    offset = load(offset_ptr, at, inside)
    inverse = load(inverse_ptr, at, inside)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)

    metric = diagonal_product(inverse_ptr, member, rows, columns, p)
    S, step = load(S_ptr, at, inside), tl.load(step_ptr + member)
    point = dual_point(offset, inverse, metric, penalty, step)
    tl.store(point_ptr + at, point, mask=inside)
    tl.store(covariance_ptr + at, S + point, mask=inside)
    store_sum(sums_ptr, 0, inverse * (point - offset))


def dual_step(
    offset: Tensor, inverse: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.dual_step``."""
    return launch(kernel, [offset, inverse, S, step], penalty, n_matrices=2, n_sums=1)
