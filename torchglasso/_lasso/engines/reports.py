"""Read the table of ``Report`` in which a Triton engine says what became of each problem."""

import numpy as np
from torch import Tensor

from ..._core.answers import Answers, Outcome
from ..._core.blocks import Blocks
from ..._core.certificate import rounding
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.result import Result
from ..._core.shortfall import growth_of, no_solution, shortfall
from ..._core.warm_start import WarmStart, checked_start
from ..._foundations.host import some, to_host
from ..._kernels.common.exchange import Report


def share_of_tolerance(answers: Answers, blocks: Blocks) -> float:
    """Return a kernel's ``tol``, to which padding must not add."""
    return float(answers.tol * blocks.layout.size.min() / blocks.size)


def record(
    answers: Answers, mask: np.ndarray, precision: Tensor, dual: Tensor, table: Tensor
) -> Report:
    """Enter what was found for the selected blocks. Return the report, on the host."""
    rows, allowance = to_host(table, rounding(precision))
    report = Report(*rows)
    numbers = report.linear, report.objective, report.gap * answers.blocks.size, allowance
    found = Outcome(precision, dual, *numbers, report.unbounded >= 0, report.unbounded)
    answers.record(np.flatnonzero(mask), found)
    return report


def result_of(
    engine: Engine,
    problem: Problem,
    table: Tensor,
    seen: Report | None,
    *matrices: Tensor,
) -> tuple[Result, str | None]:
    """Return a whole batch's result. If the host has ``seen`` the report, raise or warn by it.

    The matrices are the precisions, the dual points, and perhaps their offsets from S.
    """
    S, labels, settings = problem.S, problem.labels, problem.settings
    report, shape = Report(*table), labels.batch_shape
    precision, dual, *offset = (x.view(*shape, *S.shape[1:]) for x in matrices)
    solver, complaint = engine.name, None
    if seen is not None:
        if settings.on_error == "raise" and some(np.isnan(seen.gap)):
            _explain_failure(problem, seen)
        solver += "+dual_gradient" * some(seen.fell_back)
        numbers = seen.gap, seen.converged, seen.n_iter, settings.budget(engine.default_max_iter)
        complaint = shortfall(labels, settings, S.dtype, *numbers, growth_of(precision, S))
    return Result(
        precision=precision,
        gap=report.gap.to(S.dtype, copy=True).view(shape),
        converged=report.converged.bool().view(shape),
        n_iter=report.n_iter.long().view(shape),
        solver=solver,
        names=labels.names,
        _linear=report.linear.clone().view(shape),
        _start=WarmStart(precision, dual, offset=offset[0] if offset else None),
    ), complaint


def _explain_failure(problem: Problem, report: Report) -> None:
    """A kernel says only that an input is invalid. The host's checks find why, and raise."""
    checked_start(problem.check())
    problem.reject(
        np.isnan(report.gap) & (report.unbounded < 0),
        lambda k: ValueError(
            f"The input{problem.labels.in_member(k)} is on the very edge of being valid: make S "
            "exactly symmetric, and init, if there is one, clearly positive definite."
        ),
    )
    problem.reject(
        report.unbounded >= 0, lambda k: no_solution(problem, k, int(report.unbounded[k]))
    )
