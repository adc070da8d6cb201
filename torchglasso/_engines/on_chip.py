"""The on-chip engine: one Triton program runs a small problem's whole chain of methods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.host import moved, some, to_host
from .._kernels import dispatch
from .._kernels.exchange import Report, Start
from .._problem import dual_point
from .._problem.arguments import Arguments
from .._problem.certificate import Reading, rounding
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from .._solvers.base import Solver
from . import adjoint
from .adjoint import Adjoint, Forward
from .base import Engine, Launched, Turn, fell_back


@dataclass(frozen=True)
class OnChip(Engine):
    """It checks, rescales and certifies for itself, and so can also take a batch unchecked."""

    name: str
    fallback: bool = True
    default_max_iter: int = Solver.default_max_iter
    copies: int = Solver.copies

    def solve_whole(
        self, arguments: Arguments, start: dual_point.Start | None, settings: Settings
    ) -> Launched:
        S, shape, init = arguments.S, arguments.labels.batch_shape, settings.init
        trusted = isinstance(init, Result)
        stalled = self._stalled_before(init, arguments) if self.fallback else None
        precision, dual, table = self._queue(
            S,
            arguments.alpha,
            None if start is None else Start(start.precision, trusted, start.dual, stalled),
            settings.penalize_diagonal,
            settings.tolerance(S.dtype),
            settings.budget(self.default_max_iter),
            arguments.asymmetry,
        )
        report = Report(*table)
        result = Result(
            precision=precision.view(*shape, *S.shape[1:]),
            gap=report.gap.to(S.dtype, copy=True).view(shape),
            converged=report.converged.bool().view(shape),
            n_iter=report.n_iter.long().view(shape),
            solver=self.name,
            names=arguments.labels.names,
            _linear=report.linear.clone().view(shape),
            _duals=DenseDuals(dual, self.name, report.fell_back),
        )
        return Launched(result, table=table)

    def _stalled_before(self, init: object, arguments: Arguments) -> Tensor | None:
        """Return which members the same primal method left to the dual, in the start's solve."""
        if not isinstance(init, Result):
            return None
        device, duals = arguments.S.device, init._duals
        if isinstance(duals, DenseDuals) and duals.fell_back is not None:
            if duals.solver != self.name:
                return None
            flags = moved(duals.fell_back, device, torch.float64).view(init.gap.shape)
            return flags.expand(arguments.labels.batch_shape).flatten()
        if fell_back(init, self.name):
            return torch.ones(len(arguments.S), dtype=torch.float64, device=device)
        return None

    def _queue(
        self,
        S: Tensor,
        alpha: Tensor,
        start: Start | None,
        penalize_diagonal: bool,
        tol: float,
        max_iter: int,
        asymmetry: float,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Queue a flat batch. Return its precisions, its dual points and the table of reports."""
        _require_room(S, "Solving")
        return dispatch.on_chip().solve(
            S,
            alpha,
            start,
            method=self.name,
            fallback=self.fallback,
            penalize_diagonal=penalize_diagonal,
            tol=tol,
            max_iter=max_iter,
            asymmetry=asymmetry,
        )

    def run(self, turn: Turn) -> Iterator[float]:
        answers, index = turn.answers, np.flatnonzero(turn.mask)
        blocks, known = answers.blocks.take(turn.mask), answers.start(turn.mask)
        start = None if known is None else Start(known.precision, True, known.dual)
        # Padding must not add to a block's share of the tolerance.
        tol = answers.tol * blocks.layout.size.min() / blocks.size
        precision, dual, table = self._queue(
            blocks.S, blocks.penalty, start, True, tol, turn.max_iter, 0
        )
        rows, allowance = to_host(table, rounding(precision))
        report, unproved = Report(*rows), np.zeros(len(index), dtype=bool)
        reading = Reading(
            report.linear, report.objective, report.gap * blocks.size, allowance, unproved
        )
        answers.record(index, dual_point.Start(precision, dual), reading)
        answers.n_iter[index] += report.n_iter.astype(np.int64)
        answers.blame(index, report.unbounded.astype(np.int64))
        if some(report.fell_back):
            answers.solvers.add("dual_gradient")
        yield float(np.nanmax(report.gap, initial=0))

    def adjoint(
        self, known: Forward, upstream: Tensor, penalize_diagonal: bool, tol: float
    ) -> Adjoint:
        precision = known.precision
        _require_room(precision, "The backward pass of")
        outputs = dispatch.on_chip().adjoint(
            precision,
            known.S,
            known.alpha,
            upstream,
            penalize_diagonal=penalize_diagonal,
            rtol=adjoint.RTOL[precision.dtype],
            max_steps=adjoint.MAX_STEPS,
        )
        return Adjoint(*outputs)


def _require_room(like: Tensor, doing: str) -> None:
    """Beside the workspace there are two outputs, and perhaps contiguous copies of the inputs."""
    memory.require(
        dispatch.on_chip().workspace_bytes(like) + 5 * like.nbytes,
        like.device,
        f"{doing} {len(like):,} problem(s) of {like.shape[-1]:,} variables",
        "Take a part of the batch at a time.",
    )
