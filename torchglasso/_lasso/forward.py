"""The forward pass: pose the problems, and take them along their solver's route."""

from dataclasses import replace

from torch import Tensor

from .._core import driver
from .._core.problem import Problem
from .._core.result import Result
from .._core.settings import Settings
from .._foundations import memory
from .._foundations.arrays import ArrayLike, home_device
from .._foundations.linalg import factorise, invert_definite
from .routes import MATRIX_METHODS, route_for, uses_cpp


@memory.guarded
def solve_lasso(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    problem = Problem(S, alpha, settings, uses_cpp(settings, home_device(S, settings.device)))
    sweeps_cold = problem.in_cpp and settings.init is None and settings.solver not in MATRIX_METHODS
    if sweeps_cold and (alpha == 0 if isinstance(alpha, float) else not problem.penalty.any()):
        problem.settings = replace(settings, init=_inverse(problem))
    return driver.solve(problem, route_for(problem))


def _inverse(problem: Problem) -> Tensor | None:
    """With no penalty the answer is S⁻¹, which as a start needs only its certificate."""
    inverse, logdet = invert_definite(problem.S.double())
    inverse = inverse.to(problem.S.dtype)
    definite = logdet.isfinite().all() and factorise(inverse)[1].isfinite().all()
    return inverse.view(problem.labels.batch_shape + inverse.shape[1:]) if definite else None
