"""A batch of small problems, handed to the on-chip engine as it came.

The engine checks, rescales and assembles for itself. The host looks once, at the end, and only to
raise or warn.
"""

import numpy as np
import torch
from torch import Tensor

from .._engines.on_chip import OnChip
from .._foundations.host import moved, some, to_host
from .._kernels.exchange import Report, Start
from .._problem.arguments import Arguments
from .._problem.faults import Members
from .._problem.problem import checked
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from .assembly import Totals
from .chains import fell_back
from .verdict import no_solution, shortfall
from .warm_start import as_start, read_start


def solve_in_one_launch(
    engine: OnChip, arguments: Arguments, settings: Settings
) -> tuple[Result, str | None]:
    S, shape = arguments.S, arguments.labels.batch_shape
    max_iter = settings.budget(engine.default_max_iter)
    precision, dual, table = engine.solve(
        S,
        arguments.alpha,
        _start(engine, arguments, settings),
        settings.penalize_diagonal,
        settings.tolerance(S.dtype),
        max_iter,
        arguments.asymmetry,
    )
    report = Report(*table)
    solver, complaint = engine.name, None
    result = {
        "precision": precision.view(*shape, *S.shape[1:]),
        "gap": report.gap.to(S.dtype, copy=True).view(shape),
        "converged": report.converged.bool().view(shape),
        "n_iter": report.n_iter.long().view(shape),
        "_linear": report.linear.clone().view(shape),
    }
    if settings.wait:
        seen = Report(*to_host(table)[0])
        complaint = _judge(seen, arguments, settings, max_iter)
        solver += "+dual_gradient" * some(seen.fell_back)
    duals = DenseDuals(dual, engine.name, report.fell_back)
    return Result(solver=solver, names=arguments.labels.names, _duals=duals, **result), complaint


def _start(engine: OnChip, arguments: Arguments, settings: Settings) -> Start | None:
    init = settings.init
    if init is None:
        return None
    start = read_start(init, arguments.S, arguments.labels)
    stalled = _stalled_before(engine, init, arguments) if engine.fallback else None
    return Start(start.precision, isinstance(init, Result), start.dual, stalled)


def _stalled_before(engine: OnChip, init: object, arguments: Arguments) -> Tensor | None:
    """Return which members the same primal method left to the dual, in the start's solve."""
    device = arguments.S.device
    if isinstance(init, Result) and isinstance(init._duals, DenseDuals):
        if init._duals.solver != engine.name:
            return None
        flags = moved(init._duals.fell_back, device, torch.float64).view(init.gap.shape)
        return flags.expand(arguments.labels.batch_shape).flatten()
    if fell_back(init, engine.name):
        return torch.ones(len(arguments.S), dtype=torch.float64, device=device)
    return None


def _judge(report: Report, arguments: Arguments, settings: Settings, max_iter: int) -> str | None:
    """Raise for a member with no answer, or else return the text of any warning."""
    labels, dtype = arguments.labels, arguments.S.dtype
    unbounded, valid = report.unbounded >= 0, ~np.isnan(report.gap)
    members = Members(valid, labels, settings.on_error)
    if settings.on_error == "raise" and some(~valid & ~unbounded):
        # The engine says only that something is wrong. These find what, and raise.
        problem = checked(arguments, settings)
        if settings.init is not None:
            as_start(settings.init, problem)
    members.reject(
        ~valid & ~unbounded,
        lambda member: ValueError(
            f"The input{labels.in_member(member)} is on the very edge of being valid: make S "
            "exactly symmetric, and init, if there is one, clearly positive definite."
        ),
    )
    members.reject(
        unbounded,
        lambda member: no_solution(labels, member, int(report.unbounded[member]), dtype, settings),
    )
    totals = Totals(report.linear, report.gap, report.converged > 0, report.n_iter.astype(np.int64))
    return shortfall(members, dtype, totals, settings, max_iter, interrupted=False)
