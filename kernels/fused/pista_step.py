"""pISTA's soft-threshold and mask step, with the sum that its line search needs."""

import triton
import triton.language as tl
from torch import Tensor

from .formulas import pista_point
from .tiles import diagonal_product, launch, load, load_penalty, locate, store_sum


@triton.jit(do_not_specialize=["p"])
def kernel(
    precision_ptr: tl.tensor,
    direction_ptr: tl.tensor,
    sign_ptr: tl.tensor,
    S_ptr: tl.tensor,
    step_ptr: tl.tensor,
    penalty_ptr: tl.tensor,
    point_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    p: tl.int32,
    PER_EDGE: tl.constexpr,
) -> None:
    member, rows, columns, at, inside = locate(p)
    precision = load(precision_ptr, at, inside)
    sign = load(sign_ptr, at, inside)
    penalty = load_penalty(penalty_ptr, member, at, inside, PER_EDGE)
    step = tl.load(step_ptr + member)

    # Cᵢⱼ = Λᵢⱼ(ΘᵢᵢΘⱼⱼ + [i ≠ j]Θᵢⱼ²).
    coupling = diagonal_product(precision_ptr, member, rows, columns, p)
    coupling += tl.where(rows == columns, 0.0, precision * precision)
    direction, S = load(direction_ptr, at, inside), load(S_ptr, at, inside)
    point = pista_point(precision, direction, sign, coupling * (step * penalty), step)
    tl.store(point_ptr + at, point, mask=inside)
    store_sum(sums_ptr, 0, S * point + penalty * tl.abs(point))


def pista_step(
    precision: Tensor, direction: Tensor, sign: Tensor, S: Tensor, penalty: Tensor, step: Tensor
) -> tuple[Tensor, ...]:
    """See ``reference.pista_step``."""
    return launch(kernel, [precision, direction, sign, S, step], penalty, n_matrices=1, n_sums=1)
