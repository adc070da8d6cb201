"""The route of a solve, decided here alone, from its options, device, type and shape."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.engine import Chain, Engine
from .._core.problem import Problem
from .._core.result import Result
from .._core.screening import can_gain_by_splitting, group_overhead
from .._core.settings import Settings
from .._core.solver import Solver
from .._core.stepped import Stepped
from .._foundations import memory
from .._foundations.errors import warn
from .._foundations.host import CPU
from .._kernels.common.dispatch import Kernels, has_failed, takes_cpu_route, uses_triton
from .._kernels.common.exchange import LARGEST, METHODS
from .._kernels.operators import build
from .._kernels.plain.reference import wide_dtype
from .dense_adjoint import dense_adjoint
from .engines import sparse, sweeps
from .engines.in_float64 import InFloat64
from .engines.native import (
    CAUTIOUS_GLASSO,
    DPGLASSO,
    GLASSO,
    ON_GRAPH,
    PGLASSO,
    WIDE_GLASSO,
    Descent,
    alone,
    native_adjoint,
)
from .engines.single_kernel import SingleKernel, single_kernel_adjoint
from .engines.sweeps import Sweeps
from .engines.sweeps_adjoint import sweeps_adjoint
from .first_use import (
    single_kernel_adjoint_works,
    single_kernel_works,
    sweeps_adjoint_works,
    sweeps_work,
    tiled_kernels_work,
)
from .solvers import bursts
from .solvers.alm import Alm
from .solvers.dual_gradient import DualGradient
from .solvers.gista import Gista
from .solvers.interior_point import LastResort
from .solvers.newton import Newton
from .solvers.obn import Obn
from .solvers.pista import Pista
from .system import Adjoint

_SWEEPS = Sweeps()
_DUAL = Stepped(DualGradient, bursts.dual_gradient)
# Newton's method takes milliseconds for the first size, and up to a minute for the second.
_QUICK_NEWTON, _SLOW_NEWTON = LastResort(24), LastResort(100)

# A solver's own method, if it has one. What that leaves goes to the device's fastest engines.
_OWN_METHODS: dict[str, Engine | None] = {
    "pista": Stepped(Pista, bursts.pista),
    "gista": Stepped(Gista, bursts.gista),
    "obn": Stepped(Obn),
    "alm": Stepped(Alm),
    "dual_gradient": None,
    "glasso": None,
    "pglasso": PGLASSO,
    "dpglasso": DPGLASSO,
}
MATRIX_METHODS = "pista", "gista", "obn", "alm"
_REFIT = Stepped(Newton)
# Above this size, screening on the host costs less than C++'s dense dual points would.
_LARGEST_WHOLE = 1024
_warned: list[bool] = []  # Even a warning that is raised as an error is given only once.


class Plan(NamedTuple):
    first: Engine  # The method that was asked for. It names the result, and sets the budget.
    engines: Chain  # For each group of blocks.
    # Takes the batch as it came: it checks, screens and rescales for itself.
    whole: Callable[[Problem], tuple[Result, str | None, bool]] | None = None
    resumes: bool = False  # Whether the other engines go on from what that leaves, or start anew.
    small_blocks: SingleKernel | None = None  # Takes the blocks that fit it, in the engines' place.
    tries_sparse: bool = False  # Whether large blocks are first offered to the sparse engine.
    reorders: bool = False  # Whether the variables of large blocks are first clustered.
    group_overhead: float = 0  # As in ``screening``.

    def engines_at(self, like: Tensor, size: int) -> Chain:
        small = self.small_blocks
        if not (small and _fits_single_kernel(small, like, size)):
            return self.engines
        later = (x for x in self.engines if x is _DUAL or isinstance(x, InFloat64 | LastResort))
        return small, *(later if small.fallback else ())


def check_name(solver: str) -> None:
    """Refuse a name that is not a solver's."""
    if solver != "auto" and solver not in _OWN_METHODS:
        raise ValueError(f"solver is {solver!r}: use 'auto' or one of {', '.join(_OWN_METHODS)}")


def uses_cpp(settings: Settings, device: torch.device) -> bool:
    """Say whether C++ checks and finishes the solve. The matrices then go to the CPU."""
    if settings.solver in ("glasso", "pglasso", "dpglasso"):
        return settings.solver != "glasso" or not uses_triton(Kernels.SWEEPS, device)
    if settings.solver in (*MATRIX_METHODS, "refit"):  # C++ knows no stopping rule but the gap.
        hands_over = (settings.fallback or settings.solver == "refit") and settings.stop == "gap"
        return hands_over and takes_cpu_route(device) and has_operators()
    return settings.solver == "auto" and takes_cpu_route(device) and has_operators()


def engines_for(settings: Settings, in_cpp: bool, like: Tensor) -> Chain:
    """Return the solver's own method, and then the fastest engines for such matrices."""
    if settings.solver == "refit":
        return (*(ON_GRAPH if in_cpp else ()), *[_REFIT] * (settings.fallback or not in_cpp))
    own = _OWN_METHODS.get(settings.solver)
    if own and not settings.fallback:
        return alone(own) if isinstance(own, Descent) else (own,)
    first = _DUAL if settings.solver == "dual_gradient" else _fastest(settings, in_cpp, like)
    if not settings.fallback:
        return alone(GLASSO) if in_cpp else (Sweeps(alone=True) if first is _SWEEPS else first,)
    chain = first, *_after(first, settings, like)
    return chain if own is None else (own, *chain)


def _fastest(settings: Settings, in_cpp: bool, like: Tensor) -> Engine:
    if in_cpp:
        return GLASSO
    return _SWEEPS if settings.stop == "gap" and sweeps_work(like) else _DUAL


