"""The table of routes: which engines each solver offers its problems to, and in what order."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.engine import Either, Engine, Engines, leaves
from .._core.in_blocks import Bound, Certify, InBlocks
from .._core.problem import Problem
from .._core.screening import can_gain_by_splitting, group_overhead
from .._core.settings import Settings
from .._core.stepped import Stepped
from .._core.warm_start import has_stalled_before
from .._foundations import memory
from .._foundations.host import CPU
from .._foundations.libraries import has_operators
from .._kernels.common.dispatch import Kernels, has_own_solver, takes_cpu_route, uses_triton
from .._kernels.common.exchange import METHODS
from .._kernels.plain.reference import wide_dtype
from .engines.in_float64 import InFloat64
from .engines.large import Large
from .engines.native import DPGLASSO, GLASSO, GLASSO_IN_DOUBLES, ON_GRAPH, PGLASSO
from .engines.single_kernel import SingleKernel
from .engines.sweeps import GROUP_OVERHEAD, Sweeps
from .solvers import SOLVERS, DualGradient
from .solvers.interior_point import LastResort
from .solvers.newton import Newton
from .solvers.pista import begins_with_a_short_step
from .splitting import split

STEPPED = {name: Stepped(solver) for name, solver in SOLVERS.items()}
MATRIX_METHODS = "pista", "gista", "obn", "alm"
_NAMES = *STEPPED, "glasso", "pglasso", "dpglasso"
SWEEPS = Sweeps()
_LARGE = 1024  # Above this size, screening on the host costs less than dense dual points would.


_DUAL = InBlocks(split, STEPPED["dual_gradient"])
_PATIENT_DUAL = Stepped(DualGradient, is_patient=True)
# Newton's method takes milliseconds for the first size, and up to a minute for the second.
_LAST_RESORTS = InBlocks(split, Certify(), LastResort(24), _PATIENT_DUAL, LastResort(100))
_REFIT = InBlocks(split, Stepped(Newton, is_patient=True))


def _in_cpp(ending: Callable[..., Engines]) -> dict[str, Engines]:
    fastest = GLASSO, *ending(GLASSO_IN_DOUBLES)
    return {
        "auto": fastest,
        "glasso": fastest,
        "pglasso": (PGLASSO, *fastest),
        "dpglasso": (DPGLASSO, *fastest),
        "refit": (ON_GRAPH, _REFIT),
    } | {name: (_own_method(name, STEPPED[name]), *fastest) for name in MATRIX_METHODS}


def _on_device(ending: Callable[..., Engines]) -> dict[str, Engines]:
    def by_size(name: str, *large: Engine) -> Engines:
        return (Either((SingleKernel(name), *ending(_DUAL)), large),)

    def own_method(name: str) -> Engine:
        return _own_method(name, Either([SingleKernel(name)], [STEPPED[name]]))

    each_block = Either([SingleKernel("dual_gradient")], [SWEEPS])
    sweeps = Either([InBlocks(_split_for_sweeps, each_block, unless=_is_better_whole)], [SWEEPS])
    # dual_gradient also takes the graphs that are too dense to sweep.
    fastest = sweeps, _DUAL, *ending(sweeps, _DUAL)
    return {
        "auto": by_size("dual_gradient", *fastest),
        "glasso": (SWEEPS, *fastest[1:]),
        "dual_gradient": by_size("dual_gradient", own_method("dual_gradient"), *ending(_DUAL)),
        "pista": by_size("pista", own_method("pista"), *fastest),
        "gista": by_size("gista", own_method("gista"), *fastest),
        "obn": (_own_method("obn", STEPPED["obn"]), *fastest),
        "alm": (_own_method("alm", STEPPED["alm"]), *fastest),
        "refit": (_REFIT,),
    }


@functools.cache
def table(place: str, dtype: torch.dtype, widest: torch.dtype) -> dict[str, Engines]:
    """Return each solver's route in "C++", in "C++, large" or on the "device"."""

    def ending(*fastest: Engine) -> Engines:
        if dtype != widest:
            return (InFloat64(*fastest, _LAST_RESORTS),)
        return (_LAST_RESORTS if dtype == torch.float64 else InBlocks(split, _PATIENT_DUAL),)

    rows = _on_device(ending) if place == "device" else _in_cpp(ending)
    rows = {name: (*route, Bound(split)) for name, route in rows.items()}
    return {name: (Large(*x),) for name, x in rows.items()} if place == "C++, large" else rows


