"""The outcome of a search for α."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core.result import Result
from .._foundations.errors import warn
from .._foundations.stored import Stored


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
        The grid, in the order given, and the criterion: NaN where it was skipped, or there was no
        solution. A search that stops early scores roughly, except in a close call.
    skipped : Tensor, ``(n,)``
        True for the values that an early stop left out.
    criterion : {"ebic", "log-likelihood", "instability"}
    fold_scores : Tensor, ``(folds, n)``, or None
        For ``cross_validate``.
    threshold : float or None
        For ``stars``.
    """

    __module__ = "torchglasso.select"
    _FORMAT: ClassVar[int] = 2

    alpha: float
    index: int
    result: Result
    alphas: Tensor
    scores: Tensor
    criterion: str
    fold_scores: Tensor | None = None
    threshold: float | None = None
    skipped: Tensor = field(default=None)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.skipped is None:
            vars(self)["skipped"] = torch.zeros_like(self.alphas, dtype=torch.bool)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"skipped": None} | state)  # Format 1 skipped nothing.
        self.__post_init__()

    def __repr__(self) -> str:
        return f"Selection(criterion={self.criterion!r}, alpha={self.alpha:.4g}, {self.result!r})"


def warn_at_edge(alphas: Tensor, failed: Tensor, index: int, precision: Tensor) -> None:
    """Warn if the choice is at either end of the values that have not ``failed``."""
    possible, alpha = alphas[~failed], float(alphas[index])
    if alphas.min() == alphas.max() or possible.min() < alpha < possible.max():
        return
    p = precision.shape[-1]
    edges = (int(precision.count_nonzero()) - precision.numel() // p) // 2
    if alpha == alphas.max() and edges:
        advice = f"the largest on the grid, and leaves {edges} edge(s). Try larger alphas."
    elif alpha == alphas.max():
        advice = "the largest on the grid. The data may support no edge."
    elif alpha == alphas.min() and 2 * edges == precision.numel() - precision.numel() // p:
        advice = "the smallest on the grid, and every pair is an edge. The graph may not be sparse."
    elif alpha == alphas.min():
        advice = "the smallest on the grid. Try smaller alphas, or a lower min_ratio."
    else:
        advice = (
            "next to values that have no solution, so S is singular or indefinite. If it comes "
            "from data with gaps, use missing='em'."
        )
    warn(f"The chosen alpha, {alpha:.4g}, is {advice}", GridEdgeWarning)
