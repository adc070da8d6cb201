"""The single-kernel engine: one Triton program runs a small problem's whole chain of methods."""

from collections.abc import Iterator

from torch import Tensor

from ..._core import adjoint
from ..._core.adjoint import RTOL
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.settings import Settings
from ..._core.state import State
from ..._core.warm_start import WarmStart, has_stalled_before
from ..._foundations import memory
from ..._foundations.host import some, to_host
from ..._kernels.common import dispatch, rules
from ..._kernels.common.exchange import LARGEST
from ..first_use import single_kernel_works
from ..system import System

_MOST_ITERATIONS = 2000  # A problem that needs more is crawling, and is left to the next engines.


class SingleKernel(Engine):
    """It checks, rescales and certifies for itself. The host waits once, at the end."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.title = f"{name} in a single Triton kernel"

    def declines(self, problem: Problem) -> str | None:
        if problem.is_watched or problem.settings.stop != "gap":
            return "it calls no callback, and stops by the gap alone"
        if problem.size > (largest := LARGEST[problem.dtype]):
            return f"it takes up to {largest} variables"
        works = len(problem) > 0 and single_kernel_works(self, problem.S, problem.size)
        return None if works else "it does not run on this device"

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        settings, start = problem.settings, state.point
        _require_room(problem.S, "Solving")
        budget = problem.max_iter - int(state.n_iter.max())
        if settings.fallback and settings.wait:
            budget = min(budget, _MOST_ITERATIONS)
        is_primal = self.name != "dual_gradient"
        skips_primal = is_primal and has_stalled_before(problem)
        patience = 0 if skips_primal else rules.PATIENCE[self.name]
        precision, dual, table = dispatch.single_kernel().solve(
            problem.S,
            problem.penalty,
            None if start is None else (start.precision, start.dense_dual()),
            trusted=start is not None and start.trusted,
            method=self.name,
            patience=patience if settings.fallback or not is_primal else None,
            penalize_diagonal=problem.penalize_diagonal,
            tol=problem.tol,
            max_iter=budget,
            asymmetry=problem.asymmetry,
        )
        seen = to_host(table)[0] if settings.wait else None
        if skips_primal or (seen is not None and some(seen[-1])):
            problem.log.solvers.append("dual_gradient")
        point = WarmStart(precision, dual, may_lack_duals=is_primal)
        yield State.of_kernel(point, table, seen, state.n_iter)


def single_kernel_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    system = system.flat()
    _require_room(system.precision, "The backward pass of")
    return dispatch.single_kernel().adjoint(
        system.precision,
        system.S,
        system.alpha,
        system.upstream,
        penalize_diagonal=settings.penalize_diagonal,
        rtol=RTOL[system.precision.dtype],
        max_steps=adjoint.MAX_STEPS,
    )


def _require_room(like: Tensor, doing: str) -> None:
    """Beside the workspace there are two outputs, and perhaps contiguous copies of the inputs."""
    memory.require(
        dispatch.single_kernel().workspace_bytes(like) + 5 * like.nbytes,
        like.device,
        f"{doing} {len(like):,} problem(s) of {like.shape[-1]:,} variables",
        "Take a part of the batch at a time.",
    )
