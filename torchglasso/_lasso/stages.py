"""Follow a plan: hand the batch to one engine whole, or check, screen and rescale it in stages."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .._core.answers import Answers
from .._core.driver import solve_groups
from .._core.engine import Chain
from .._core.layout import group_by_size, whole_problems
from .._core.problem import Problem
from .._core.result import Result
from .._core.screening import can_gain_by_splitting, connected
from .._core.settings import Settings
from .._core.solver import Solver
from .._core.warm_start import WarmStart, checked_start
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, home_device
from .._foundations.host import some
from .._foundations.linalg import factorise, invert_definite
from .dual_point import LassoBlocks
from .engines.in_float64 import InFloat64
from .engines.sparse import solve_sparsely
from .first_use import tiled_kernels_work
from .footprint import too_large
from .ordering import clustered
from .plan import MATRIX_METHODS, Plan, plan_for, uses_cpp


@memory.guarded
def solve_lasso(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    problem = Problem(S, alpha, settings, uses_cpp(settings, home_device(S, settings.device)))
    sweeps_cold = problem.in_cpp and settings.init is None and settings.solver not in MATRIX_METHODS
    if sweeps_cold and (alpha == 0 if isinstance(alpha, float) else not problem.penalty.any()):
        problem.settings = replace(settings, init=_inverse(problem))
    plan = plan_for(problem)
    if plan.whole is None:
        return _solve_in_stages(problem, plan)
    result, complaint, is_final = plan.whole(problem)
    if not is_final:
        solved = result.converged.cpu().numpy().ravel()
        resumes = plan.resumes or _needs_only_float64(problem, plan, result)
        rest, complaint = _solve_in_stages(problem, plan, solved, result if resumes else None)
        return _merged(result, rest) if some(solved) else rest, complaint
    if plan.first.name != plan.engines[0].name and result._start:  # It stalled on the start's.
        result._start.stalled_method = plan.first.name
        result = replace(result, solver=f"{plan.first.name}+{result.solver}")
    return result, complaint


def _needs_only_float64(problem: Problem, plan: Plan, result: Result) -> bool:
    """Say whether C++ left only valid problems that stalled in float32. It sweeps no others."""
    sweeps = result.n_iter[~result.converged]
    budget = problem.settings.budget(plan.first.default_max_iter)
    is_next = any(isinstance(engine, InFloat64) for engine in plan.engines[1:2])
    return is_next and bool(((sweeps > 0) & (sweeps < budget)).all())


def _solve_in_stages(
    problem: Problem, plan: Plan, solved: np.ndarray | None = None, earlier: Result | None = None
) -> tuple[Result, str | None]:
    """Problems that are already ``solved`` get placeholders, which raise no warning.

    The others go on from an ``earlier`` result of the plan's first engine, if there is one.
    """
    S, settings, ran, spent = problem.check().S, problem.settings, [], None
    if earlier is not None:
        problem.settings, ran = replace(settings, init=earlier), [earlier.solver]
        problem.valid &= ~earlier.gap.isnan().cpu().numpy().ravel()
        plan, spent = plan._replace(engines=plan.engines[1:]), earlier.n_iter.cpu().numpy().ravel()
    if not problem.in_cpp:
        tiled_kernels_work(plan.engines, S)
    with full_precision(S):
        start = checked_start(problem)
        wanted = problem.valid if solved is None else problem.valid & ~solved
        # The subgradient rule is about the whole matrix, so it rules screening out.
        screened = settings.screen and settings.stop == "gap"
        labels = problem.components if screened else None
        if screened and labels is None and can_gain_by_splitting(S, plan.group_overhead):
            labels = connected(S.abs() > problem.penalty)
        if labels is None:
            layouts = whole_problems(wanted, S.shape[-1])
        else:
            layouts = group_by_size(labels, wanted, plan.group_overhead)

        groups: dict[Answers, Chain] = {}
        copies = max(plan.engines[0].copies, 0 if start is None else Solver.copies)
        if plan.tries_sparse:
            finished, layouts = solve_sparsely(problem, layouts, copies)
            groups = dict.fromkeys(finished, ())
        area = sum(layout.variables.size * layout.variables.shape[1] for layout in layouts)
        if not memory.fits(needed := S.nbytes + copies * area * S.element_size(), S.device):
            raise too_large(problem, layouts, copies, needed, screened)
        for layout in (clustered(problem, x) for x in layouts) if plan.reorders else layouts:
            answers = Answers(LassoBlocks(problem, layout), settings, plan.first.default_max_iter)
            if spent is not None:
                answers.n_iter += spent[layout.owner]
                answers.solvers += ran
            groups[answers] = plan.engines_at(S, answers.blocks.size)
        # "auto" asks for no method, so the largest blocks' names the result.
        chain = next(iter(groups.values()), ()) if settings.solver == "auto" and not ran else ()
        return solve_groups(problem, groups, start, chain[0] if chain else plan.first)


def _inverse(problem: Problem) -> Tensor | None:
    """With no penalty the answer is S⁻¹, which as a start needs only its certificate."""
    inverse, logdet = invert_definite(problem.S.double())
    inverse = inverse.to(problem.S.dtype)
    definite = logdet.isfinite().all() and factorise(inverse)[1].isfinite().all()
    return inverse.view(problem.labels.batch_shape + inverse.shape[1:]) if definite else None


def _merged(first: Any, rest: Any) -> Result:
    """Take from the first result the problems that have converged there."""
    for name in Result._TENSORS:
        getattr(rest, name)[first.converged] = getattr(first, name)[first.converged]
    own, dual = first._start.dual, rest._start.dense_dual()
    dual = own.where(first.converged.to(own.device)[..., None, None], 0 if dual is None else dual)
    return replace(rest, _start=WarmStart(rest.precision, dual))
