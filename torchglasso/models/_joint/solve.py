"""Solve families of classes: check, screen and rescale them, and hand over to the core's driver."""

from dataclasses import replace

import numpy as np

from ..._core.answers import Answers
from ..._core.driver import solve_groups
from ..._core.layout import Layout, group_by_size
from ..._core.model import Tensors
from ..._core.screening import group_overhead
from ..._core.settings import Settings
from ..._core.solver import Solver
from ..._core.stepped import Stepped
from ..._core.warm_start import checked_start
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.arrays import home_device
from ..._foundations.host import CPU, to_device
from ..._kernels.common.dispatch import takes_cpu_route
from ..._kernels.operators import build
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import wide_dtype
from ..._lasso.first_use import split_kernel_works
from ..._lasso.plan import has_operators
from .dual_gradient import JointGradient, WideJointGradient
from .problem import FamilyBlocks, FamilyProblem, family_components
from .result import JointResult
from .sweeps import CautiousJointSweeps, JointSweeps, NarrowJointSweeps

_SCREENING_COPIES = 6
_NARROW_TOL = 1e-10  # Sweeps in float32 seldom get below this.


@memory.guarded
def solve_families(
    inputs: Tensors, link: Link, couple_diagonal: bool, settings: Settings
) -> tuple[JointResult, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    home, by_sweeps = home_device(inputs[0], settings.device), settings.solver == "glasso"
    if settings.solver == "auto":
        by_sweeps = takes_cpu_route(home) and has_operators("joint")
    if by_sweeps:
        build.load("joint")
    placed = replace(settings, device=CPU if by_sweeps else home)
    problem = FamilyProblem(inputs, link, couple_diagonal, placed)
    problem.home, S = home, problem.S
    split_kernel_works(link, S)
    methods: list[type[Solver]] = [JointGradient, WideJointGradient]
    methods = methods[:1] if S.dtype == wide_dtype(S) else methods
    if by_sweeps:
        narrow = settings.tolerance(S.dtype) >= _NARROW_TOL * problem.weights.max(initial=1)
        methods[:0] = NarrowJointSweeps if narrow else JointSweeps, CautiousJointSweeps
    chain = list(map(Stepped, methods))
    with full_precision(S):
        start, layouts = checked_start(problem), _layouts(problem, settings.screen)
        area = sum(layout.variables.size * layout.variables.shape[1] for layout in layouts)
        needed = S.nbytes + chain[0].copies * area * S.shape[1] * S.element_size()
        _require(problem, needed, "A larger alpha splits it into blocks, and float32 takes half.")
        groups = [
            Answers(FamilyBlocks(problem, x), settings, Solver.default_max_iter) for x in layouts
        ]
        result, complaint = solve_groups(problem, dict.fromkeys(groups, chain), start, chain[0])

    shape, (count, p) = problem.labels.batch_shape, S.shape[1:3]
    cold = to_device(problem.cold_linear.sum(1).reshape(shape), home, wide_dtype(home))
    return JointResult(
        **vars(replace(result, _linear=cold + count * (result._linear - p))),
        weights=to_device(problem.weights.reshape(*shape, count), home, S.dtype),
        link=link.name.lower(),
    ), complaint


def _layouts(problem: FamilyProblem, screen: bool) -> list[Layout]:
    S, (count, _, p, _) = problem.S, problem.S.shape
    whole = Layout(np.arange(count), np.full(count, p), np.arange(p)[None].repeat(count, 0))
    labels = whole.owner[:, None].repeat(p, 1)
    if screen and count:
        _require(problem, _SCREENING_COPIES * S.nbytes, "Use fewer classes or variables.")
        labels = family_components(FamilyBlocks(problem, whole))
    layouts = group_by_size(labels, problem.valid, group_overhead(S) / S.shape[1])
    # Where the diagonal is coupled, even a variable with no edge has a problem to solve.
    alone = (problem.diagonal_coupling[:, 0] > 0) & problem.valid[:, None]
    for layout in layouts:
        alone[layout.owner[:, None], layout.variables] = False
    member, variable = alone.nonzero()
    return layouts + [Layout(member, np.ones_like(member), variable[:, None])] * bool(len(member))


def _require(problem: FamilyProblem, needed: float, remedy: str) -> None:
    families, count, p, _ = problem.S.shape
    remedy = "Solve a part of the batch at a time." if families > 1 else remedy
    subject = f"A joint model of {count:,} classes of {p:,} variables"
    memory.require(needed, problem.S.device, subject, remedy)
