"""A line search's decisions, taken on the device so that the host need not wait for them.

The state is ``(b,)`` tensors, float64 but for the step lengths, which the kernels update in place.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import launching_on
from .formulas import INF, Lengths, epsilon, next_step_length
from .tiles import OPTIONS, batch_entries, launch, load, locate

_RUN = tl.constexpr(256)  # The entries of a diagonal that are read at a time.
_ROUNDING = tl.constexpr(rules.ROUNDING)
_LEAST_PISTA_STEP = tl.constexpr(0.5 ** (rules.PISTA_HALVINGS - 1))
_SUFFICIENT = tl.constexpr(rules.DUAL_SUFFICIENT)
_MEMORY = tl.constexpr(rules.DUAL_MEMORY)
_HISTORY = tl.constexpr(triton.next_power_of_2(rules.DUAL_MEMORY))


class Search(NamedTuple):
    """What a line search carries from one round of trials to the next."""

    step: Tensor  # The next round's longest. It shrinks for a problem that accepts none.
    logdet: Tensor
    standard: Tensor  # What a gain is measured from: the objective, or the dual's record.
    history: Tensor  # The dual's ``(b, memory)`` last values. The others ignore it.


def accept(
    method: str,
    search: Search,
    precision: Tensor,
    factors: Tensor,
    info: Tensor,
    sums: tuple[Tensor, ...],
    outcome: Tensor,
) -> None:
    """Let each problem accept the first of its trials that passes the method's test.

    ``factors`` and ``info`` are ``cholesky_ex``'s, and ``sums`` the step kernel's. The float64
    ``(3, b)`` outcome gets the trial accepted or −1, its step, and whether it gained more than
    rounding could.
    """
    count, p, _ = precision.shape
    # Only the diagonals are read, and a factor is stored by columns.
    matrices = precision.contiguous(), factors.mT.contiguous()
    sums = (sums * 3)[:3]
    _for_each_member(
        accept_kernel, outcome, *search, *matrices, info, *sums, p, method, len(info) // count
    )


def _for_each_member(kernel: Any, outcome: Tensor, *arguments: object) -> None:
    with launching_on(outcome.device):
        kernel[(outcome.shape[-1],)](outcome, *arguments, **OPTIONS | {"num_warps": 1})


@triton.jit(do_not_specialize=["outcome_ptr", "first_ptr", "second_ptr", "third_ptr", "p"])
def accept_kernel(
    outcome_ptr: tl.tensor,
    step_ptr: tl.tensor,
    logdet_ptr: tl.tensor,
    standard_ptr: tl.tensor,
    history_ptr: tl.tensor,
    precision_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    info_ptr: tl.tensor,
    first_ptr: tl.tensor,
    second_ptr: tl.tensor,
    third_ptr: tl.tensor,
    p: tl.int32,
    METHOD: tl.constexpr,
    TRIALS: tl.constexpr,
) -> None:
    member, count = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    step, standard = tl.load(step_ptr + member), tl.load(standard_ptr + member)
    logdet = tl.load(logdet_ptr + member)
    allowance = _along_diagonal(precision_ptr, member, p, False) * epsilon(step.dtype) * _ROUNDING
    places = tl.arange(0, _HISTORY)
    if METHOD == "dual_gradient":
        history_ptr += member * _MEMORY + places
        floor = tl.min(tl.load(history_ptr, mask=places < _MEMORY, other=INF))
        later = tl.load(history_ptr + 1, mask=places + 1 < _MEMORY, other=0.0)

    trial = 0
    first = logdet
    accepted = False
    while ~accepted & (trial < TRIALS):
        place = trial * count + member
        found = 2 * _along_diagonal(factors_ptr, place, p, True)
        first = tl.load(first_ptr + place)
        # Each method's test, as the amount by which the trial misses it.
        if METHOD == "pista":
            miss = tl.where(step >= _LEAST_PISTA_STEP, first - found - standard, INF)
        elif METHOD == "gista":
            model = tl.load(second_ptr + place) - tl.load(third_ptr + place) / (step * 2)
            miss = logdet - found + model
        else:
            miss = floor + first * _SUFFICIENT - found
        accepted = (miss < allowance / 4) & (tl.abs(found) < INF) & (tl.load(info_ptr + place) == 0)
        logdet = tl.where(accepted, found, logdet)
        step = tl.where(accepted, step, step / 2)
        trial += 1

    # Every thread has read the state that one of them now replaces.
    tl.debug_barrier()
    if METHOD == "dual_gradient":
        improved = accepted & (logdet > standard + allowance)
        standard = tl.where(improved, logdet, standard)
        if accepted:
            tl.store(history_ptr, tl.where(places + 1 < _MEMORY, later, logdet), places < _MEMORY)
    else:
        improved = accepted & (first - logdet < standard - allowance)
        standard = tl.where(accepted, first - logdet, standard)
    tl.store(standard_ptr + member, standard)
    tl.store(logdet_ptr + member, logdet)
    if accepted:
        if METHOD == "pista":
            tl.store(step_ptr + member, 1)
    else:
        tl.store(step_ptr + member, step)
    tl.store(outcome_ptr + member, tl.where(accepted, trial - 1, -1))
    tl.store(outcome_ptr + count + member, step)
    tl.store(outcome_ptr + 2 * count + member, improved.to(tl.float64))


@triton.jit
def _along_diagonal(
    matrices: tl.tensor, member: tl.tensor, p: tl.tensor, LOGARITHMS: tl.constexpr
) -> tl.tensor:
    """Sum a diagonal, or its logarithms, in float64."""
    sums = tl.zeros((_RUN,), tl.float64)
    for first in range(0, p, _RUN):
        index = first + tl.arange(0, _RUN)
        own = tl.load(matrices + (member * p + index) * p + index, mask=index < p, other=1.0)
        sums += tl.where(index < p, tl.log(own) if LOGARITHMS else own, 0.0)
    return tl.sum(sums)


def select(
    outcome: Tensor, point: Tensor, factor: Tensor, points: Tensor, factors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each problem's accepted point and factor, or its old ones if it accepted none."""
    inputs = [point, factor.mT, points, factors.mT, outcome]
    point, factor = launch(select_kernel, inputs, None, n_matrices=2, n_sums=0)
    return point, factor.mT


