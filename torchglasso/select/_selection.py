"""The outcome of a search for α."""

from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core.grid import weighted
from .._core.points import read_points
from .._core.result import Result, matrix_of
from .._core.scaling import floored
from .._core.settings import Settings
from .._foundations.arrays import ArrayLike
from .._foundations.errors import warn
from .._foundations.linalg import diagonal
from .._foundations.stored import Stored
from .._resampling.search import Search
from .._samples.dependence import warn_of_dependence
from .._samples.origin import Origin


class GridEdgeWarning(UserWarning):
    """The α chosen is at an end of its grid, so a better one may lie beyond."""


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
    options : dict
        With these, ``solve(S, choice.penalty, **choice.options)`` gives the chosen graph again. A
        selector's defaults are not those of ``solve``.
    standardized : bool
        Whether ``result`` is that of the correlation matrix. Score samples in their own units with
        this object's ``log_prob``, and not the result's.
    shrinkages, shrinkage_scores : Tensor, ``(m,)`` and ``(m, n)``, or None
        If ``cross_validate`` was given several: those, and the scores for each. ``shrinkage`` is
        the chosen one.
    refit : bool
        Whether EBIC scored each graph by its unpenalised fit.
    """

    _FORMAT: ClassVar[int] = 3

    alpha: float
    index: int
    result: Result
    alphas: Tensor
    scores: Tensor
    criterion: str
    fold_scores: Tensor | None = None
    threshold: float | None = None
    skipped: Tensor = field(default=None)  # type: ignore[assignment]
    options: dict[str, Any] = field(default_factory=dict)
    standardized: bool = False
    penalty_weights: Tensor | None = None
    mean: Tensor | None = None  # Of the samples, if that is known.
    spread: Tensor | None = None  # What they were divided by, if they have a density.
    shrinkages: Tensor | None = None
    shrinkage_scores: Tensor | None = None
    refit: bool = False

    @property
    def penalty(self) -> float | Tensor:
        """α, times ``penalty_weights`` if there were any."""
        weights = self.penalty_weights
        return self.alpha if weights is None else weighted(weights.new_tensor(self.alpha), weights)

    @property
    def shrinkage(self) -> float:
        return float(self.options.get("shrinkage", 0))

    def log_prob(self, X: ArrayLike, mean: ArrayLike = None, *, df: float | None = None) -> Tensor:
        """Return the log-density of points, in the units of the samples that this was chosen from.

        Parameters
        ----------
        X : array-like, ``(..., n, p)``
        mean : array-like, ``(p,)``, optional
            By default the samples' mean. It is needed if only their matrix was given, and that did
            not come straight from ``correlation`` or ``empirical_covariance``.
        df : float, optional
            As for ``Result.log_prob``.
        """
        if self.spread is None:
            raise ValueError(
                "This selection does not know the units of its samples: it is of ranks or "
                "log-ratios, or was saved before 0.3. Score transformed points by result.log_prob."
            )
        if mean is None and self.mean is None:
            raise ValueError("This selection was given only a matrix, so pass the samples' mean.")
        like, names = self.result.precision, self.result.names
        points, centre, single = read_points(X, self.mean if mean is None else mean, like, names)
        assert centre is not None
        standard = (points - centre.unsqueeze(-2)) / self.spread.to(points)
        densities = self.result.log_prob(standard, df=df) - self.spread.log().sum().to(points)
        return densities.squeeze(-1) if single else densities

    def __post_init__(self) -> None:
        if self.skipped is None:
            vars(self)["skipped"] = torch.zeros_like(self.alphas, dtype=torch.bool)
        if self.standardized:
            vars(self.result)["_scale"] = "correlation"

    def _stored(self) -> dict[str, str]:
        names = super()._stored()
        names["edge_weights"] = names.pop("penalty_weights")
        return names

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 skipped nothing, and neither it nor format 2 knew its options or units.
        defaults: dict[str, Any] = {own.name: own.default for own in fields(self)}
        super().__setstate__(defaults | {"options": {}, "edge_weights": None} | state)
        self.__post_init__()

    def __repr__(self) -> str:
        shown = {"refit": True} if self.refit else {}
        shown |= {name: x for name, x in self.options.items() if name != "scale"}
        options = "".join(f", {name}={value!r}" for name, value in shown.items())
        return (
            f"Selection(criterion={self.criterion!r}, alpha={self.alpha:.4g}{options}, "
            f"{self.result!r})"
        )


def chosen(
    search: Search,
    index: int,
    result: Result,
    scores: Tensor,
    criterion: str,
    given: ArrayLike,
    standardized: bool,
    n: float | None = None,
    **more: Any,
) -> Selection:
    """Record a search's choice. ``given`` is its matrix as that came, with any notes on it."""
    settings, origin, default = search.settings, Origin.of(given), Settings()
    options: dict[str, Any] = {"penalize_diagonal": settings.penalize_diagonal}
    for name in ("scale", "shrinkage", "solver", "tol", "dtype"):
        if (value := getattr(settings, name)) != getattr(default, name):
            options[name] = value
    warn_of_dependence(given, n or given.n_samples, result.precision)
    spread = torch.ones_like(search.S[0])
    if standardized:  # The same graph then comes from the covariance as from the correlation.
        options["scale"] = "variance"
        own = diagonal(matrix_of(given, "S")) if origin.spread is None else origin.spread.square()
        spread = floored(search.placed(own)).sqrt()
    return Selection(
        alpha=float(search.alphas[index]),
        index=index,
        result=result,
        alphas=search.alphas,
        scores=scores,
        criterion=criterion,
        skipped=search.skipped,
        options=options,
        standardized=standardized,
        penalty_weights=search.weights,
        mean=origin.mean,
        spread=spread if origin.method in (None, "pearson") else None,
        **more,
    )


def warn_at_edge(alphas: Tensor, failed: Tensor, index: int, precision: Tensor) -> bool:
    """Warn if the choice is at either end of the values that have not ``failed``. Say if it is."""
    possible, alpha = alphas[~failed], float(alphas[index])
    if alphas.min() == alphas.max() or possible.min() < alpha < possible.max():
        return False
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
    return True
