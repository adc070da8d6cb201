"""How every call flows: check, screen, rescale, iterate, assemble."""

import contextlib
import functools

import numpy as np

from ._answers import Answers
from ._arrays import ArrayLike
from ._assembly import add_up, assemble, snapshot
from ._blocks import make_blocks
from ._driver import Chain, drive
from ._kernels.reference import wide_dtype
from ._layout import group_by_size
from ._linalg import full_precision
from ._monitor import Monitor
from ._problem import as_problem
from ._result import Result
from ._screening import components
from ._settings import Settings
from ._solvers.dual_gradient import DualGradient
from ._solvers.wide_dual import WideDualGradient
from ._verdict import reject_unbounded, warn_if_unconverged
from ._warm_start import as_start, submit_start


def run(S: ArrayLike, alpha: ArrayLike, settings: Settings, chain: Chain) -> Result:
    """Solve with the first solver of the chain, falling back on the others."""
    problem = as_problem(S, alpha, settings)
    if chain[-1] is DualGradient and problem.S.dtype != wide_dtype(problem.S):
        chain = (*chain, WideDualGradient)
    tol = settings.tolerance(problem.S.dtype)
    max_iter = chain[0].default_max_iter if settings.max_iter is None else settings.max_iter
    with full_precision(problem.S.device):
        start = None if settings.init is None else as_start(settings.init, problem)

        # The subgradient rule is about the whole matrix, so it rules screening out.
        if settings.screen and settings.stop == "gap":
            labels = components(problem)
        else:
            labels = np.indices(problem.diagonal.shape)[0]
        layouts = group_by_size(labels, problem.valid)
        groups = [Answers(make_blocks(problem, layout), tol, settings.stop) for layout in layouts]

        if start is not None:
            for answers in groups:
                submit_start(answers, start)
        monitor = Monitor(settings, chain[0].name, functools.partial(snapshot, problem, groups))
        with contextlib.closing(monitor):
            drive(groups, chain, max_iter, monitor)

        reject_unbounded(problem, groups)
        totals = add_up(problem, groups)
        warn_if_unconverged(problem, totals, settings, max_iter, monitor.stopped)
        used = [s.name for s in chain[1:] if any(s.name in answers.solvers for answers in groups)]
        return assemble(problem, groups, totals, "+".join(dict.fromkeys([chain[0].name, *used])))
