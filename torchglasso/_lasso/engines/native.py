"""The dense C++ engine: coordinate descent, whose states and steps are in kernels/cpp."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._core import adjoint
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.settings import Settings
from ..._core.state import State
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.host import CPU, moved
from ..._foundations.progress import tick
from ..._kernels.operators import native
from ..._kernels.operators.native import Algorithm
from ..splitting import refuse_to_wait
from ..system import System

_FOR_EVER = 2**31 - 1
_FLOATS_FROM = 17  # Smaller blocks of a float64 problem gain little from float32.
_ALLOWANCE = (8 * torch.finfo(torch.float32).eps) ** 2 / 2  # For each variable of a block.
_COLD = native.Start()
_ADJOINT_PATIENCE = 200  # Dense algebra is a poor substitute for its sweeps.


@dataclass(frozen=True)
class Descent(Engine):
    """One C++ algorithm. It checks, screens, rescales and certifies for itself."""

    algorithm: Algorithm
    patience: int  # A block leaves if this many sweeps do not cut its change tenfold.
    name: str = "glasso"
    uses_floats: bool = True  # Whether it may sweep in float32, where the tolerance allows.
    copies: int = 3  # S, the penalty and the dual.
    stride: int = 1  # The sweeps that count as one iteration.

    @functools.cached_property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.name} in C++"

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        settings, table = problem.settings, state.table.copy()
        if not settings.wait:
            refuse_to_wait(problem)
        precision, dual, batch = native.solve(
            problem.S,
            problem.penalty,
            table,
            self._start(problem, state.point),
            _screening(problem),
            penalize_diagonal=problem.penalize_diagonal,
            asymmetry=problem.asymmetry,
            screen=settings.screen,
            algorithm=self.algorithm,
            tol=problem.tol,
            max_sweeps=min(problem.max_iter, _FOR_EVER),
            patience=self.patience if settings.fallback else self._patience_alone(),
            in_float32=self._sizes_in_float32(problem),
            stride=self.stride * problem.is_watched,
            needs_logdet=settings.in_layer,
        )
        found = State(WarmStart(precision, dual), table)
        if batch is not None:
            for _ in batch.pauses():
                tick(f"{found.n_iter.max():.0f} sweeps, gap ≈ {np.nanmax(found.gap):.1e}")
                if problem.is_watched:  # C++ goes on writing to its own.
                    yield State(WarmStart(precision.clone(), dual.clone()), table.copy())
            if not dual.numel():
                pending = functools.partial(_kept_duals, batch, precision.shape, precision.dtype)
                found.point = WarmStart(precision, pending=pending)
        yield found

    def _patience_alone(self) -> int:
        return _FOR_EVER

    def _start(self, problem: Problem, point: WarmStart | None) -> native.Start:
        if point is None:
            return _COLD
        dual = point.dense_dual()
        dual = None if dual is None else dual.contiguous()
        return native.Start(point.precision.contiguous(), dual, point.trusted)

    def _sizes_in_float32(self, problem: Problem) -> range:
        """Float32 halves the memory traffic, but its allowance for rounding grows with the size.

        At Θᵢᵢ ≈ 2, that must leave most of the tolerance.
        """
        largest = min(problem.tol / 8 / _ALLOWANCE, _FOR_EVER) if self.uses_floats else 0
        return range(_FLOATS_FROM if problem.dtype == torch.float64 else 0, int(largest) + 1)


@dataclass(frozen=True)
class OnGraph(Descent):
    """GLASSO for ``refit``, whose box is a single point on the edges and has no bounds elsewhere.

    Moving any other W onto that point can make it indefinite. So the sweeps start from S, which may
    be singular: each column's update then raises its rank.
    """

    stride: int = 25

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        has_fallback, before = problem.settings.fallback, state.n_iter.copy()
        in_sweeps = copy.copy(problem)
        in_sweeps.max_iter = self.stride * (problem.max_iter - int(before.max(initial=0)))
        if has_fallback:  # Newton's method must have some iterations left.
            in_sweeps.max_iter //= 3
        for found in super().run(in_sweeps, State.new(problem, state.point)):
            # Sweeps that have broken down cost it none of them.
            is_lost = np.isinf(found.gap) & has_fallback
            found.n_iter = before + np.ceil(found.n_iter / self.stride) * ~is_lost
            yield found

    def _patience_alone(self) -> int:
        return self.patience  # Sweeps go on for ever on a graph that has no estimate.

    def _start(self, problem: Problem, point: WarmStart | None) -> native.Start:
        # C++ reads a row of Θ only for its diagonal and its edges, and S will do for those.
        S = problem.S.contiguous()
        return super()._start(problem, point or WarmStart(S))._replace(dual=S)


GLASSO = Descent(Algorithm.GLASSO, patience=60)
GLASSO_IN_DOUBLES = replace(GLASSO, uses_floats=False)
PGLASSO = Descent(Algorithm.PGLASSO, patience=25, name="pglasso")
DPGLASSO = Descent(Algorithm.DPGLASSO, patience=25, name="dpglasso")
ON_GRAPH = OnGraph(Algorithm.GLASSO, patience=200, name="refit", uses_floats=False)


def _screening(problem: Problem) -> np.ndarray | None:
    """Return what has been found out about a large problem, in the form that C++ takes."""
    if problem.order is None or problem.components is None:
        return None
    labels = problem.components % problem.size * problem.settings.screen
    return np.stack([np.where(problem.valid[:, None], labels, -1), problem.order], 1)


def _kept_duals(batch: native.Batch, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return batch.write_duals(memory.zeros(shape, dtype, CPU))


def native_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """Resume the sweeps from the forward pass's dual points, and then sweep for V."""
    precision = system.precision
    memory.require(
        5 * precision.nbytes, CPU, "The backward pass", "Use a smaller batch, or float32."
    )
    rtol = adjoint.gradient_rtol(settings, precision.dtype)
    accuracy = 0, rtol, rtol
    if precision.dtype == torch.float64:
        is_loose = settings.tolerance(precision.dtype) >= 1e-8
        accuracy = _FLOATS_FROM if is_loose else _FOR_EVER, 1e-6, rtol
    alpha = system.alpha
    is_number = alpha.numel() == 1
    is_for_each = alpha.shape == (*precision.shape[:-2], 1, 1)
    if (is_number or is_for_each) and _are_alike(precision, system.S, system.upstream):
        alpha = moved(alpha, CPU, precision.dtype)  # C++ takes any batch shape.
        alpha = alpha if alpha.ndim == 3 else alpha.reshape(-1, 1, 1)
    else:
        system = system.flat()
        alpha = system.alpha
    return native.adjoint(
        system.S,
        alpha,
        (system.precision, system.dual, system.gap, system.upstream),
        penalize_diagonal=settings.penalize_diagonal,
        accuracy=accuracy,
        max_gap=adjoint.NEAR_GAP,
        max_sweeps=adjoint.MAX_STEPS,
        patience=_ADJOINT_PATIENCE,
        settles=not settings.in_layer,
    )


def _are_alike(first: Tensor, *others: Tensor) -> bool:
    shape, dtype = first.shape, first.dtype
    return all(x.shape == shape and x.dtype == dtype and x.is_cpu for x in others)