def _after(first: Engine, settings: Settings, like: Tensor) -> Chain:
    """Return the engines for what the fastest leaves. In float32, they soon go on in float64."""
    # On a GPU, dual_gradient also takes the graphs that are too dense to sweep.
    by_matrices = (_DUAL,) if first is _SWEEPS else ()
    if like.dtype != wide_dtype(like):
        wide = functools.partial(_in_float64, first, settings)
        return *by_matrices, InFloat64(first.name, wide)
    if like.dtype != torch.float64:
        return by_matrices
    before = (WIDE_GLASSO, CAUTIOUS_GLASSO) if first is GLASSO else by_matrices
    return *before, _QUICK_NEWTON, _DUAL, _SLOW_NEWTON


def _in_float64(first: Engine, settings: Settings, like: Tensor) -> Chain:
    if first is GLASSO:  # Its float32 sweeps have had their turn.
        return _after(first, settings, like)
    first = _DUAL if first is _DUAL else _fastest(settings, False, like)
    tiled_kernels_work([_DUAL], like)
    return first, *_after(first, settings, like)


def plan_for(problem: Problem) -> Plan:
    settings, S = problem.settings, problem.S
    count, p, _ = S.shape
    name = "dual_gradient" if settings.solver == "auto" else settings.solver
    unobserved = settings.callback is None and not settings.progress and settings.stop == "gap"
    small = None
    if name in METHODS and unobserved and not problem.in_cpp:
        small = SingleKernel(name, settings.fallback)
        if _fits_single_kernel(small, S, p):
            chain = small, *(_after(_DUAL, settings, S) if settings.fallback else ())
            return Plan(small, chain, small.solve_whole, resumes=True)

    engines = engines_for(settings, problem.in_cpp, S)
    first = engines[0]
    if first.name in MATRIX_METHODS and engines[1:] and _skips_own_method(problem, engines):
        engines = engines[1:]
    own, is_whole = engines[0], unobserved and count > 0
    overhead = group_overhead(S)
    if isinstance(own, Sweeps) and memory.fits(own.copies * S.nbytes, S.device):
        overhead = sweeps.GROUP_OVERHEAD
    if isinstance(own, Sweeps) and is_whole:
        screens = settings.screen and settings.wait and can_gain_by_splitting(S, overhead)
        if not screens:
            return Plan(first, engines, own.solve_whole, resumes=True)
    if not settings.wait and count:
        _refuse_to_wait(first.name, problem)
    if not problem.in_cpp:
        return Plan(first, engines, small_blocks=small, group_overhead=overhead)
    if not (isinstance(own, Descent) and own.name == "glasso" and settings.callback is None):
        return Plan(first, engines)
    if is_whole and p <= _LARGEST_WHOLE and memory.fits(5 * S.nbytes, CPU):
        return Plan(first, engines, own.solve_whole)
    large = p >= sparse.SMALLEST or not memory.fits((1 + Solver.copies) * S.nbytes, CPU)
    return Plan(first, engines, tries_sparse=large and settings.screen, reorders=p > _LARGEST_WHOLE)


def first_engine(solver: str, like: Tensor) -> Engine:
    """Return the engine with which a solver begins on a batch like this."""
    settings = Settings(solver=solver)
    return plan_for(Problem(like[:1], 0.0, settings, uses_cpp(settings, like.device))).first


def adjoints_for(precision: Tensor) -> tuple[Adjoint, ...]:
    """Return the adjoints to try, in the type of ``(B, p, p)`` precisions, before float64."""
    if takes_cpu_route(precision.device):
        return (native_adjoint if build.is_available() else dense_adjoint,)
    p = precision.shape[-1]
    if p <= LARGEST[precision.dtype] and single_kernel_adjoint_works(precision, p):
        return (single_kernel_adjoint,)
    if not sweeps_adjoint_works(precision):
        return (dense_adjoint,)
    if precision.dtype == torch.float64:
        return (sweeps_adjoint,)
    return sweeps_adjoint, dense_adjoint  # A graph that is too dense to sweep needs no wider type.


def has_operators(library: str = "operators") -> bool:
    """Say whether a C++ library loads, and warn the first time that one does not."""
    try:
        build.load(library)
    except build.BuildError as error:
        if not _warned:
            _warned.append(True)
            warn(f"The slower dual_gradient is taking the place of C++. {error}", RuntimeWarning)
        return False
    return True


def _fits_single_kernel(engine: SingleKernel, like: Tensor, size: int) -> bool:
    fits = len(like) > 0 and size <= LARGEST[like.dtype]
    return fits and single_kernel_works(engine.name, like, size)


def _skips_own_method(problem: Problem, engines: Chain) -> bool:
    """A matrix method would stall again on a problem like the start's, and must wait for a GPU."""
    if not problem.settings.wait and isinstance(engines[1], Sweeps):
        return engines[0].name in METHODS
    earlier = getattr(problem.settings.init, "_start", None)
    return bool(earlier and earlier.stalled_method == engines[0].name and earlier.stalled is None)


def _refuse_to_wait(name: str, problem: Problem) -> None:
    """The CPU has no queue to wait for. Where Triton has failed, the user has been warned."""
    home, needed = problem.home, (Kernels.SINGLE_KERNEL, Kernels.SWEEPS)
    if not (takes_cpu_route(home) or any(has_failed(x, home) for x in needed)):
        raise ValueError(
            f"wait=False needs Triton on CUDA, and {name} would wait for {home} here. At any size "
            "it works with solve, glasso, and pista or gista with their fallback and stop='gap'. "
            "Call one of those, or drop wait=False."
        )
