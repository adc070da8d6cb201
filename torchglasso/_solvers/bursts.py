"""Several iterations of a matrix solver, queued on the device with no look from the host.

The iterates are those of ``step``. Only the line search differs: a round tries a few step lengths
at once, and a Triton kernel lets each member accept the first that passes. A member that accepts
none stays where it is, and tries shorter ones in the next round.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundations.linalg import invert
from .._problem.certificate import is_unbounded
from .base import Solver
from .dual_gradient import DualGradient
from .gista import Gista
from .pista import Pista
from .primal import PrimalSolver

_PRIMAL_TRIALS = 4
_DUAL_TRIALS = 2  # Its search is not monotone, and seldom backtracks.
_LARGE = 512
EXTRA_COPIES = 2 * _PRIMAL_TRIALS + 2  # The matrices of a block's size held beyond a plain step's.


class Log(NamedTuple):
    """What each round did. The fields are ``(rounds, b)``."""

    estimate: Tensor
    improved: Tensor
    trial: Tensor  # The one accepted, or −1.


def can_burst(solver: Solver) -> bool:
    """The dual lowers its shift by plain steps."""
    return isinstance(solver, Pista | Gista) or (
        isinstance(solver, DualGradient) and not solver.shifted.any()
    )


def burst(solver: Solver, rounds: int) -> Log:
    """Queue so many rounds, each of which is one iteration for the members that accept a trial."""
    run: Callable[[Any, Tensor], list[Tensor]] = _BURSTS[solver.name]
    outcomes = solver.estimate.new_empty((rounds, 3, len(solver.blocks)))
    estimates = run(solver, outcomes)
    if isinstance(solver, PrimalSolver):
        solver.stuck = is_unbounded(solver.precision, solver.linear)
    return Log(torch.stack(estimates), outcomes[:, 2], outcomes[:, 0])


class _Search:
    """A line search that lives on the device. It holds the accepted point and its factor."""

    def __init__(self, name: str, point: Tensor, definite: Tensor, *state: Tensor) -> None:
        from .._kernels.fused import decisions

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


def _pista(solver: Any, outcomes: Tensor) -> list[Tensor]:
    blocks, estimates = solver.blocks, []
    search = _primal_search(solver, blocks.S.new_ones(len(blocks)))
    for outcome in outcomes:
        points, linear = solver.direction.step(solver, search.state.step, _PRIMAL_TRIALS)
        covariance = search.round(outcome, solver.precision, points, points, linear)
        solver.precision = search.point
        solver.linearise(covariance)
        estimates.append(solver.estimate)
    return estimates


def _gista(solver: Gista, outcomes: Tensor) -> list[Tensor]:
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


def _dual_gradient(solver: DualGradient, outcomes: Tensor) -> list[Tensor]:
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


_BURSTS = {"pista": _pista, "gista": _gista, "dual_gradient": _dual_gradient}
