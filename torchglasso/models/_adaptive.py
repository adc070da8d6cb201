"""Concave penalties, by the local linear approximation of Zou and Li (2008)."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.operation import run_quietly
from .._core.result import Result, register
from .._core.route import joined_names
from .._core.settings import Options, Settings
from .._core.shortfall import warn_if_short
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.autograd import uncompiled
from .._foundations.errors import (
    UnboundedError,
    check_choice,
    check_count,
)
from .._foundations.forks import fork_safe
from .._foundations.host import moved
from .._foundations.linalg import symmetric_part
from .._foundations.matching import as_matrix
from .._lasso import LASSO, check_name
from .._samples.dependence import warn_of_tables


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdaptiveResult(Result):
    """The ``Result`` of the last convex step of ``adaptive``.

    ``gap`` and ``objective`` are that step's: a graphical lasso with ``final_alpha``. They say
    nothing of the global optimum of the concave penalty. ``n_iter`` counts all the steps.

    Attributes
    ----------
    final_alpha : Tensor, ``(..., p, p)``
    penalty : str
    """

    _TENSORS: ClassVar[tuple[str, ...]] = (*Result._TENSORS, "final_alpha")
    _METADATA: ClassVar[tuple[str, ...]] = (*Result._METADATA, "penalty")
    _TITLE: ClassVar[str] = "AdaptiveResult"

    final_alpha: Tensor
    penalty: str

    def _details(self) -> list[str]:
        return [f"penalty={self.penalty!r}", "gap_of='last convex step'"]


class _Penalty(NamedTuple):
    gamma: float  # The default.
    least: float  # γ must be above this.
    slope: Callable[[Tensor, Tensor, float], Tensor]  # Of α, |θ| and γ.


_PENALTIES = {
    "scad": _Penalty(3.7, 2, lambda a, x, g: a.where(x <= a, (g * a - x).relu() / (g - 1))),
    "mcp": _Penalty(3.0, 1, lambda a, x, g: (a - x / g).relu()),
    "atan": _Penalty(0.01, 0, lambda a, x, g: a * g * (g + 2 / math.pi) / (g * g + x * x)),
    "inverse": _Penalty(1.0, 0, lambda a, x, g: a / x.where(x > 0, 1) ** g),
}


@fork_safe
@lists_options(penalize_diagonal=False)
def adaptive(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    penalty: Literal["scad", "mcp", "atan", "inverse"] = "scad",
    n_steps: int | None = None,
    gamma: float | None = None,
    solver: str = "auto",
    **options: Unpack[Options],
) -> AdaptiveResult:
    """Estimate a graph whose strong edges are not shrunk, by reweighted graphical lassos.

    The first is the lasso at α. Each step then gives an entry the penalty's slope at its last size
    x, and starts from the last answer. The slopes compare x with α, so use a correlation matrix.

    Parameters
    ----------
    S, alpha
        As for ``solve``. A penalised diagonal keeps α throughout.
    penalty, gamma
        "scad", with γ = 3.7: α up to x = α, and then (γα − x)₊ / (γ − 1).
        "mcp", with γ = 3: (α − x / γ)₊.
        "atan", with γ = 0.01: αγ(γ + 2/π) / (γ² + x²).
        "inverse", the adaptive lasso, with γ = 1: α / xᵞ, so that a zero stays zero.
    n_steps : int, optional
        The number of reweightings: by default 3, and 1 for "inverse". With 0 this is the lasso.
    solver, other options
        As for ``solve``. ``tol`` and ``max_iter`` apply to each step.

    Returns
    -------
    AdaptiveResult
        Its gap is that of the last convex step. It is differentiable in ``S`` and ``alpha``,
        through all the steps.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> result = tg.models.adaptive(S, 0.2)
    >>> sorted(edge[:2] for edge in result.edges())
    [(0, 1), (1, 2), (2, 3)]
    """
    check_name(solver)
    n_steps = (1 if penalty == "inverse" else 3) if n_steps is None else n_steps
    check_count("n_steps", n_steps, 0)
    check_choice("penalty", penalty, list(_PENALTIES))
    least, gamma = _PENALTIES[penalty].least, _PENALTIES[penalty].gamma if gamma is None else gamma
    if not (isinstance(gamma, numbers.Real) and least < gamma < math.inf):
        raise ValueError(f"gamma is {gamma!r}: for {penalty!r}, use a number above {least}.")
    settings = Settings.of_model(options, solver)
    if settings.scale != "absolute":
        raise ValueError("adaptive compares |Θ| with alpha: drop scale, and pass a correlation.")
    warn_of_tables(S, settings.wait)
    return _reweighted(as_matrix(S, "S"), alpha, penalty, n_steps, gamma, settings)


@uncompiled
def _reweighted(
    S: ArrayLike, alpha: ArrayLike, penalty: str, n_steps: int, gamma: float, settings: Settings
) -> AdaptiveResult:
    alpha = as_tensor(as_matrix(alpha, "alpha", column_names(S)), "alpha")
    result, complaint = run_quietly(LASSO, (S, alpha), settings)
    like = result.precision
    final = alpha = symmetric_part(moved(alpha, like.device, like.dtype).expand_as(like))
    n_iter, converged, solvers = result.n_iter, result.converged, [result.solver]
    for step in range(n_steps):
        final = _slopes(penalty, alpha, result.precision, gamma)
        try:
            result, latest = run_quietly(LASSO, (S, final), replace(settings, init=result))
        except UnboundedError as error:
            cause = f"Step {step + 1} leaves too many edges with no penalty."
            raise UnboundedError(f"{cause} {error}") from None
        n_iter, converged = n_iter + result.n_iter, converged & result.converged
        complaint, solvers = latest or complaint, [*solvers, result.solver]
    warn_if_short(complaint)
    whole = replace(result, n_iter=n_iter, converged=converged, solver=joined_names(solvers))
    return AdaptiveResult(**vars(whole), final_alpha=final, penalty=penalty)


def _slopes(penalty: str, alpha: Tensor, precision: Tensor, gamma: float) -> Tensor:
    """An α of 0 or inf stays so. An invalid problem's NaN makes its next step invalid too."""
    valid, finite = precision == precision, alpha.isfinite()
    size = precision.where(valid, 0).abs()
    slope = _PENALTIES[penalty].slope(alpha.where(finite, 0), size, gamma)
    if penalty == "inverse":
        slope = slope.masked_fill((size == 0) & (alpha > 0), torch.inf)
    on_diagonal = torch.eye(alpha.shape[-1], dtype=torch.bool, device=alpha.device)
    return slope.where(finite & ~on_diagonal, alpha).where(valid, torch.nan)
