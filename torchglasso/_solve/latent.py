"""Solve the sparse-minus-low-rank model, whose every step is a call of the pipeline."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._engines.answers import Answers
from .._engines.monitor import Monitor
from .._engines.stepped import Stepped
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike
from .._foundations.host import to_host
from .._foundations.linalg import diagonal
from .._foundations.progress import Bar
from .._problem.arguments import flat_batch
from .._problem.blocks import Blocks
from .._problem.dual_point import Start, best_offset
from .._problem.latent import LatentBlocks, LatentProblem
from .._problem.layout import whole_members
from .._problem.model_results import LatentResult
from .._problem.problem import as_problem
from .._problem.result import DenseDuals, Result
from .._problem.settings import Settings
from .._solvers.dual_gradient import DualGradient
from .._solvers.latent_gradient import LatentGradient
from .by_blocks import solve_groups
from .chains import chain_for
from .driver import drive
from .pipeline import run_pipeline
from .verdict import reject_unbounded
from .warm_start import as_start

_SWEEPS, _ITERATIONS = 40, 300  # For one step, by coordinate descent and by a matrix solver.
_ROUGH_TOL = 0.1


@memory.guarded
def run_latent(
    S: Tensor, alpha: ArrayLike, rank_penalty: Tensor, settings: Settings
) -> tuple[LatentResult, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    settings.require_waiting("latent")
    problem = _as_latent_problem(S, alpha, rank_penalty, settings)
    S, p = problem.S, problem.S.shape[-1]
    chain = [Stepped(_method(settings.solver, S.device))]
    memory.require(
        8 * chain[0].copies * S.numel(),
        S.device,
        f"A latent model of {p:,} variables",
        "Solve a part of the batch at a time." if len(S) > 1 else "Use fewer variables.",
    )
    init, tol = settings.init, settings.tolerance(S.dtype)
    if isinstance(init, Result):
        init = replace(init, precision=init._graph, _duals=None)
    with full_precision(S):
        _reject_unbounded(problem, settings)
        start = None if init is None else as_start(init, problem)
        layouts = whole_members(problem.valid, p)
        groups = [Answers(LatentBlocks(problem, layout), tol, "gap") for layout in layouts]
        result, complaint = solve_groups(problem, groups, chain, start, settings)
    sparse, low_rank = (part.contiguous() for part in result.precision.unbind(-3))
    fields = vars(replace(result, precision=sparse - low_rank, _duals=None))
    return LatentResult(**fields, sparse=sparse, low_rank=low_rank), complaint


def _as_latent_problem(
    S: Tensor, alpha: ArrayLike, rank_penalty: Tensor, settings: Settings
) -> LatentProblem:
    problem = as_problem(S, alpha, settings)
    S, labels = problem.S, problem.labels
    cost, variance, largest = to_host(
        flat_batch(rank_penalty, labels.batch_shape, 1, S.device, S.dtype)[:, 0],
        diagonal(S),
        S.abs().amax((-2, -1)),
    )
    problem.reject(
        ~(cost[:, 0] > 0),
        lambda member: ValueError(
            f"rank_penalty is {cost[member, 0]:g}{labels.in_member(member)}: it must be above 0, "
            "or any precision is a diagonal less a low-rank matrix."
        ),
    )
    # Beyond the norm of S, every rank penalty gives L = 0.
    enough = 2 * S.shape[-1] * np.maximum(largest, problem.diagonal.max(1))[:, None]
    cost = np.minimum(cost, enough) + (problem.diagonal - variance)
    return LatentProblem(**vars(problem), rank_penalty=cost)


def _reject_unbounded(problem: LatentProblem, settings: Settings) -> None:
    """With no solution for L = 0 there is none, and the plain solvers prove that far sooner."""
    for layout in whole_members(problem.valid, problem.S.shape[-1]):
        blocks = Blocks(problem, layout)
        if np.isinf(to_host(best_offset(blocks, None)[1])[0]).any():
            groups = [Answers(blocks, _ROUGH_TOL, "gap")]
            monitor = Monitor(Settings(), Bar())
            drive(
                groups,
                [[Stepped(DualGradient)]],
                settings.budget(LatentGradient.default_max_iter),
                monitor,
            )
            reject_unbounded(problem, groups, settings)


def _method(solver: str, device: torch.device) -> type[LatentGradient]:
    by_sweeps = chain_for(solver, device)[0].on_host
    effort = _SWEEPS if by_sweeps else _ITERATIONS
    inner = Settings(False, max_iter=effort, on_error="nan", progress=False, solver=solver)
    inner.fallback = not by_sweeps  # Where sweeps break down, a shorter step is the cheaper remedy.

    class Method(LatentGradient):
        name = chain_for(solver, device)[0].name

        def lasso(self, S: Tensor, penalty: Tensor, start: Start, tol: float) -> Tensor:
            assert start.dual is not None
            blank = S.new_zeros(len(S))
            init = Result(
                start.precision, blank, blank, blank, "", None, blank, DenseDuals(start.dual)
            )
            return run_pipeline(S, penalty, replace(inner, init=init, tol=tol))[0].precision

    return Method
