"""The stages that the host directs: check, screen, rescale, iterate, assemble."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._engines.answers import Answers
from .._engines.monitor import Monitor
from .._foundations.arithmetic import full_precision
from .._foundations.progress import progress_bar
from .._problem.arguments import Arguments
from .._problem.blocks import Blocks
from .._problem.dual_point import Start
from .._problem.layout import group_by_size, whole_members
from .._problem.problem import Problem, checked
from .._problem.result import Result
from .._problem.screening import can_gain_by_splitting, components, group_overhead
from .._problem.settings import Settings
from .._solvers.base import Solver
from .assembly import add_up, assemble, snapshot
from .chains import Chain, joined_names, trimmed
from .driver import drive
from .footprint import check_blocks
from .large_blocks import solve_sparsely
from .verdict import reject_unbounded, shortfall
from .warm_start import as_start, submit_start


def solve_by_blocks(
    chain: Chain,
    arguments: Arguments,
    settings: Settings,
    chain_at_size: Callable[[int], Chain | None] = lambda _: None,
    skipped: np.ndarray | None = None,
) -> tuple[Result, str | None]:
    """Run the chain on every group of blocks, unless ``chain_at_size`` has a better one.

    The ``skipped`` members have answers already. Here they get placeholders that raise no warning.
    """
    native = chain[0].on_host
    problem = checked(arguments, settings, native)
    S = problem.S
    tol = settings.tolerance(S.dtype)
    with full_precision(S):
        # The subgradient rule is about the whole matrix, so it rules screening out.
        screened = settings.screen and settings.stop == "gap"
        overhead = 0 if native else group_overhead(S)
        labels = components(problem) if screened and can_gain_by_splitting(S, overhead) else None
        start = None if settings.init is None else as_start(settings.init, problem, native)
        wanted = problem.valid if skipped is None else problem.valid & ~skipped
        if labels is None:
            layouts = whole_members(wanted, S.shape[-1])
        else:
            layouts = group_by_size(labels, wanted, overhead)
        copies = chain[0].copies if start is None else max(chain[0].copies, Solver.copies)
        solved, layouts = solve_sparsely(problem, layouts, chain[0], copies, settings)
        check_blocks(problem, layouts, copies, screened)
        groups = [Answers(Blocks(problem, layout), tol, settings.stop) for layout in layouts]
        usual = trimmed(chain, S, settings.init)
        chains = [chain_at_size(answers.blocks.size) or usual for answers in groups]
        return solve_groups(problem, groups, chain, start, settings, chains, solved)


def solve_groups(
    problem: Problem,
    groups: list[Answers],
    chain: Chain,
    start: Start | None,
    settings: Settings,
    chains: list[Chain] | None = None,
    solved: Sequence[Answers] = (),
) -> tuple[Result, str | None]:
    """Iterate and assemble, for any model. A group runs the chain, or its own of ``chains``."""
    max_iter = settings.budget(chain[0].default_max_iter)
    if start is not None:
        for answers in groups:
            submit_start(answers, start, chain[0])
    with progress_bar(chain[0].name, None, "iterations", settings.progress) as bar:
        monitor = Monitor(settings, bar, functools.partial(snapshot, problem, groups))
        drive(groups, chains or [chain] * len(groups), max_iter, monitor)

    reject_unbounded(problem, groups, settings)
    groups = [*groups, *solved]
    totals = add_up(problem, groups)
    used = {chain[0].name}.union(*(answers.solvers for answers in groups))
    solver = joined_names(engine.name for engine in chain if engine.name in used)
    result = assemble(problem, groups, totals, solver)
    return result, shortfall(problem, problem.S.dtype, totals, settings, max_iter, monitor.stopped)
