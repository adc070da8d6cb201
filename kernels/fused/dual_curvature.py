"""The sums behind the dual's next step length and its estimate of the gap."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import off_boundary
from .tiles import diagonal_product, launch, load, load_penalty, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    offset_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    move_ptr: tl.tensor,
    change_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, rows, columns, at, inside = locate(p)
    inverse = load(inverse_ptr, at, inside)
    move = load(move_ptr, at, inside)
    change = tl.where(move != 0, load(change_ptr, at, inside), 0.0)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)

    metric = diagonal_product(inverse_ptr, member, rows, columns, p)
    slack = off_boundary(load(offset_ptr, at, inside), inverse, penalty)
    store_sum(sums_ptr, 0, move * move * metric)
    store_sum(sums_ptr, 1, move * change)
    store_sum(sums_ptr, 2, change * change / metric)
    store_sum(sums_ptr, 3, slack * slack * 0.5)


def dual_curvature(
    offset: Tensor, inverse: Tensor, move: Tensor, change: Tensor, penalty: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.dual_curvature``."""
    return launch(kernel, [offset, inverse, move, change], penalty, n_matrices=0, n_sums=4)
