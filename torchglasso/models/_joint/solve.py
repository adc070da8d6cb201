"""Solve families of classes: their routes, their blocks, and their kind of result."""

import functools
from dataclasses import replace

import numpy as np

from ..._core import driver
from ..._core.engine import Engine, Engines
from ..._core.in_blocks import Bound, InBlocks
from ..._core.layout import Layout, group_by_size
from ..._core.model import Tensors
from ..._core.result import Result
from ..._core.screening import group_overhead
from ..._core.settings import Settings
from ..._core.stepped import Stepped
from ..._foundations import memory
from ..._foundations.arrays import home_device
from ..._foundations.host import CPU, to_device
from ..._foundations.libraries import has_operators
from ..._kernels.common.dispatch import takes_cpu_route
from ..._kernels.operators import build
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import wide_dtype
from ..._lasso.first_use import split_kernel_works
from .certificate import CertifiedFamilies
from .dual_gradient import JointGradient, WideJointGradient
from .problem import FamilyProblem, family_components
from .result import JointResult
from .sweeps import CautiousJointSweeps, JointSweeps, JointSweepsInFloats

_SCREENING_COPIES = 6
_LEAST_TOL_IN_FLOATS = 1e-10  # Sweeps in float32 seldom get below this.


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
    problem.home, problem.in_cpp = home, by_sweeps
    split_kernel_works(link, problem.S)
    route = InBlocks(_split, *engines_for(problem, by_sweeps)), Bound(_split)
    return driver.solve(problem, route, functools.partial(_as_joint, problem))


def engines_for(problem: FamilyProblem, by_sweeps: bool) -> Engines:
    is_widest = problem.dtype == wide_dtype(problem.S)
    engines = [Stepped(JointGradient, is_patient=is_widest)]
    if not is_widest:
        engines.append(Stepped(WideJointGradient, is_patient=True))
    if not by_sweeps:
        return engines
    floats_will_do = problem.tol >= _LEAST_TOL_IN_FLOATS * problem.weights.max(initial=1)
    sweeps = JointSweepsInFloats if floats_will_do else JointSweeps
    return Stepped(sweeps), Stepped(CautiousJointSweeps), *engines


def _as_joint(problem: FamilyProblem, result: Result) -> JointResult:
    shape, home, (count, p) = problem.labels.batch_shape, problem.home, problem.S.shape[1:3]
    cold = to_device(problem.cold_linear.sum(1).reshape(shape), home, wide_dtype(home))
    return JointResult(
        **vars(replace(result, _linear=cold + count * (result._linear - p))),
        weights=to_device(problem.weights.reshape(*shape, count), home, problem.dtype),
        link=problem.link.name.lower(),
    )


def _split(problem: FamilyProblem, engine: Engine) -> list[CertifiedFamilies]:
    S, layouts = problem.S, _layouts(problem, problem.settings.screen)
    area = sum(layout.variables.size * layout.variables.shape[1] for layout in layouts)
    needed = S.nbytes + engine.copies * area * S.shape[1] * S.element_size()
    _require(problem, needed, "A larger alpha splits it into blocks, and float32 takes half.")
    return [CertifiedFamilies(problem, layout) for layout in layouts]


def _layouts(problem: FamilyProblem, screen: bool) -> list[Layout]:
    S, (count, _, p, _) = problem.S, problem.S.shape
    whole = Layout(np.arange(count), np.full(count, p), np.arange(p)[None].repeat(count, 0))
    labels = whole.owner[:, None].repeat(p, 1)
    if screen and count:
        _require(problem, _SCREENING_COPIES * S.nbytes, "Use fewer classes or variables.")
        labels = family_components(CertifiedFamilies(problem, whole))
    layouts = group_by_size(labels, problem.valid, group_overhead(S) / S.shape[1])
    # Where the diagonal is coupled, even a variable with no edge has a problem to solve.
    isolated = (problem.diagonal_coupling[:, 0] > 0) & problem.valid[:, None]
    for layout in layouts:
        isolated[layout.owner[:, None], layout.variables] = False
    member, variable = isolated.nonzero()
    return layouts + [Layout(member, np.ones_like(member), variable[:, None])] * bool(len(member))


def _require(problem: FamilyProblem, needed: float, remedy: str) -> None:
    families, count, p, _ = problem.S.shape
    remedy = "Solve a part of the batch at a time." if families > 1 else remedy
    subject = f"A joint model of {count:,} classes of {p:,} variables"
    memory.require(needed, problem.S.device, subject, remedy)
