"""Several iterations of a matrix solver, queued on the device with no wait by the host.

The iterates are those of ``step``. Only the line search differs: a round tries a few step lengths
at once, and a Triton kernel lets each problem accept the first that passes. A problem that accepts
none stays where it is, and tries shorter ones in the next round.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.certificate import is_unbounded
from ..._core.stepped import Burst
from ..._foundations import memory
from ..._foundations.linalg import invert
from ..._kernels.plain import reference
from .dual_gradient import DualGradient
from .gista import Gista
from .primal import PrimalSolver

_PRIMAL_TRIALS = 4
_DUAL_TRIALS = 2  # Its search is not monotone, and seldom backtracks.
_LARGE = 512
_EXTRA_COPIES = 2 * _PRIMAL_TRIALS + 2  # The matrices of a block's size beyond a plain step's.
# Beyond this b·m³, an iteration is about 1e11 operations. A wait then costs little beside it, and
# the iterations that a burst would add after convergence cost much.
_BUSY = 2**34


def _burst(run: Callable[[Any, Tensor], list[Tensor]]) -> Burst:
    """Run the rounds only if there are kernels for them, room, and launches worth saving."""

    def burst(solver: Any, rounds: int) -> Sequence[Tensor] | None:
        S = solver.blocks.S
        # The dual method lowers its shift by plain steps.
        if solver.kernels is reference or np.any(getattr(solver, "shifted", False)):
            return None
        if S.numel() * S.shape[-1] > _BUSY or not memory.fits(_EXTRA_COPIES * S.nbytes, S.device):
            return None
        outcomes = solver.estimate.new_empty((rounds, 3, len(S)))
        estimates = run(solver, outcomes)
        if isinstance(solver, PrimalSolver):
            solver.stuck = is_unbounded(solver.precision, solver.linear)
        return torch.stack(estimates), outcomes[:, 2], outcomes[:, 0]

    return burst


class _Search:
    """A line search that lives on the device. It holds the accepted point and its factor."""

    def __init__(self, name: str, point: Tensor, definite: Tensor, *state: Tensor) -> None:
        from ..._kernels.fused import decisions

        self.name, self.kernels, self.point = name, decisions, point
        self.factor = torch.linalg.cholesky_ex(definite).L
        # The kernels write in place, and a certificate may hold the solver's own tensors.
        copies = (x.clone(memory_format=torch.contiguous_format) for x in state)
        self.state = decisions.Search(*copies)

    def round(
        self, outcome: Tensor, precision: Tensor, points: Tensor, definite: Tensor, *sums: Tensor
    ) -> Tensor:
        """Move to the first of the points that passes. Return the inverse there."""
        factors, info = _factorise_trials(definite, len(precision))
        self.kernels.accept(self.name, self.state, precision, factors, info, sums, outcome)
        self.point, self.factor = self.kernels.select(
            outcome, self.point, self.factor, points, factors
        )
        return invert(self.factor)


def _factorise_trials(trials: Tensor, problems: int) -> tuple[Tensor, Tensor]:
    """cuSOLVER's routine for a batch is made for small matrices, and a lone large one avoids it."""
    if problems > 1 or trials.shape[-1] < _LARGE:
        return torch.linalg.cholesky_ex(trials)
    factors, infos = zip(*map(torch.linalg.cholesky_ex, trials), strict=True)
    return torch.stack([factor.mT for factor in factors]).mT, torch.stack(infos)


def _primal_search(solver: PrimalSolver, step: Tensor) -> _Search:
    state = step, solver.logdet, solver.objective, solver.logdet
    search = _Search(solver.name, solver.precision, solver.precision, *state)
    solver.logdet, solver.objective = search.state.logdet, search.state.standard
    return search


@_burst
def pista(solver: Any, outcomes: Tensor) -> list[Tensor]:
    blocks, estimates = solver.blocks, []
    search = _primal_search(solver, blocks.S.new_ones(len(blocks)))
    for outcome in outcomes:
        points, linear = solver.direction.step(solver, search.state.step, _PRIMAL_TRIALS)
        covariance = search.round(outcome, solver.precision, points, points, linear)
        solver.precision = search.point
        solver.linearise(covariance)
        estimates.append(solver.estimate)
    return estimates


@_burst
def gista(solver: Gista, outcomes: Tensor) -> list[Tensor]:
    blocks, estimates = solver.blocks, []
    search = _primal_search(solver, solver.step_length)
    step = solver.step_length = search.state.step
    for outcome in outcomes:
        precision, before = solver.precision, solver.covariance
        points, *sums = solver.kernels.gista_step(
            precision, before, blocks.S, blocks.penalty, step, _PRIMAL_TRIALS
        )
        solver.linearise(search.round(outcome, precision, points, points, *sums))
        solver.precision, moved = search.point, outcome[0] >= 0
        estimate, length = solver.measure(search.point - precision, before, outcome[1].to(step))
        solver.estimate = estimate.where(moved, solver.estimate)
        torch.where(moved, length, step, out=step)
        estimates.append(solver.estimate)
    return estimates


@_burst
def dual_gradient(solver: DualGradient, outcomes: Tensor) -> list[Tensor]:
    blocks, estimates = solver.blocks, []
    state = solver.step_length, solver.logdet, solver.record, solver.history
    search = _Search(solver.name, solver.offset, blocks.S + solver.offset, *state)
    solver.step_length, solver.logdet, solver.record, solver.history = search.state
    solver.short_steps = solver.short_steps.contiguous()
    for outcome in outcomes:
        offset, inverse = solver.offset, solver.inverse
        trials = solver.kernels.dual_step(
            offset, inverse, blocks.S, blocks.penalty, solver.step_length, _DUAL_TRIALS
        )
        solver.inverse, solver.offset = search.round(outcome, inverse, *trials), search.point
        *sums, solver.estimate = solver.kernels.dual_curvature(
            solver.offset,
            solver.inverse,
            offset - solver.offset,
            solver.inverse - inverse,
            blocks.penalty,
        )
        lengths = solver.step_length, solver.threshold, solver.short_steps
        search.kernels.choose_step(outcome, *lengths, *sums)
        estimates.append(solver.estimate)
    return estimates
