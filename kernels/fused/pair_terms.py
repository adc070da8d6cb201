"""The dual point of a certificate, with the sums over it and its precision."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import sign_of
from .tiles import launch, load, load_penalty, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    precision_ptr: tl.tensor,
    offset_ptr: tl.tensor,
    S_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    dual_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, _, _, at, inside = locate(p)
    precision, offset = load(precision_ptr, at, inside), load(offset_ptr, at, inside)
    pinned = load_penalty(penalty_ptr, member, at, inside, PER_EDGE) * sign_of(precision)
    S = load(S_ptr, at, inside)
    tl.store(dual_ptr + at, S + offset, mask=inside)
    store_sum(sums_ptr, 0, (pinned + S) * precision)
    store_sum(sums_ptr, 1, (pinned - offset) * precision)


def pair_terms(precision: Tensor, offset: Tensor, S: Tensor, penalty: Tensor) -> tuple[Tensor, ...]:
    """See ``reference.pair_terms``."""
    return launch(kernel, [precision, offset, S], penalty, n_matrices=1, n_sums=2)
