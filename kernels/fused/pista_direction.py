"""pISTA's direction, made exactly symmetric, with the sum that estimates the gap."""

import triton
import triton.language as tl
from torch import Tensor

from .tiles import launch, load, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    product_ptr: tl.tensor,
    subgradient_ptr: tl.tensor,
    direction_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
) -> None:
    member, rows, columns, at, inside = locate(p)
    mirror = (member * p + columns) * p + rows
    direction = (load(product_ptr, at, inside) + load(product_ptr, mirror, inside)) * 0.5
    tl.store(direction_ptr + at, direction, mask=inside)
    store_sum(sums_ptr, 0, load(subgradient_ptr, at, inside) * direction * 0.5)


def pista_direction(product: Tensor, subgradient: Tensor) -> tuple[Tensor, ...]:
    """See ``reference.pista_direction``."""
    return launch(kernel, [product, subgradient], None, n_matrices=1, n_sums=1)
