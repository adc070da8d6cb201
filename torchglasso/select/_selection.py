"""The outcome of a search for α."""

from dataclasses import dataclass

from torch import Tensor

from .._foundations.errors import warn
from .._foundations.stored import Stored
from .._problem.result import Result


class GridEdgeWarning(UserWarning):
    """The α chosen is at an end of its grid, so a better one may lie beyond."""

    __module__ = "torchglasso.select"


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Stored):
    """A chosen α, and the evidence for it.

    Attributes
    ----------
    alpha : float
        It is ``alphas[index]``.
    result : Result
        The solution at that α, on all the data.
    alphas, scores : Tensor, ``(n,)``
        The grid, in the order given, and the criterion: NaN where there was no solution.
    criterion : {"ebic", "log-likelihood", "instability"}
    fold_scores : Tensor, ``(folds, n)``, or None
        For ``cross_validate``.
    threshold : float or None
        For ``stars``.
    """

    __module__ = "torchglasso.select"

    alpha: float
    index: int
    result: Result
    alphas: Tensor
    scores: Tensor
    criterion: str
    fold_scores: Tensor | None = None
    threshold: float | None = None

    def __repr__(self) -> str:
        return f"Selection(criterion={self.criterion!r}, alpha={self.alpha:.4g}, {self.result!r})"


def warn_at_edge(alphas: Tensor, scores: Tensor, index: int) -> None:
    """Warn if the choice is at either end of the values that could be scored."""
    scored, alpha = alphas[~scores.isnan()], float(alphas[index])
    if alphas.min() == alphas.max() or scored.min() < alpha < scored.max():
        return
    if alpha == alphas.max():
        advice = "the largest on the grid. The data may support no edge; or try larger alphas."
    elif alpha == alphas.min():
        advice = "the smallest on the grid. Try a lower min_ratio, or smaller alphas."
    else:
        advice = "next to values that have no solution, so S is singular or indefinite."
    warn(f"The chosen alpha, {alpha:.4g}, is {advice}", GridEdgeWarning)
