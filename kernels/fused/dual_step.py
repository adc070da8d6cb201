"""The dual's projected gradient step, with the slope that its line search needs."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import dual_point
from .tiles import batch_entries, diagonal_product, launch, load, load_penalty, locate, store_sum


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
    TRIALS: tl.constexpr,
) -> None:
    member, rows, columns, at, inside = locate(p)
    offset = load(offset_ptr, at, inside)
    inverse = load(inverse_ptr, at, inside)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)

    metric = diagonal_product(inverse_ptr, member, rows, columns, p)
    S, step = load(S_ptr, at, inside), tl.load(step_ptr + member)
    for trial in tl.static_range(TRIALS):
        point = dual_point(offset, inverse, metric, penalty, step)
        place = trial * batch_entries(p) + at
        tl.store(point_ptr + place, point, mask=inside)
        tl.store(covariance_ptr + place, S + point, mask=inside)
        store_sum(sums_ptr, trial, inverse * (point - offset))
        step *= 0.5


def dual_step(
    offset: Tensor, inverse: Tensor, S: Tensor, penalty: Tensor, step: Tensor, trials: int = 1
) -> tuple[Tensor, ...]:
    """See ``reference.dual_step``. Each further trial halves the step."""
    return launch(
        kernel, [offset, inverse, S, step], penalty, n_matrices=2, n_sums=1, trials=trials
    )
