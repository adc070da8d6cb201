"""The one wording for a solve that ends above its tolerance, or finds that it has no solution."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._foundations.errors import ConvergenceWarning, Labels, UnboundedError, warn
from .._foundations.host import to_host
from .._foundations.linalg import diagonal
from .._kernels.common import rules
from .problem import Problem
from .result import Result
from .settings import Settings


def shortfall(
    labels: Labels,
    settings: Settings,
    result: Result,
    gap: np.ndarray,
    converged: np.ndarray,
    n_iter: np.ndarray,
    max_iter: int,
    growth: Callable[[int], float],
) -> str | None:
    """Return one warning for a flat batch, about its worst problem. An invalid one's gap is NaN.

    ``growth`` gives a problem's mean of ΘᵢᵢSᵢᵢ, to which the effect of rounding is proportional.
    """
    (missed,) = np.nonzero(~np.isnan(gap) & (converged == 0))
    if len(missed) == 0 or not settings.wait:
        return None
    worst = int(missed[gap[missed].argmax()])
    dtype, route = result.precision.dtype, result.route
    if route._log.is_stopped:
        remedy = "The callback stopped it: pass the result as init to go on."
    elif n_iter[worst] >= max_iter:
        remedy = "Raise max_iter, or pass the result as init to go on."
    elif gap[worst] <= 10 * rules.ROUNDING * torch.finfo(dtype).eps * max(growth(worst), 1):
        wider = "use dtype=torch.float64, or " if dtype == torch.float32 else ""
        remedy = f"Rounding stopped its progress: {wider}raise tol or alpha."
    else:
        others = "" if settings.fallback else "leave fallback=True, or "
        remedy = (
            "It stalled because the problem is ill-conditioned, as when variables nearly copy each "
            f"other: {others}drop such variables, add shrinkage, or raise alpha."
        )
    if np.isinf(gap[worst]):
        remedy += " S is singular or indefinite, and may have no solution at so small an alpha."
    rule = "tol" if settings.stop == "gap" else "the subgradient rule's tol"
    share = f" ({len(missed)} of {len(gap)} missed it)" if len(gap) > 1 else ""
    return (
        f"The solve did not reach {rule}={settings.tolerance(dtype):g}{share}: "
        f"the gap is {gap[worst]:.2e} after {n_iter[worst]:.0f} iterations"
        f"{labels.in_member(worst)}. The precision is still positive definite. {remedy} "
        f"The route was: {'; '.join(map(str, route))}."
    )


def growth_of(precision: Tensor, S: Tensor) -> Callable[[int], float]:
    """Return ``shortfall``'s argument, for precisions of any batch shape and their flat S."""

    def growth(member: int) -> float:
        precisions, variances = (
            to_host(diagonal(x.reshape(S.shape)[member]))[0] for x in (precision, S)
        )
        return float((precisions * variances).mean())

    return growth


def warn_if_short(complaint: str | None) -> None:
    if complaint:
        warn(complaint, ConvergenceWarning)


def warn_of_many(complaints: Sequence[str | None], subject: str) -> None:
    """Warn once for many solves, such as those of a path or a selection."""
    if short := list(filter(None, complaints)):
        count = f"{len(short)} of {len(complaints)} {subject} missed the tolerance."
        warn(f"{count} {short[-1]}", ConvergenceWarning)


def no_solution(problem: Problem, index: int, culprit: int) -> UnboundedError:
    variable, place = problem.labels.variable(culprit), problem.labels.in_member(index)
    if problem.settings.solver == "refit":
        return UnboundedError(
            f"No estimate exists on this support{place}: S is singular there, or nearly so, and "
            f"the precision of {variable} grows without bound. Use fewer edges or more samples, or "
            "add a ridge to S."
        )
    return UnboundedError(
        f"The problem has no solution{place}: S is indefinite or singular (in {problem.S.dtype}), "
        f"and alpha is too small to make up for it, so the precision of {variable} grows without "
        "bound. A larger alpha helps."
    )
