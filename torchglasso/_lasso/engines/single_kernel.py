"""The single-kernel engine: one Triton program runs a small problem's whole chain of methods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._core import adjoint
from ..._core.adjoint import RTOL
from ..._core.answers import Answers
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.result import Result
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart, read_start
from ..._foundations import memory
from ..._foundations.host import some, to_host
from ..._kernels.common import dispatch
from ..._kernels.common.exchange import Report
from ..system import System
from .reports import record, result_of, share_of_tolerance

_MOST_ITERATIONS = 2000  # A problem that needs more is crawling, and is left to the next engines.


@dataclass(frozen=True)
class SingleKernel(Engine):
    """It checks, rescales and certifies for itself, and so can also take a batch as it came."""

    name: str
    fallback: bool = True

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        blocks = answers.blocks.take(mask)
        options = Settings(tol=share_of_tolerance(answers, blocks), max_iter=answers.max_iter)
        precision, dual, table = self._queue(blocks.S, blocks.penalty, answers.start(mask), options)
        report = record(answers, mask, precision, dual, table)
        answers.n_iter[mask] += report.n_iter.astype(np.int64)
        answers.solvers += ["dual_gradient"] * some(report.fell_back)
        yield float(np.nanmax(report.gap, initial=0))

    def solve_whole(self, problem: Problem) -> tuple[Result, str | None, bool]:
        """Return too whether the result is final. The host waits once, at the end."""
        S, settings = problem.S, problem.settings
        start = None if settings.init is None else read_start(settings.init, S, problem.labels)
        precision, dual, table = self._queue(S, problem.penalty, start, settings, problem.asymmetry)
        seen = Report(*to_host(table)[0]) if settings.wait else None
        result, complaint = result_of(self, problem, table, seen, precision, dual)
        assert result._start is not None
        result._start.stalled_method, result._start.stalled = self.name, Report(*table).fell_back
        if seen is None or not self.fallback:
            return result, complaint, True
        missed = (seen.converged == 0) & ~np.isnan(seen.gap)
        stalled = missed & (seen.n_iter < settings.budget(self.default_max_iter))
        return result, complaint, not some(stalled)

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
        budget = settings.budget(self.default_max_iter)
        return dispatch.single_kernel().solve(
            S,
            alpha,
            None if start is None else (start.precision, start.dual, stalled),
            trusted=start is not None and start.trusted,
            method=self.name,
            fallback=self.fallback,
            penalize_diagonal=settings.penalize_diagonal,
            tol=settings.tolerance(S.dtype),
            max_iter=min(budget, _MOST_ITERATIONS) if self.fallback and settings.wait else budget,
            asymmetry=asymmetry,
        )


def single_kernel_adjoint(system: System, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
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
