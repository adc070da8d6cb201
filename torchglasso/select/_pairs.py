"""Search a grid of two penalties, by EBIC or by cross-validation."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core.grid import default_grid, descending, given_grid
from .._core.result import Result
from .._core.settings import Settings
from .._core.shortfall import warn_of_many
from .._foundations.arrays import ArrayLike, column_names, with_names
from .._foundations.errors import UnboundedError, check_choice, warn
from .._foundations.progress import progress_bar
from .._foundations.stored import Stored
from .._resampling.criterion import check_gamma, credible
from .._resampling.samples import Samples
from .._resampling.search import SMALL_SIZE, fit_of
from .._samples.dependence import warn_of_dependence
from .._samples.sizes import warn_of_thin_pairs
from ._cross_validation import read_folds
from ._selection import GridEdgeWarning, warn_at_edge

Criterion: TypeAlias = Literal["ebic", "cv"]

_PATIENCE = 2  # A walk that stops early does so after this many values of α that gain nothing.


@dataclass(frozen=True, eq=False, repr=False)
class PairSelection(Stored):
    """A chosen α and second penalty, and the evidence for them.

    Attributes
    ----------
    alpha, second_penalty : float
        The second is also an attribute under its own name, ``coupling`` or ``rank_penalty``.
    second_name : str
    result : JointResult or LatentResult
        The solution there, on all the data.
    alphas, second_penalties : Tensor
        The two grids, in the order given. The second is also ``couplings`` or ``rank_penalties``.
    scores : Tensor, ``(alphas, second_penalties)``
        NaN where there was no solution, or an early stop left the pair out.
    criterion : {"ebic", "log-likelihood"}
    """

    alpha: float
    second_penalty: float
    second_name: str
    result: Result
    alphas: Tensor
    second_penalties: Tensor
    scores: Tensor
    criterion: str

    def __getattr__(self, name: str) -> Any:
        own = vars(self).get("second_name")
        if name == own:
            return self.second_penalty
        if (own, name) in [("coupling", "couplings"), ("rank_penalty", "rank_penalties")]:
            return self.second_penalties
        raise AttributeError(f"'PairSelection' object has no attribute {name!r}")

    def __repr__(self) -> str:
        return (
            f"PairSelection(criterion={self.criterion!r}, alpha={self.alpha:.4g}, "
            f"{self.second_name}={self.second_penalty:.4g}, {self.result!r})"
        )


class Model(NamedTuple):
    """What the search needs of a model. Its matrices are ``(..., K, p, p)``, though K may be 1."""

    second_name: str
    solve: Callable[[Tensor, float, float, Settings], tuple[Any, str | None]]
    # Of a result and its second penalty: the free parameters, and the pairs that are linked.
    complexity: Callable[[Any, float], tuple[float, int]]
    is_saturated: Callable[[Any], bool]  # Would a larger second penalty change nothing?


def grid_of(given: ArrayLike, name: str, largest: float, count: int, min_ratio: float) -> Tensor:
    if given is None:
        return default_grid(
            torch.tensor(largest, dtype=torch.float64, device="cpu"), count, min_ratio
        )
    grid = given_grid([given] if isinstance(given, numbers.Real) else given, name)
    if grid.ndim != 1:
        raise ValueError(f"{name} has shape {tuple(grid.shape)}: use one list.")
    return grid.detach().cpu().double()


def search_pairs(
    model: Model,
    classes: list[Samples],
    grids: tuple[Tensor, Tensor],
    criterion: Criterion,
    gamma: float,
    cv: Any,
    seed: int | None,
    early_stop: bool,
    settings: Settings,
) -> PairSelection:
    """Walk down α for each second penalty, each fit starting from a neighbour."""
    check_choice("criterion", criterion, ("ebic", "cv"))
    S = _stacked([own.S for own in classes], classes)
    for own in classes:
        warn_of_thin_pairs(own.S, "This model")
        warn_of_dependence(own.S, own.n_samples)
    fitted, score = (
        _ebic(model, classes, S, gamma) if criterion == "ebic" else _cv(classes, cv, seed)
    )
    (alphas, others), shown = grids, settings.progress
    settings = replace(settings, progress=None)
    costs = alphas.new_full((len(alphas), len(others)), torch.nan)
    best, first, complaints = None, None, []
    with progress_bar(model.second_name, costs.numel(), "fits", shown) as bar:
        for column in descending(others):
            latest, rows = first, descending(alphas)
            for place, row in enumerate(rows):
                quiet = replace(settings, init=latest, on_error="nan")
                latest, complaint = model.solve(
                    fitted, float(alphas[row]), float(others[column]), quiet
                )
                first = latest if place == 0 else first
                complaints.append(complaint)
                cost = costs[row, column] = score(latest, float(others[column]))
                if cost < (math.inf if best is None else costs[best[:2]]):
                    best = row, column, latest
                bar.update()
                walked = costs[rows[: place + 1], column].nan_to_num(torch.inf)
                if early_stop and _has_passed(walked):
                    break
    if best is None:
        # If the whole sample has no solution either, this raises with the cause.
        model.solve(S, float(alphas.max()), float(others.max()), settings)
        raise UnboundedError(
            "No pair of penalties has a solution in every fold: a column may be constant in one. "
            "Drop such columns, or use penalize_diagonal=True."
        )
    row, column, latest = best
    alpha, second = float(alphas[row]), float(others[column])
    start = latest if criterion == "ebic" else None
    result, complaint = model.solve(S, alpha, second, replace(settings, init=start))
    warn_of_many([*complaints, complaint], "fits")
    failed = costs[:, column].isnan() & (not early_stop)
    if not (alpha and warn_at_edge(alphas, failed, row, result._graph)):
        _warn_of_second(model.second_name, others, costs[row], column, model.is_saturated(result))
    scores, title = (costs, "ebic") if criterion == "ebic" else (-costs, "log-likelihood")
    return PairSelection(alpha, second, model.second_name, result, alphas, others, scores, title)


def _warn_of_second(name: str, grid: Tensor, costs: Tensor, index: int, is_saturated: bool) -> None:
    """Warn if the score is still improving at an end of the second grid."""
    order, value = descending(grid), float(grid[index])
    if len(order) < 2 or index not in (order[0], order[-1]) or value == 0:
        return
    is_largest = index == order[0]
    if is_largest and is_saturated:
        return
    if costs[order[1 if is_largest else -2]] > costs[index] + 1e-6 * costs[index].abs():
        end, advice = (
            ("largest", "larger ones") if is_largest else ("smallest", "a lower min_ratio")
        )
        warn(
            f"The chosen {name}, {value:.4g}, is the {end} on the grid. Try {advice}.",
            GridEdgeWarning,
        )


def stops_early(early_stop: bool | None, alphas: ArrayLike, p: int) -> bool:
    check_choice("early_stop", early_stop, (None, True, False))
    return alphas is None and p > SMALL_SIZE if early_stop is None else early_stop


def _has_passed(costs: Tensor) -> bool:
    """Equal costs, as of graphs that are still empty, are no rise."""
    return len(costs) > _PATIENCE and bool((costs[-_PATIENCE - 1 :].diff() > 0).all())


def _stacked(matrices: list[Tensor], classes: list[Samples]) -> Tensor:
    return with_names(torch.stack(matrices, -3), column_names(classes[0].S))


def _ebic(
    model: Model, classes: list[Samples], S: Tensor, gamma: float
) -> tuple[Tensor, Callable[[Result, float], float]]:
    """Return the matrices to fit, and the cost of a fit."""
    check_gamma(gamma)
    sizes = torch.tensor([own.n_samples for own in classes], dtype=torch.float64, device="cpu")
    scored_on = credible(S)

    def cost(result: Result, second: float) -> float:
        parameters, pairs = model.complexity(result, second)
        charge = parameters * math.log(sizes.mean()) + pairs * 4 * gamma * math.log(S.shape[-1])
        return charge - float(sizes @ fit_of(scored_on, result.precision.view(S.shape)))

    return S, cost


def _cv(
    classes: list[Samples], cv: Any, seed: int | None
) -> tuple[Tensor, Callable[[Result, float], float]]:
    """The same. The folds are a batch, and each class is split on its own."""
    cv = cv if isinstance(cv, numbers.Integral) or hasattr(cv, "get_n_splits") else list(cv)
    folds = [read_folds(cv, own.n, seed) for own in classes]
    if len({len(own) for own in folds}) > 1:
        raise ValueError("cv gives the classes different numbers of folds: use a number.")
    train, test = [], []
    for own, splits in zip(classes, folds, strict=True):
        known, new = zip(*(own.fold(*split) for split in splits), strict=True)
        train.append(torch.stack(known))
        test.append(torch.stack(new))
    sizes = torch.tensor([[len(rows) for _, rows in own] for own in folds], device="cpu").T
    held_out, constant = torch.stack(test, -3), classes[0].p * math.log(2 * math.pi)

    def cost(result: Result, _: float) -> float:
        fits = fit_of(held_out, result.precision.view(held_out.shape))
        return (constant - float((fits * sizes).sum() / sizes.sum())) / 2

    return _stacked(train, classes), cost