def route_for(problem: Problem) -> Engines:
    place, S = "device", problem.S
    if problem.in_cpp:
        is_large = problem.size > _LARGE or not memory.fits(5 * S.nbytes, CPU)
        place = "C++, large" if is_large else "C++"
    return table(place, S.dtype, wide_dtype(S))[problem.settings.solver]


def uses_cpp(settings: Settings, device: torch.device) -> bool:
    """Say whether the route is one of the C++'s. The matrices then go to the CPU."""
    if settings.solver == "auto":
        return not has_own_solver(device) and has_operators()
    if settings.solver == "glasso":
        return not uses_triton(Kernels.SWEEPS, device)
    if settings.solver in (*MATRIX_METHODS, "refit"):  # C++ knows no stopping rule but the gap.
        hands_over = (settings.fallback or settings.solver == "refit") and settings.stop == "gap"
        return hands_over and takes_cpu_route(device) and has_operators()
    return settings.solver != "dual_gradient"


def first_engine(solver: str, like: Tensor, size: int) -> Engine:
    """Return the engine with which a solver begins, for a size and a tensor's type and device."""
    settings = Settings(solver=solver)
    in_cpp = uses_cpp(settings, like.device)
    problem = Problem(like.new_ones(1, 1), 0.0, settings, in_cpp)
    problem.size = size
    return next(leaves(route_for(problem), problem))


def check_name(solver: str) -> None:
    """Refuse a name that is not a solver's."""
    if solver != "auto" and solver not in _NAMES:
        raise ValueError(f"solver is {solver!r}: use 'auto' or one of {', '.join(_NAMES)}")


def _own_method(name: str, engine: Engine) -> Engine:
    return InBlocks(split, engine, unless=_is_skipped if name in MATRIX_METHODS else None)


def _is_skipped(problem: Problem) -> str | None:
    settings = problem.settings
    if has_stalled_before(problem):
        return "it stalled on the start's problem"
    can_be_queued = settings.solver in METHODS and settings.fallback
    if not settings.wait and can_be_queued and not SWEEPS.declines(problem):
        return "it would wait for the device"
    if _would_begin_with_a_short_step(problem):
        return "a few strong factors would cut its first step short"
    return None


def _would_begin_with_a_short_step(problem: Problem) -> bool:
    """On a GPU, pISTA's first line search alone makes more launches than all the sweeps do."""
    settings = problem.settings
    is_cold = settings.solver == "pista" and settings.init is None and not problem.is_watched
    may_hand_over = (
        is_cold and settings.fallback and not (problem.in_cpp or SWEEPS.declines(problem))
    )
    return may_hand_over and begins_with_a_short_step(problem)


def _sweeps_overhead(S: Tensor) -> float:
    """Where memory is short, splitting pays sooner."""
    return GROUP_OVERHEAD if memory.fits(SWEEPS.copies * S.nbytes, S.device) else group_overhead(S)


def _split_for_sweeps(problem: Problem, engine: Engine) -> Any:
    return split(problem, engine, _sweeps_overhead(problem.S))


def _is_better_whole(problem: Problem) -> str | None:
    may_split = problem.settings.screen and problem.settings.wait
    if not (may_split and can_gain_by_splitting(problem.S, _sweeps_overhead(problem.S))):
        return "splitting would cost more launches than it saves"
    return SWEEPS.declines(problem)
