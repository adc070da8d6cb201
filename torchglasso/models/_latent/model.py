"""The latent model for the core: check the problems, and hand them to its driver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..._core import driver
from ..._core.engine import Engines
from ..._core.in_blocks import Bound, InBlocks
from ..._core.layout import whole_problems
from ..._core.model import Model, Tensors
from ..._core.result import Result
from ..._core.settings import Settings
from ..._core.stepped import Stepped
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.arrays import ArrayLike
from ..._foundations.host import to_host
from ..._lasso import LASSO, first_engine
from ..._lasso.dual_point import best_offset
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
        S = problem.S
        memory.require(
            8 * LatentGradient.copies * S.numel(),
            S.device,
            f"A latent model of {problem.size:,} variables",
            "Solve a part of the batch at a time." if len(S) > 1 else "Use fewer variables.",
        )
        _reject_unbounded(problem, inputs[:2])
        engines = engines_for(first_engine(settings.solver, S, problem.size).name, problem.size)
        return driver.solve(problem, (InBlocks(_whole, *engines), Bound(_whole)), _as_latent)


def engines_for(solver: str, size: int) -> Engines:
    """The steps go by the name of the solver that takes them."""
    first, patient = Stepped(LatentGradient), Stepped(LatentGradient, is_patient=True)
    first.name = patient.name = solver
    return (first, InteriorPoint(), patient) if size <= LARGEST else (patient,)


def _whole(problem: LatentProblem, _: object = None) -> list[LatentBlocks]:
    return [LatentBlocks(problem, x) for x in whole_problems(problem.valid, problem.size)]


def _as_latent(result: Result) -> LatentResult:
    sparse, low_rank = (part.clone() for part in result.precision.unbind(-3))
    fields = vars(replace(result, precision=sparse - low_rank, _start=None))
    return LatentResult(**fields, sparse=sparse, low_rank=low_rank)


def _reject_unbounded(problem: LatentProblem, inputs: Sequence[ArrayLike]) -> None:
    """With no solution for L = 0 there is none, and the plain solvers prove that far sooner."""
    with full_precision(problem.S):
        logdets = [best_offset(blocks, None)[1] for blocks in _whole(problem)]
    if logdets and np.isinf(to_host(*logdets)[0]).any():
        rough = replace(problem.settings, tol=_ROUGH_TOL, max_iter=problem.max_iter, init=None)
        rough = replace(rough, solver="dual_gradient", fallback=False, callback=None)
        result, _ = LASSO.solve(inputs, rough)
        problem.valid &= ~np.isnan(to_host(result.gap)[0].ravel())


LATENT = Latent("latent")
