"""A batch of small problems, handed to an engine as it came.

The engine checks, rescales and assembles for itself. The on-chip engine runs a whole chain, and the
host looks once, at the end, only to raise or warn. The C++ engine leaves the members that it cannot
finish, or that are invalid, to the stages of ``by_blocks``.
"""

from dataclasses import replace

import numpy as np

from .._foundations.host import CPU, some, to_host
from .._kernels.exchange import Report
from .._problem.arguments import Arguments
from .._problem.faults import Members
from .._problem.problem import checked
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from .assembly import Totals
from .by_blocks import solve_by_blocks
from .chains import Chain
from .verdict import no_solution, shortfall
from .warm_start import as_start, dense_dual, read_start, start_in_place


def solve_in_one_launch(
    chain: Chain, arguments: Arguments, settings: Settings
) -> tuple[Result, str | None]:
    engine, init = chain[0], settings.init
    read = start_in_place if engine.on_host else read_start
    start = None if init is None else read(init, arguments.S, arguments.labels)
    result, complete, table = engine.solve_whole(arguments, start, settings)
    if not complete:
        solved = result.converged.cpu().numpy().ravel()
        rest, complaint = solve_by_blocks(chain, arguments, settings, skipped=solved)
        return _merged(result, rest, solved), complaint
    if table is None or not settings.wait:
        return result, None
    report = Report(*to_host(table)[0])
    if some(report.fell_back):
        result = replace(result, solver=f"{engine.name}+dual_gradient")
    return result, _judge(report, arguments, settings, settings.budget(engine.default_max_iter))


def _merged(first: Result, rest: Result, solved: np.ndarray) -> Result:
    """Take the members that a flat mask selects from the first result."""
    if not some(solved):
        return rest
    for name in Result._TENSORS:
        getattr(rest, name)[first.converged] = getattr(first, name)[first.converged]
    like = first.precision.new_empty(0, device=CPU)
    own, theirs = (dense_dual(result, like, compiled=True) for result in (first, rest))
    assert own is not None
    assert theirs is not None
    dual = own.where(first.converged.cpu()[..., None, None], theirs)
    return replace(rest, _duals=DenseDuals(dual))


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