@triton.jit(do_not_specialize=["outcome_ptr", "p"])
def select_kernel(
    point_ptr: tl.tensor,
    factor_ptr: tl.tensor,
    points_ptr: tl.tensor,
    factors_ptr: tl.tensor,
    outcome_ptr: tl.tensor,
    new_point_ptr: tl.tensor,
    new_factor_ptr: tl.tensor,
    p: tl.int32,
) -> None:
    member, _, _, at, inside = locate(p)
    trial = tl.load(outcome_ptr + member).to(tl.int64)
    if trial >= 0:
        point = load(points_ptr + trial * batch_entries(p), at, inside)
        factor = load(factors_ptr + trial * batch_entries(p), at, inside)
    else:
        point, factor = load(point_ptr, at, inside), load(factor_ptr, at, inside)
    tl.store(new_point_ptr + at, point, mask=inside)
    tl.store(new_factor_ptr + at, factor, mask=inside)


def choose_step(
    outcome: Tensor, step: Tensor, threshold: Tensor, short_steps: Tensor, *sums: Tensor
) -> None:
    """Update the dual's step length from ``dual_curvature``'s sums, for the problems that moved."""
    _for_each_member(choose_step_kernel, outcome, step, threshold, short_steps, *sums)


@triton.jit(do_not_specialize=["outcome_ptr", "moves_ptr", "cross_ptr", "changes_ptr"])
def choose_step_kernel(
    outcome_ptr: tl.tensor,
    step_ptr: tl.tensor,
    threshold_ptr: tl.tensor,
    short_steps_ptr: tl.tensor,
    moves_ptr: tl.tensor,
    cross_ptr: tl.tensor,
    changes_ptr: tl.tensor,
) -> None:
    member = tl.program_id(0)
    if tl.load(outcome_ptr + member) >= 0:
        shorts = short_steps_ptr + 2 * member
        step, threshold = tl.load(step_ptr + member), tl.load(threshold_ptr + member)
        lengths = next_step_length(
            Lengths(step.to(tl.float64), threshold, tl.load(shorts), tl.load(shorts + 1)),
            tl.load(moves_ptr + member),
            tl.load(cross_ptr + member),
            tl.load(changes_ptr + member),
        )
        tl.debug_barrier()
        tl.store(step_ptr + member, lengths.step)
        tl.store(threshold_ptr + member, lengths.threshold)
        tl.store(shorts, lengths.older)
        tl.store(shorts + 1, lengths.newer)
