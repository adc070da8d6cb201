"""The one loop, for any model: run each group of blocks down its chain of engines, and assemble."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import every, some, to_device, to_host
from .._foundations.progress import progress_bar
from .._kernels.common import rules
from .._kernels.plain.reference import wide_dtype
from .answers import Answers
from .engine import Chain, Engine
from .problem import Problem
from .result import Result
from .settings import Progress
from .shortfall import no_solution, shortfall
from .warm_start import WarmStart


def solve_groups(
    problem: Problem, groups: Mapping[Answers, Chain], start: WarmStart | None, first: Engine
) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for.

    ``first`` is the engine that the user asked for. A group with no chain has been solved already.
    """
    settings, iterations = problem.settings, itertools.count(1)
    for answers, chain in groups.items():
        if start is not None and chain:
            chain[0].begin(answers, start)

    def report(estimate: float) -> bool:
        bar.update(1, f"gap ≈ {estimate:.1e}")
        if settings.callback is None:
            return False
        return bool(settings.callback(_progress(problem, groups, next(iterations))))

    with progress_bar(first.name, None, "iterations", settings.progress) as bar:
        stopped = drive(problem, groups, report)
    linear, gap, converged, n_iter = _add_up(problem, groups)
    complaint = None
    if some(problem.valid & ~converged):
        budget = settings.budget(first.default_max_iter)
        numbers = gap, converged, n_iter, budget, functools.partial(_growth, groups)
        complaint = shortfall(problem.labels, settings, problem.S.dtype, *numbers, stopped)

    precision = problem.cold_start()
    for answers in groups:
        precision = answers.write(precision)
    if not every(problem.valid):
        precision.movedim(0, -1).masked_fill_(
            to_device(~problem.valid, precision.device), torch.nan
        )
    precision = precision.view(problem.labels.batch_shape + precision.shape[1:])
    solver = joined_names([first.name, *(name for x in groups for name in x.solvers)])
    pieces = tuple(piece for answers in groups for piece in answers.dual_pieces())
    return Result(
        precision=precision.to(problem.home),
        gap=_shaped(problem, gap, precision.dtype),
        converged=_shaped(problem, converged),
        n_iter=_shaped(problem, n_iter),
        solver=solver,
        names=problem.labels.names,
        _linear=_shaped(problem, linear, wide_dtype(problem.home)),
        _start=WarmStart(
            precision, None, pieces, True, None if solver == first.name else first.name
        ),
    ), complaint


def drive(
    problem: Problem, groups: Mapping[Answers, Chain], report: Callable[[float], bool]
) -> bool:
    """Solve every group, and reject the problems that prove to have no solution.

    The groups advance in step, so that a callback sees whole problems. ``report`` is told the
    estimated gap after each iteration, and may stop the run. Return whether it did.
    """
    runs, stopped = list(itertools.starmap(run_chain, groups.items())), False
    while runs and not stopped:
        going = {run: gap for run in runs if (gap := next(run, None)) is not None}
        runs = list(going)
        stopped = bool(going) and report(max(going.values()))

    culprits = {}
    for answers in groups:
        _bound_the_rest(answers, stopped)
        for block in np.flatnonzero(answers.unbounded).tolist():
            culprits[int(answers.blocks.layout.owner[block])] = answers.culprit(block)
    if culprits:
        problem.reject(
            np.isin(np.arange(len(problem.valid)), list(culprits)),
            lambda k: no_solution(problem, k, culprits[k]),
        )
    return stopped


def joined_names(names: Iterable[str]) -> str:
    """Return ``Result.solver`` from the names, simple or joined, of the solvers that ran."""
    return "+".join(dict.fromkeys(part for name in names for part in name.split("+")))


def run_chain(answers: Answers, chain: Chain) -> Iterator[float]:
    """Give each engine the blocks that the last could not finish. Yield the estimated gap."""
    for place, engine in enumerate(chain):
        mask = answers.open & ((answers.n_iter < answers.max_iter) | (place == 0))
        if not some(mask):
            break
        if some(mask := engine.accepts(answers, mask)):
            answers.solvers.append(engine.name)
            is_last = all(later.is_last_resort for later in chain[place + 1 :])
            yield from engine.run(answers, mask, is_last)


def _bound_the_rest(answers: Answers, stopped: bool) -> None:
    """Far from the optimum a solver's own bound may be inf, where log-determinants give one."""
    if some(mask := np.isinf(answers.gap) & ~answers.unbounded):
        start = WarmStart(answers.precision, answers.dual).take(mask)
        answers.submit(np.flatnonzero(mask), answers.blocks.take(mask), start)
        # On the very edge of having a solution, rounding ends the growth of Θ before it is a proof.
        (largest,) = to_host(answers.blocks.growth(answers.precision).amax(-1))
        stalled = np.isinf(answers.gap) & (answers.n_iter < answers.max_iter) & (not stopped)
        answers.unbounded |= stalled & answers.open & (largest > rules.RUNAWAY)


def _growth(groups: Iterable[Answers], member: int) -> float:
    """Return the largest mean of Θᵢᵢ, once rescaled, among a problem's blocks that are open."""
    means = [1.0]
    for answers in groups:
        if some(mask := answers.open & (answers.blocks.layout.owner == member)):
            (growth,) = to_host(answers.blocks.growth(answers.precision))
            means.append(growth[mask].mean(-1).max())
    return max(means)


def _add_up(problem: Problem, groups: Iterable[Answers]) -> tuple[np.ndarray, ...]:
    """Return each problem's linear terms, gap per variable, convergence and iterations.

    Start from p single variables, with Θᵢᵢ = 1 once rescaled, and add what the blocks change.
    """
    count, p, dtype = len(problem.valid), problem.S.shape[-1], problem.S.dtype
    blank = np.where(problem.valid, 0, np.nan)
    linear, gap = blank + p, blank + (4 * torch.finfo(dtype).eps) ** 2  # From rounding 1 / x.
    converged, n_iter = problem.valid.copy(), np.zeros(count, dtype=np.int64)
    for answers in groups:
        owner = answers.blocks.layout.owner
        linear += np.bincount(owner, answers.linear - answers.blocks.size, count)
        gap += np.bincount(owner, answers.gap / p, count)
        converged[owner[~answers.converged]] = False
        np.maximum.at(n_iter, owner, answers.n_iter)
    # One block may have missed its share of the tolerance, and others made up for it.
    if problem.settings.stop == "gap" and groups:
        converged |= gap <= problem.settings.tolerance(dtype)
    return linear, gap, converged, n_iter


def _progress(problem: Problem, groups: Iterable[Answers], iteration: int) -> Progress:
    """Describe the answers as they stand, for the callback."""
    change = np.where(problem.valid, 0, np.nan)
    for answers in groups:
        np.add.at(change, answers.blocks.layout.owner, answers.objective - answers.blocks.size)
    values = problem.objective(change), _add_up(problem, groups)[1]
    return Progress(iteration, *(_shaped(problem, x, problem.S.dtype) for x in values))


def _shaped(problem: Problem, values: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
    return to_device(values.reshape(problem.labels.batch_shape), problem.home, dtype)
