"""The sweeps engine: GLASSO in Triton, for any size. Its kernels are in kernels/sweeps.

The device checks, rescales and certifies each problem, and stops it when it is done. The host only
queues sweeps, a burst at a time, and with ``wait=False`` a fixed number of them.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.engine import Engine
from ..._core.problem import Problem
from ..._core.state import State
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import some, to_host
from ..._foundations.linalg import invert_definite
from ..._foundations.progress import tick
from ..._kernels.common import dispatch, rules
from ..._kernels.common.exchange import Report, Rule, Status
from ..first_use import sweeps_work

# By the number of panels: the sweeps for each digit of the tolerance, from a cold start and from a
# warm one. The first usually suffice, and the second are the budget with wait=False.
_USUAL = {2: (2.4, 1.6), 4: (1.6, 1.0), 8: (1.2, 0.6)}
_BUDGET = {2: (4.0, 2.2), 4: (3.2, 1.8), 8: (3.2, 1.6)}
_LONGEST_BURST = 12
# A column with k neighbours costs about 40k² + 4kp a sweep. From this share of p, that is more than
# the ten p² that the same progress costs dual_gradient, which uses the device better.
_DENSE_SHARE = 0.45
# But dual_gradient makes ten times the launches, which only a batch of this much b·m³ repays.
_FILLS_DEVICE = 2**29
# Sweeps follow a sparse graph whether or not it is split into blocks, so screening saves little but
# the factorisation. A group's launches take as long as that of this much b·m³, by estimate.
GROUP_OVERHEAD = 2**33


class Sweeps(Engine):
    name = "glasso"
    title = "glasso in Triton"
    copies = 8

    def declines(self, problem: Problem) -> str | None:
        if problem.settings.stop != "gap":
            return "it stops by the gap alone"
        works = len(problem) > 0 and sweeps_work(self, problem.S)
        return None if works else "it does not run on this device"

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        settings, before = problem.settings, state.n_iter.copy()
        # Blocks make their matrices when asked. A copy lets them go once the kernels have theirs.
        posed = copy.copy(problem)
        run = Run(posed.S, posed.penalty, posed.penalize_diagonal, posed.asymmetry)
        del posed
        rule = rule_for(problem.tol, run.state.dual, not (settings.fallback and settings.wait))
        run.begin(state.point, rule)
        if not settings.wait:
            run.advance(settings.budget(run.sweeps_from(_BUDGET)))
            table = run.conclude(thoroughly=True)
            yield State.of_kernel(run.answers(), table, None, before)
            return
        budget = problem.max_iter - int(before.max())
        for table, seen, is_over in run.bursts(budget, stepwise=problem.is_watched):
            if is_over or problem.is_watched:
                found = State.of_kernel(run.answers(keep=not is_over), table, seen, before)
                if not is_over:
                    found.status[found.status == Status.OUT_OF_ITERATIONS] = Status.RUNNING
                yield found


def rule_for(tol: float, like: Tensor, is_patient: bool) -> Rule:
    if is_patient:
        return Rule(tol, 4 * rules.MAX_IDLE, math.inf)
    count, p, _ = like.shape
    densest = max(64, _DENSE_SHARE * p) if count * p**3 >= _FILLS_DEVICE else math.inf
    return Rule(tol, rules.PATIENCE["glasso"], densest)


class Run:
    """The sweeps on one flat batch. Only ``bursts`` waits for the device."""

    def __init__(
        self,
        S: Tensor,
        alpha: Tensor,
        penalize_diagonal: bool,
        asymmetry: float,
        *panels: int,
    ) -> None:
        """``panels`` is as for the kernels' ``State``."""
        self.kernels: Any = dispatch.sweeps()
        memory.require(
            self.kernels.state.bytes_for(S),
            S.device,
            f"Sweeping {len(S):,} problem(s) of {S.shape[-1]:,} variables",
            memory.remedy_for(S.shape),
        )
        self._start: Tensor | None = None
        self._start_logdet: Tensor | None = None
        self.state, self.sweeps = self.kernels.state.State(S, *panels), 0
        self.kernels.problem.enter(self.state, S, alpha, penalize_diagonal, asymmetry)

    def begin(self, start: WarmStart | None, rule: Rule) -> None:
        self.rule = rule
        state, problem = self.state, self.kernels.problem
        if start is None:
            return problem.start_cold(state)
        is_offset = start.offset is not None
        self._start = start.precision
        dual = start.offset if is_offset else start.dense_dual()
        if dual is None or start.may_lack_duals or not start.trusted:
            with full_precision(self._start):
                dual, self._start_logdet = invert_definite(self._start)
            if not start.trusted:
                problem.exclude(state, self._start_logdet.isinf())
        problem.start_warm(state, self._start, dual, is_offset)
        del dual
        problem.start_cold(state, unless=self._logdets(state.dual))

    def sweeps_from(self, table: dict[int, tuple[float, float]]) -> int:
        digits = -math.log10(min(max(self.rule.tol, 1e-16), 0.1))
        return max(round(digits * table[self.state.panels][self._start is not None]), 1)

    def sweep(self, count: int) -> None:
        """Queue so many sweeps, and then a certificate, which costs about a third of one."""
        for number in range(self.sweeps, self.sweeps + count):
            self.kernels.columns.sweep(self.state, oversteps=number > 0 or self.rule.settles)
        self.kernels.certificate.judge(self.state, self.rule, count)
        self.sweeps += count

    def advance(self, count: int) -> None:
        """Queue so many sweeps, with certificates between them that stop each problem when done.

        A device that is not full gains nothing by stopping early, and a certificate makes nearly
        as many launches as a sweep of few panels. So those get few.
        """
        stride = 1 if self.state.panels == rules.MOST_PANELS else _LONGEST_BURST
        if self.sweeps == 0 and self._start is not None:  # It may be the answer.
            self.sweep(0)
        elif self.sweeps == 0 and (stride == 1 or count == 0):  # One sweep is seldom enough.
            self.sweep(first := min(count, 2))
            count -= first
        for left in range(count, 0, -stride):
            self.sweep(min(left, stride))

    def bursts(self, budget: int, stepwise: bool) -> Iterator[tuple[Tensor, np.ndarray, bool]]:
        """Sweep, and yield the table, its copy on the host, and whether every problem has stopped.

        The first burst is as long as should be enough. What falters then goes on with more panels.
        """
        count = self.sweeps_from(_USUAL)
        while True:
            self.advance(min(1 if stepwise else max(count, 1), max(budget - self.sweeps, 0)))
            table = self.conclude(thoroughly=stepwise)
            (seen,) = to_host(table)
            report = Report(*seen)
            is_over = self.sweeps >= budget or not some(report.status == Status.OUT_OF_ITERATIONS)
            is_short = (report.status != Status.CONVERGED) & ~np.isnan(report.gap)
            if is_over and not stepwise and some(is_short):
                table = self.conclude(thoroughly=True)
                (seen,) = to_host(table)
            yield table, seen, is_over
            if is_over:
                return
            tick(f"{self.sweeps} sweeps, gap ≈ {np.nanmax(report.gap):.1e}")
            count = min(max(self.sweeps // 2, 2), _LONGEST_BURST)
            if self.sweeps >= self.sweeps_from(_USUAL):
                self.state.add_panels()

    def conclude(self, thoroughly: bool) -> Tensor:
        """Return the table of reports.

        A converged problem needs only Θ's factorisation. ``thoroughly`` also gives the others a
        bound from W's, and the start if that is better.
        """
        logdets: list[Tensor | None] = [self._logdets(self.state.precision), None, None]
        if thoroughly:
            if self._start is not None and self._start_logdet is None:
                self._start_logdet = self._logdets(self._start)
            logdets[1:] = self._logdets(self.state.dual), self._start_logdet
        return self.kernels.certificate.conclude(self.state, self.rule, *logdets)

    def answers(self, keep: bool = False) -> WarmStart:
        """Return Θ, W and W − S. Unless told to ``keep`` it, this ends the run."""
        state = self.state.fork() if keep else self.state
        return WarmStart(*self.kernels.certificate.write_answers(state, self._start))

    def _logdets(self, matrices: Tensor) -> Tensor:
        return self.kernels.certificate.logdets(self.state, matrices)
