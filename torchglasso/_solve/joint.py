"""Solve families of classes: check, screen, rescale, and hand over to the common driver."""

from dataclasses import replace

import numpy as np

from .._engines.answers import Answers
from .._engines.stepped import Stepped
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import home_device
from .._foundations.errors import Labels
from .._foundations.host import CPU, to_device
from .._kernels import build
from .._kernels.dispatch import takes_cpu_route
from .._kernels.links import Link
from .._kernels.reference import wide_dtype
from .._problem.dual_point import Start
from .._problem.family import (
    Coupled,
    FamilyBlocks,
    FamilyProblem,
    as_family_problem,
    family_components,
)
from .._problem.layout import Layout, group_by_size
from .._problem.model_results import JointResult
from .._problem.screening import group_overhead
from .._problem.settings import Settings
from .._solvers.joint_gradient import JointGradient, WideJointGradient
from .._solvers.joint_sweeps import CautiousJointSweeps, JointSweeps, NarrowJointSweeps
from .by_blocks import solve_groups
from .chains import Chain, has_operators
from .first_use import split_kernel_works
from .warm_start import checked_start

_SCREENING_COPIES = 6
_NARROW_TOL = 1e-10  # Sweeps in float32 seldom get below this.


@memory.guarded
def solve_families(
    given: Coupled, link: Link, couple_diagonal: bool, settings: Settings
) -> tuple[JointResult, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    home, solver = home_device(given.S, settings.device), settings.solver
    if solver == "auto":
        solver = "glasso" if takes_cpu_route(home) and has_operators("joint") else "dual_gradient"
    if solver == "glasso":
        build.load("joint")
    placed = replace(settings, device=CPU if solver == "glasso" else home)
    problem = as_family_problem(given, link, couple_diagonal, placed)
    problem.home, S = home, problem.S
    split_kernel_works(link, S)
    tol = settings.tolerance(S.dtype)
    chain = _chain(solver, problem, tol)
    with full_precision(S):
        start = None if settings.init is None else _start(problem, settings)
        layouts = _layouts(problem, settings.screen)
        _check_room(problem, layouts, chain[0].copies)
        groups = [Answers(FamilyBlocks(problem, layout), tol, "gap") for layout in layouts]
        result, complaint = solve_groups(problem, groups, chain, start, settings)

    shape, (count, p) = problem.labels.batch_shape, S.shape[1:3]
    cold = to_device(problem.cold_linear.sum(1).reshape(shape), home, wide_dtype(home))
    return JointResult(
        **vars(replace(result, _linear=cold + count * (result._linear - p))),
        weights=to_device(problem.weights.reshape(*shape, count), home, S.dtype),
        link=link.name.lower(),
    ), complaint


def _chain(solver: str, problem: FamilyProblem, tol: float) -> Chain:
    methods: list[type[JointSweeps | JointGradient]] = [JointGradient]
    if solver == "glasso":
        narrow = tol >= _NARROW_TOL * problem.weights.max(initial=1)
        methods[:0] = NarrowJointSweeps if narrow else JointSweeps, CautiousJointSweeps
    if problem.S.dtype != wide_dtype(problem.S):
        methods.append(WideJointGradient)
    return [Stepped(method) for method in methods]


def _start(problem: FamilyProblem, settings: Settings) -> Start:
    count = problem.S.shape[1]
    classes = Labels((*problem.labels.batch_shape, count), problem.labels.names)
    start = checked_start(settings.init, problem, problem.S.flatten(0, 1), classes)
    dual = None if start.dual is None else start.dual.view(problem.S.shape)
    return Start(start.precision.view(problem.S.shape), dual)


def _layouts(problem: FamilyProblem, screen: bool) -> list[Layout]:
    S, (count, _, p, _) = problem.S, problem.S.shape
    whole = Layout(np.arange(count), np.full(count, p), np.arange(p)[None].repeat(count, 0))
    labels = whole.member[:, None].repeat(p, 1)
    if screen and count:
        _require(problem, _SCREENING_COPIES * S.nbytes, "Use fewer classes or variables.")
        labels = family_components(FamilyBlocks(problem, whole))
    layouts = group_by_size(labels, problem.valid, group_overhead(S) / S.shape[1])
    # Where the diagonal is coupled, even a variable with no edge has a problem to solve.
    alone = (problem.diagonal_coupling[:, 0] > 0) & problem.valid[:, None]
    for layout in layouts:
        alone[layout.member[:, None], layout.variables] = False
    member, variable = alone.nonzero()
    return layouts + [Layout(member, np.ones_like(member), variable[:, None])] * bool(len(member))


def _check_room(problem: FamilyProblem, layouts: list[Layout], copies: int) -> None:
    area = sum(layout.variables.size * layout.variables.shape[1] for layout in layouts)
    needed = problem.S.nbytes + copies * area * problem.S.shape[1] * problem.S.element_size()
    _require(problem, needed, "A larger alpha splits it into blocks, and float32 takes half.")


def _require(problem: FamilyProblem, needed: float, remedy: str) -> None:
    families, count, p, _ = problem.S.shape
    remedy = "Solve a part of the batch at a time." if families > 1 else remedy
    subject = f"A joint model of {count:,} classes of {p:,} variables"
    memory.require(needed, problem.S.device, subject, remedy)
