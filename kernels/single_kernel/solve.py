"""The whole solve: check, rescale, run the chain of methods, and write the best answer."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.exchange import METHODS, Report
from ..common.launching import EntryPoint
from ..fused.formulas import INF, epsilon, not_a_number, status_of, store_field
from .block import (
    OFFSET,
    PRECISION,
    UNITS,
    Block,
    S,
    diagonal,
    fetch,
    keep,
    largest,
    launch,
    own_block,
    read,
    symmetric_part,
    write,
)
from .certificate import Answer, Goal, is_settled, rounding
from .dual_gradient import dual_gradient
from .dual_point import certify_start
from .gista import gista
from .pista import pista
from .problem import enter_problem, start_cold, start_warm

_DUAL, _PISTA, _GISTA = map(tl.constexpr, range(len(METHODS)))
_COLD, _UNCHECKED, _TRUSTED = map(tl.constexpr, range(3))
_FOR_EVER = tl.constexpr(2**31 - 1)
_DUAL_PATIENCE = tl.constexpr(rules.PATIENCE["dual_gradient"])
_ROUNDING = tl.constexpr(rules.ROUNDING)
_RUNAWAY = tl.constexpr(rules.RUNAWAY)


def solve(
    S: Tensor,
    alpha: Tensor,
    start: tuple[Tensor, Tensor | None] | None,
    *,
    trusted: bool,
    method: str,
    patience: int | None,
    penalize_diagonal: bool,
    tol: float,
    max_iter: int,
    asymmetry: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the precisions, the dual points and the table of ``Report``, all on the device.

    The matrices are ``(B, p, p)``, of one type, but ``alpha`` may be ``(B, 1, 1)``.
    ``asymmetry`` is the most by which Sᵢⱼ and Sⱼᵢ may differ, relative to √(SᵢᵢSⱼⱼ). An invalid or
    unbounded problem gets NaN.

    A start is the precisions, and perhaps their dual points. Unless it is ``trusted``, one that is
    not definite is invalid. A primal method hands over to the dual as in ``rules.PATIENCE``: with
    a patience of 0 at once, and with None never. The table's extra row says where it did.
    """
    precision, dual = S.new_empty(S.shape), S.new_empty(S.shape)
    report = S.new_empty((len(Report._fields) + 1, len(S)), dtype=torch.float64)
    warmth = _COLD if start is None else _TRUSTED if trusted else _UNCHECKED
    first, earlier = start or (precision, None)
    # What is absent is passed as a stand-in and a flag, so that one compiled kernel serves all.
    launch(
        kernel,
        S,
        S,
        alpha,
        alpha.shape[-1],
        first,
        precision if earlier is None else earlier,
        precision,
        dual,
        report,
        warmth.value,
        int(earlier is not None),
        _FOR_EVER.value if patience is None else patience,
        int(penalize_diagonal),
        min(int(max_iter), _FOR_EVER.value),
        float(tol),
        float(asymmetry),
        constants=(METHODS.index(method),),
    )
    return precision, dual, report


