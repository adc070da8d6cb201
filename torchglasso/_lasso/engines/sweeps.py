"""The sweeps engine: GLASSO in Triton, for any size. Its kernels are in kernels/sweeps.

The device checks, rescales and certifies each problem, and stops it when it is done. The host only
queues sweeps, a burst at a time, and with ``wait=False`` a fixed number of them.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.answers import Answers
from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.result import Result
from ..._core.warm_start import WarmStart, read_start
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import every, some, to_host
from ..._foundations.linalg import factorise, invert_definite, symmetric_part
from ..._foundations.progress import tick
from ..._kernels.common import dispatch, rules
from ..._kernels.common.exchange import Report, Rule
from .reports import record, result_of, share_of_tolerance

BUDGET = 16  # The sweeps of a solve with wait=False, unless max_iter gives their number.
_LONGEST_BURST = 12
# A column with k neighbours costs about 40k² + 4kp a sweep. From this share of p, that is more than
# the ten p² that the same progress costs dual_gradient, which uses the device better.
_DENSE_SHARE = 0.45
# Sweeps follow a sparse graph whether or not it is split into blocks, so screening saves little but
# the factorisation. A group's launches take as long as that of this much b·m³, by estimate.
GROUP_OVERHEAD = 2**33


@dataclass(frozen=True)
class Sweeps(Engine):
    name: str = "glasso"
    alone: bool = False  # Whether it keeps the problems on which it is slow.
    copies: int = 8

    def begin(self, answers: Answers, start: WarmStart) -> None:
        answers.given = start  # The kernels certify it, and keep it if they find nothing better.

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        # The copy lets go of its matrices once the kernels have their own.
        blocks, settings = copy.copy(answers.blocks.take(mask)), answers.settings
        rule = rule_for(share_of_tolerance(answers, blocks), blocks.size, is_last)
        run = Run(blocks.S, blocks.penalty, True, 0)
        del blocks
        given, answers.given = answers.given, None
        run.begin(answers.blocks.cut_start(given) if given else answers.start(mask), rule)
        before, watched = answers.n_iter[mask], settings.callback is not None
        budget = answers.max_iter - int(before.max())
        for table, seen, is_over in run.bursts(budget, stepwise=watched or bool(settings.progress)):
            if is_over or watched:
                record(answers, mask, *run.answers(keep=not is_over)[:2], table)
                answers.n_iter[mask] = before + seen.n_iter.astype(np.int64)
            yield float(np.nanmax(seen.gap, initial=0))

    def solve_whole(self, problem: Problem) -> tuple[Result, str | None, bool]:
        """Return too whether the result is final. If not, the next engine goes on from it."""
        S, settings = problem.S, problem.settings
        rule = rule_for(settings.tolerance(S.dtype), S.shape[-1], self.alone or not settings.wait)
        start = None if settings.init is None else read_start(settings.init, S, problem.labels)
        run = Run(S, problem.penalty, settings.penalize_diagonal, problem.asymmetry)
        run.begin(start, rule)
        if not settings.wait:
            run.advance(settings.budget(BUDGET))
            table = run.conclude(thoroughly=True)
            return *result_of(self, problem, table, None, *run.answers()), True
        budget = settings.budget(self.default_max_iter)
        *_, (table, seen, _) = run.bursts(budget)
        left = (seen.converged == 0) & ~np.isnan(seen.gap)
        left &= (seen.n_iter < budget) | np.isinf(seen.gap)  # The next engine may find a bound.
        return *result_of(self, problem, table, seen, *run.answers()), self.alone or not some(left)


def rule_for(tol: float, p: int, is_last: bool) -> Rule:
    if is_last:
        return Rule(tol, 4 * rules.MAX_IDLE, math.inf)
    return Rule(tol, rules.PATIENCE["glasso"], max(64, _DENSE_SHARE * p))


class Run:
    """The sweeps on one flat batch. Only ``bursts`` waits for the device."""

    def __init__(self, S: Tensor, alpha: Tensor, penalize_diagonal: bool, asymmetry: float) -> None:
        self.kernels: Any = dispatch.sweeps()
        memory.require(
            self.kernels.state.bytes_for(S),
            S.device,
            f"Sweeping {len(S):,} problem(s) of {S.shape[-1]:,} variables",
            memory.remedy_for(S.shape),
        )
        self._start: Tensor | None = None
        self._start_logdet: Tensor | None = None
        self.state, self.sweeps = self.kernels.state.State(S), 0
        self.kernels.problem.enter(self.state, S, alpha, penalize_diagonal, asymmetry)

    def begin(self, start: WarmStart | None, rule: Rule) -> None:
        self.rule = rule
        state, problem = self.state, self.kernels.problem
        if start is None:
            return problem.start_cold(state)
        is_offset = start.offset is not None
        self._start, dual = start.precision, start.offset if is_offset else start.dual
        if not start.trusted:
            self._start = symmetric_part(start.precision)
        if dual is None or not start.trusted:
            with full_precision(self._start):
                dual, self._start_logdet = invert_definite(self._start)
            if not start.trusted:
                problem.exclude(state, self._start_logdet.isinf())
        problem.start_warm(state, self._start, dual, is_offset)
        del dual
        problem.start_cold(state, unless=factorise(state.dual)[1])

    def sweep(self, count: int) -> None:
        """Queue so many sweeps, and then a certificate, which costs about a third of one."""
        for number in range(self.sweeps, self.sweeps + count):
            self.kernels.columns.sweep(self.state, oversteps=number > 0 or self.rule.settles)
        self.kernels.certificate.judge(self.state, self.rule, count)
        self.sweeps += count

    def advance(self, count: int) -> None:
        """Queue so many sweeps, and stop each problem after the one that finishes it."""
        if self.sweeps == 0:  # A warm start may be the answer. A cold one's first sweep seldom is.
            self.sweep(first := min(count, 2 if self._start is None else 0))
            count -= first
        for _ in range(count):
            self.sweep(1)

    def bursts(self, budget: int, stepwise: bool = False) -> Iterator[tuple[Tensor, Report, bool]]:
        """Sweep, and yield the table, its copy on the host, and whether every problem has stopped.

        A sweep gains about a digit, so the first burst is as long as should be enough.
        """
        digits = -math.log10(max(self.rule.tol, 1e-16))
        count = round(digits * (1.2 if self._start is None else 0.6))
        while True:
            self.advance(min(1 if stepwise else max(count, 1), max(budget - self.sweeps, 0)))
            table = self.conclude(thoroughly=stepwise)
            rows, running = to_host(table, self.state.running)
            seen, is_over = Report(*rows), self.sweeps >= budget or not some(running)
            if is_over and not stepwise and not every((seen.converged > 0) | np.isnan(seen.gap)):
                table = self.conclude(thoroughly=True)
                seen = Report(*to_host(table)[0])
            yield table, seen, is_over
            if is_over:
                return
            tick(f"{self.sweeps} sweeps")
            count = min(max(self.sweeps // 2, 2), _LONGEST_BURST)

    def conclude(self, thoroughly: bool) -> Tensor:
        """Return the table of reports.

        A converged problem needs only Θ's factorisation. ``thoroughly`` also gives the others a
        bound from W's, and the start if that is better.
        """
        logdets: list[Tensor | None] = [factorise(self.state.precision)[1], None, None]
        if thoroughly:
            if self._start is not None and self._start_logdet is None:
                self._start_logdet = factorise(self._start)[1]
            logdets[1:] = factorise(self.state.dual)[1], self._start_logdet
        return self.kernels.certificate.conclude(self.state, self.rule.tol, *logdets)

    def answers(self, keep: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return Θ, W and W − S. Unless told to ``keep`` it, this ends the run."""
        state = self.state.fork() if keep else self.state
        return self.kernels.certificate.write_answers(state, self._start)
