"""How every call flows: check, screen, rescale, iterate, assemble."""

import contextlib
import functools

import numpy as np

from .._engines.answers import Answers
from .._engines.monitor import Monitor
from .._engines.native import GLASSO
from .._foundations.arrays import ArrayLike, home_device
from .._foundations.linalg import full_precision
from .._problem.blocks import Blocks
from .._problem.layout import group_by_size
from .._problem.problem import as_problem
from .._problem.result import Result
from .._problem.screening import components
from .._problem.settings import Settings
from .._solvers.base import Solver
from .assembly import add_up, assemble, snapshot
from .chains import chain_for, joined_names, trimmed
from .driver import drive
from .footprint import check_blocks
from .shortcut import try_glasso
from .verdict import reject_unbounded, shortfall
from .warm_start import as_start, submit_start


def run_pipeline(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    chain = chain_for(settings.solver, home_device(S, settings.device), settings.fallback)
    if chain[0] is GLASSO and (result := try_glasso(S, alpha, settings)) is not None:
        return result, None
    native = chain[0].on_host
    problem = as_problem(S, alpha, settings, native)
    tol = settings.tolerance(problem.S.dtype)
    max_iter = settings.budget(chain[0].default_max_iter)
    with full_precision(problem.S):
        # The subgradient rule is about the whole matrix, so it rules screening out.
        screened = settings.screen and settings.stop == "gap"
        labels = components(problem) if screened else np.indices(problem.diagonal.shape)[0]
        start = None if settings.init is None else as_start(settings.init, problem, native)
        layouts = group_by_size(labels, problem.valid)
        copies = chain[0].copies if start is None else max(chain[0].copies, Solver.copies)
        check_blocks(problem, layouts, copies, screened)
        groups = [Answers(Blocks(problem, layout), tol, settings.stop) for layout in layouts]

        if start is not None:
            for answers in groups:
                submit_start(answers, start, chain[0])
        monitor = Monitor(settings, chain[0].name, functools.partial(snapshot, problem, groups))
        with contextlib.closing(monitor):
            drive(groups, trimmed(chain, problem.S, settings.init), max_iter, monitor)

        reject_unbounded(problem, groups, settings)
        totals = add_up(problem, groups)
        used = {chain[0].name}.union(*(answers.solvers for answers in groups))
        solver = joined_names(engine.name for engine in chain if engine.name in used)
        result = assemble(problem, groups, totals, solver)
    return result, shortfall(problem, totals, settings, max_iter, monitor.stopped)
