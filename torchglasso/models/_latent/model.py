"""The latent model for the core: check the problems, and hand them to its driver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.answers import Answers
from ..._core.driver import drive, solve_groups
from ..._core.layout import whole_problems
from ..._core.model import Model, Tensors
from ..._core.result import Result
from ..._core.settings import Settings
from ..._core.stepped import Stepped
from ..._core.warm_start import checked_start
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.arrays import ArrayLike
from ..._foundations.host import to_host
from ..._lasso import engines_for, first_engine
from ..._lasso.dual_point import LassoBlocks, best_offset
from .interior_point import LARGEST, InteriorPoint
from .problem import LatentBlocks, LatentProblem
from .result import LatentResult
from .solver import LatentGradient

_ROUGH_TOL = 0.1


class Latent(Model):
    result = LatentResult
    inputs = "S", "alpha", "rank_penalty"

    def own_fields(self, precision: Tensor) -> dict[str, Any]:
        return {"sparse": precision, "low_rank": precision}

    def scaled(self, penalties: Tensors, units: Tensor) -> Tensors:
        if units.shape[-1] > 1:
            raise ValueError(
                "rank_penalty is one number for all the variables, so scale='variance' does not "
                "apply. Pass a correlation matrix, or use scale='mean'."
            )
        return super().scaled(penalties, units)

    @memory.guarded
    def solve(self, inputs: Sequence[ArrayLike], settings: Settings) -> tuple[Result, str | None]:
        if isinstance(init := settings.init, Result):  # Only the sparse part is iterated on.
            settings = replace(settings, init=replace(init, precision=init._graph, _start=None))
        problem = LatentProblem(inputs[0], inputs[1], inputs[2], settings)
        S, p, engine = problem.S, problem.S.shape[-1], Stepped(LatentGradient)
        engine.name = first_engine(settings.solver, S).name
        memory.require(
            8 * engine.copies * S.numel(),
            S.device,
            f"A latent model of {p:,} variables",
            "Solve a part of the batch at a time." if len(S) > 1 else "Use fewer variables.",
        )
        with full_precision(S):
            _reject_unbounded(problem)
            start = checked_start(problem)
            blocks = [LatentBlocks(problem, x) for x in whole_problems(problem.valid, p)]
            chain = (engine, InteriorPoint(), engine) if p <= LARGEST else (engine,)
            groups = {Answers(x, settings, engine.default_max_iter): chain for x in blocks}
            result, complaint = solve_groups(problem, groups, start, engine)
        sparse, low_rank = (part.clone() for part in result.precision.unbind(-3))
        fields = vars(replace(result, precision=sparse - low_rank, _start=None))
        return LatentResult(**fields, sparse=sparse, low_rank=low_rank), complaint


def _reject_unbounded(problem: LatentProblem) -> None:
    """With no solution for L = 0 there is none, and the plain solvers prove that far sooner."""
    rough = Settings(tol=_ROUGH_TOL, max_iter=problem.settings.max_iter, solver="dual_gradient")
    for layout in whole_problems(problem.valid, problem.S.shape[-1]):
        blocks = LassoBlocks(problem, layout)
        if np.isinf(to_host(best_offset(blocks, None)[1])[0]).any():
            answers = Answers(blocks, rough, LatentGradient.default_max_iter)
            drive(problem, {answers: engines_for(rough, False, problem.S)[:1]}, lambda _: False)


LATENT = Latent("latent")