@EntryPoint
def kernel(
    workspace_ptr: tl.tensor,
    p: tl.int32,
    S_ptr: tl.tensor,
    alpha_ptr: tl.tensor,
    alpha_side: tl.int32,
    start_ptr: tl.tensor,
    earlier_ptr: tl.tensor,
    precision_ptr: tl.tensor,
    dual_ptr: tl.tensor,
    report_ptr: tl.tensor,
    warmth: tl.int32,
    has_dual: tl.int32,
    patience: tl.int32,
    penalize_diagonal: tl.int32,
    max_iter: tl.int32,
    tol: tl.float64,
    asymmetry: tl.float64,
    TILE: tl.constexpr,
    METHOD: tl.constexpr,
) -> None:
    block = own_block(workspace_ptr, p, TILE)
    alpha = read(block, alpha_ptr, alpha_side)
    asymmetry = tl.full((), asymmetry, tl.float64)
    valid = enter_problem(block, read(block, S_ptr, p), alpha, penalize_diagonal, asymmetry)

    answer = start_cold(block)
    if valid & (warmth != _COLD):
        start = read(block, start_ptr, p) / fetch(block, UNITS)
        answer, valid = start_warm(block, answer, start, warmth == _TRUSTED)
    if valid & (has_dual != 0):
        earlier = symmetric_part(read(block, earlier_ptr, p) * fetch(block, UNITS))
        keep(block, OFFSET, earlier - fetch(block, S))

    # Undoing the scale rounds each entry once more.
    unscaling = tl.full((), (_ROUNDING * epsilon(alpha.dtype)) ** 2, tl.float64)
    goal = Goal((tol - unscaling) * p, max_iter)
    n_iter = tl.zeros_like(p)
    fell_back = patience == 0
    if valid:
        answer, n_iter, fell_back = _run(block, goal, answer, warmth, patience, fell_back, METHOD)

    own = diagonal(block, PRECISION)
    # On the very edge of having a solution, rounding ends the growth of Θ before it is a proof.
    stalled = (answer.gap == INF) & (n_iter < max_iter)
    unbounded = valid & (answer.unbounded | (stalled & (largest(own) > _RUNAWAY)))
    status = status_of(valid, unbounded, answer.gap <= goal.gap, n_iter >= max_iter, False)

    blank = tl.where(valid & ~unbounded, 0.0, not_a_number(own))
    units = fetch(block, UNITS)
    write(block, precision_ptr, fetch(block, PRECISION) * units + blank)
    write(block, dual_ptr, (fetch(block, S) + fetch(block, OFFSET)) / units + blank)
    log_units = tl.log(tl.where(tl.arange(0, TILE) < p, diagonal(block, UNITS), 1.0).to(tl.float64))
    report = Report(
        status,
        answer.gap / p + unscaling + blank,
        answer.linear + blank,
        answer.objective - tl.sum(log_units) + blank,
        n_iter,
        tl.argmax(own, 0),
        rounding(own),
    )
    for field in tl.static_range(len(report)):
        store_field(report_ptr, field, report[field])
    store_field(report_ptr, len(report), fell_back)


@triton.jit
def _run(
    block: Block,
    goal: Goal,
    answer: Answer,
    warmth: tl.tensor,
    patience: tl.tensor,
    fell_back: tl.tensor,
    METHOD: tl.constexpr,
) -> tuple[Answer, tl.tensor, tl.tensor]:
    """Run the primal method, if any, and hand what it leaves to the dual."""
    n_iter = tl.zeros_like(goal.max_iter)
    if METHOD == _DUAL:
        answer = certify_start(block, goal, answer)
    else:
        # A primal method that stalled on the start's problem would stall again on one so like it.
        if (warmth != _COLD) | fell_back:
            answer = certify_start(block, goal, answer)
        if ~fell_back & ~is_settled(answer, goal):
            if METHOD == _PISTA:
                answer, n_iter = pista(block, goal, answer, n_iter, patience)
            else:
                answer, n_iter = gista(block, goal, answer, n_iter, patience)
            # Far from the optimum its own bound may be inf, and the dual method needs a start.
            if ~is_settled(answer, goal):
                answer = certify_start(block, goal, answer)

    # With strong factors, the last of the gradient can be as small as a float32 inverse's own
    # error. A problem that stalls there goes on with inverses in float64.
    wide = block.workspace.dtype.element_ty == tl.float64
    going = patience != _FOR_EVER
    while going & ~is_settled(answer, goal) & (n_iter < goal.max_iter):
        fell_back = tl.full((), METHOD != _DUAL, tl.int1)
        own_patience = tl.where(wide, _FOR_EVER, _DUAL_PATIENCE)
        answer, n_iter = dual_gradient(block, goal, answer, n_iter, own_patience, wide)
        going = ~wide
        wide = True
    return answer, n_iter, fell_back
