"""The one loop: it steps every group, changes engine, and reports to the monitor."""

from collections.abc import Iterator

import numpy as np

from .._engines.answers import Answers
from .._engines.base import Turn
from .._engines.monitor import Monitor
from .._foundations.host import every, some, to_host
from .._kernels import rules
from .._problem.dual_point import Start, certify_start
from .chains import Chain


def drive(groups: list[Answers], chains: list[Chain], max_iter: int, monitor: Monitor) -> None:
    """Solve every group. They advance in step, so that the monitor sees whole problems."""
    runs = [_run_chain(*pair, max_iter, monitor) for pair in zip(groups, chains, strict=True)]
    while runs:
        estimates = [next(run, None) for run in runs]
        runs = [run for run, estimate in zip(runs, estimates, strict=True) if estimate is not None]
        if runs:
            monitor.iteration_done(max(estimate for estimate in estimates if estimate is not None))


def _run_chain(answers: Answers, chain: Chain, max_iter: int, monitor: Monitor) -> Iterator[float]:
    """Give each engine the blocks that the last could not finish. Yield the estimated gap."""
    for engine in chain:
        if every(answers.converged):
            break
        mask = answers.open
        if engine is not chain[0]:
            mask &= (answers.n_iter < max_iter) & (not monitor.stopped)
        if not some(mask):
            break
        answers.solvers.add(engine.name)
        yield from engine.run(Turn(answers, mask, max_iter, engine is not chain[-1], monitor))

    # Far from the optimum a solver's own bound may be inf, where log-determinants still give one.
    mask = np.isinf(answers.gap) & ~answers.unbounded
    if some(mask):
        blocks, start = answers.blocks.take(mask), Start(answers.precision, answers.dual).take(mask)
        answers.submit(np.flatnonzero(mask), blocks, certify_start(blocks, start, answers.tol))
        # On the very edge of having a solution, rounding ends the growth of Θ before it is a proof.
        (largest,) = to_host(answers.blocks.growth(answers.precision).amax(-1))
        stalled = np.isinf(answers.gap) & (answers.n_iter < max_iter) & (not monitor.stopped)
        answers.unbounded |= stalled & answers.open & (largest > rules.RUNAWAY)
