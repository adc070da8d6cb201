"""Split checked problems into groups of blocks, if there is room and time for those."""

import numpy as np

from .._core.engine import Engine
from .._core.layout import Layout, group_by_size, whole_problems
from .._core.problem import Problem
from .._core.screening import can_gain_by_splitting, connected, group_overhead
from .._foundations import memory
from .._kernels.common.dispatch import Kernels, has_failed, takes_cpu_route
from .dual_point import LassoBlocks
from .first_use import tiled_kernels_work
from .footprint import too_large


def split(problem: Problem, engine: Engine, overhead: float | None = None) -> list[LassoBlocks]:
    """``overhead`` is as in ``screening``, and by default the device's."""
    refuse_to_wait(problem)
    tiled_kernels_work(engine, problem.S)
    layouts = screen(problem, group_overhead(problem.S) if overhead is None else overhead)
    require_room(problem, layouts, engine.copies)
    return [LassoBlocks(problem, layout) for layout in layouts]


def is_screened(problem: Problem) -> bool:
    """The subgradient rule is about the whole matrix, so it rules screening out."""
    return problem.settings.screen and problem.settings.stop == "gap"


def screen(problem: Problem, overhead: float = 0) -> list[Layout]:
    if not (is_screened(problem) and can_gain_by_splitting(problem.S, overhead)):
        return whole_problems(problem.valid, problem.size)
    if problem.components is None:
        problem.components = connected(problem.S.abs() > problem.penalty)
    return group_by_size(problem.components, problem.valid, overhead)


def require_room(problem: Problem, layouts: list[Layout], copies: int) -> None:
    S = problem.S
    area = np.sum([layout.variables.size * layout.variables.shape[1] for layout in layouts])
    if not memory.fits(needed := S.nbytes + copies * area * S.element_size(), S.device):
        raise too_large(problem, layouts, copies, needed, is_screened(problem))


def refuse_to_wait(problem: Problem) -> None:
    """The CPU has no queue to wait for. Where Triton has failed, the user has been warned."""
    settings, home = problem.settings, problem.home
    if settings.wait or len(problem) == 0 or takes_cpu_route(home):
        return
    if not (has_failed(Kernels.SINGLE_KERNEL, home) or has_failed(Kernels.SWEEPS, home)):
        name = "solve" if settings.solver == "auto" else settings.solver
        raise ValueError(
            f"wait=False needs Triton on CUDA, and {name} would wait for {home} here. At any size "
            "it works with solve, glasso, and pista or gista with their fallback and stop='gap'. "
            "Call one of those, or drop wait=False."
        )
