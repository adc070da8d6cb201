"""The single-kernel engine: one Triton program runs a small problem's whole chain of methods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core import adjoint
from ..._core.adjoint import RTOL
from ..._core.answers import Answers, Outcome
from ..._core.certificate import rounding
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.result import Result
from ..._core.settings import Settings
from ..._core.shortfall import no_solution, shortfall
from ..._core.warm_start import WarmStart, checked_start, read_start
from ..._foundations import memory
from ..._foundations.host import some, to_host
from ..._kernels import dispatch
from ..._kernels.exchange import Report


@dataclass(frozen=True)
class SingleKernel(Engine):
    """It checks, rescales and certifies for itself, and so can also take a batch as it came."""

    name: str
    fallback: bool = True

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        index, blocks = np.flatnonzero(mask), answers.blocks.take(mask)
        # Padding must not add to a block's share of the tolerance.
        tol = answers.tol * blocks.layout.size.min() / blocks.size
        options = Settings(tol=tol, max_iter=answers.max_iter)
        precision, dual, table = self._queue(blocks.S, blocks.penalty, answers.start(mask), options)
        rows, allowance = to_host(table, rounding(precision))
        report = Report(*rows)
        numbers = report.linear, report.objective, report.gap * blocks.size, allowance
        unbounded = report.unbounded >= 0
        answers.record(index, Outcome(precision, dual, *numbers, unbounded, report.unbounded))
        answers.n_iter[index] += report.n_iter.astype(np.int64)
        answers.solvers += ["dual_gradient"] * some(report.fell_back)
        yield float(np.nanmax(report.gap, initial=0))

    def solve_whole(self, problem: Problem) -> tuple[Result, str | None, bool]:
        """The host waits once, at the end, and only in order to raise or to warn."""
        S, labels, settings = problem.S, problem.labels, problem.settings
        start = None if settings.init is None else read_start(settings.init, S, labels)
        precision, dual, table = self._queue(S, problem.penalty, start, settings, problem.asymmetry)
        report, shape = Report(*table), labels.batch_shape
        precision, dual = precision.view(*shape, *S.shape[1:]), dual.view(*shape, *S.shape[1:])
        solver, complaint = self.name, None
        if settings.wait:
            seen = Report(*to_host(table)[0])
            if settings.on_error == "raise" and some(np.isnan(seen.gap)):
                _explain_failure(problem, seen)
            solver += "+dual_gradient" * some(seen.fell_back)
            numbers = seen.gap, seen.converged, seen.n_iter, settings.budget(self.default_max_iter)
            complaint = shortfall(labels, settings, S.dtype, *numbers)
        result = Result(
            precision=precision,
            gap=report.gap.to(S.dtype, copy=True).view(shape),
            converged=report.converged.bool().view(shape),
            n_iter=report.n_iter.long().view(shape),
            solver=solver,
            names=labels.names,
            _linear=report.linear.clone().view(shape),
            _start=WarmStart(precision, dual, stalled_method=self.name, stalled=report.fell_back),
        )
        return result, complaint, True

    def _queue(
        self,
        S: Tensor,
        alpha: Tensor,
        start: WarmStart | None,
        settings: Settings,
        asymmetry: float = 0,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Queue a flat batch. Return its precisions, its dual points and the table of reports."""
        _require_room(S, "Solving")
        stalled = None
        if start is not None and self.fallback and start.stalled_method == self.name:
            stalled = (
                S.new_ones(len(S), dtype=torch.float64) if start.stalled is None else start.stalled
            )
        return dispatch.single_kernel().solve(
            S,
            alpha,
            None if start is None else (start.precision, start.dual, stalled),
            trusted=start is not None and start.trusted,
            method=self.name,
            fallback=self.fallback,
            penalize_diagonal=settings.penalize_diagonal,
            tol=settings.tolerance(S.dtype),
            max_iter=settings.budget(self.default_max_iter),
            asymmetry=asymmetry,
        )


def _explain_failure(problem: Problem, report: Report) -> None:
    """The kernel says only that an input is invalid. The host's checks find why, and raise."""
    checked_start(problem.check())
    problem.reject(
        np.isnan(report.gap) & (report.unbounded < 0),
        lambda k: ValueError(
            f"The input{problem.labels.in_member(k)} is on the very edge of being valid: make S "
            "exactly symmetric, and init, if there is one, clearly positive definite."
        ),
    )
    problem.reject(
        report.unbounded >= 0, lambda k: no_solution(problem, k, int(report.unbounded[k]))
    )


def single_kernel_adjoint(
    precision: Tensor, S: Tensor, alpha: Tensor, upstream: Tensor, settings: Settings, *_: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    _require_room(precision, "The backward pass of")
    limits = {"rtol": RTOL[precision.dtype], "max_steps": adjoint.MAX_STEPS}
    return dispatch.single_kernel().adjoint(
        precision, S, alpha, upstream, penalize_diagonal=settings.penalize_diagonal, **limits
    )


def _require_room(like: Tensor, doing: str) -> None:
    """Beside the workspace there are two outputs, and perhaps contiguous copies of the inputs."""
    memory.require(
        dispatch.single_kernel().workspace_bytes(like) + 5 * like.nbytes,
        like.device,
        f"{doing} {len(like):,} problem(s) of {like.shape[-1]:,} variables",
        "Take a part of the batch at a time.",
    )
