"""What the selectors share: a grid, and batches of matrices solved along it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal, TypedDict

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor
from .._foundations.errors import ConvergenceWarning, UnboundedError, warn
from .._foundations.host import moved
from .._foundations.linalg import factorise
from .._foundations.progress import progress_bar
from .._kernels.reference import total, wide_dtype
from .._path import largest_alpha
from .._problem.grid import default_grid, descending, given_grid, weighted
from .._problem.problem import as_finite_problem, as_problem
from .._problem.result import Result
from .._problem.settings import Settings, check_options
from .._solve import check_name, run, run_quietly

_CHUNK_ENTRIES = 2**22  # Of a chunk's matrices and samples. A solve holds about twenty times that.
# Up to this many entries, a call costs more than a warm start saves, so the grid joins the batch.
_SMALL_ENTRIES = 2**14


class SelectOptions(TypedDict, total=False):
    """The options of ``solve`` that the selectors take."""

    solver: str
    penalize_diagonal: bool
    tol: float | None
    max_iter: int | None
    screen: bool
    device: DeviceLike
    dtype: torch.dtype | None
    progress: bool


def settings_of(options: SelectOptions, penalize_diagonal: bool) -> Settings:
    check_options(options, SelectOptions, "a selector")
    settings = replace(Settings(penalize_diagonal=penalize_diagonal), **options)
    check_name(settings.solver)
    return settings


def fit_of(S: Tensor, precision: Tensor) -> Tensor:
    """Return logdet Θ − tr(SΘ), in float64 on the CPU: NaN for a member that has no Θ."""
    precision = precision.to(wide_dtype(precision))
    return (factorise(precision)[1] - total(S * precision)).cpu().double()


class Search:
    """A grid of penalties for one matrix S, on which other matrices like S can be solved too.

    Attributes
    ----------
    worst_gap : float
        The largest gap so far of a solve that missed its tolerance, or 0.
    """

    def __init__(
        self,
        S: Tensor,
        alphas: ArrayLike,
        n_alphas: int,
        min_ratio: float,
        weights: ArrayLike,
        settings: Settings,
    ) -> None:
        problem = as_finite_problem(S, 1.0 if weights is None else weights, settings)
        if problem.labels.batch_shape:
            raise ValueError(
                f"This takes one problem, but was given a batch of {problem.labels.batch_shape}. "
                "Call it for each member."
            )
        self.S, self.settings = S, replace(settings, progress=False)
        self.weights = None if weights is None else self._placed(as_tensor(weights, "weights"))
        if alphas is None:
            self.alphas = default_grid(largest_alpha(problem), n_alphas, min_ratio).cpu().double()
        else:
            self.alphas = given_grid(alphas).detach().cpu().double()
            if self.alphas.ndim != 1:
                raise ValueError(f"alphas has shape {tuple(self.alphas.shape)}: use one list.")
        as_problem(S, self.penalty(int(self.alphas.argmax())), settings)
        self.worst_gap = 0.0
        self._shown = settings.progress

    def _placed(self, values: Tensor) -> Tensor:
        return moved(values.detach(), self.S.device, self.S.dtype)

    def penalty(self, index: int) -> Tensor:
        return weighted(self._placed(self.alphas[index]), self.weights)

    def solve(self, index: int) -> Result:
        """Solve S itself at one point of the grid."""
        return run(self.S, self.penalty(index), self.settings)

    def over(
        self, matrices: Callable[[range], Tensor], count: int, n: int, unit: str
    ) -> Iterator[tuple[slice, list[int], Result]]:
        """Solve ``count`` matrices, made a chunk at a time from n samples each, down the grid.

        Yield some members, some of the grid's indices, and their results in a batch of
        ``(indices, members)``. A failure is NaN.
        """
        p = self.S.shape[-1]
        size = max(1, _CHUNK_ENTRIES // (p * (p + n)))
        with progress_bar(unit, count * len(self.alphas), "fits", self._shown) as bar:
            for first in range(0, count, size):
                members = range(first, min(first + size, count))
                for indices, result in self._down_the_grid(matrices(members)):
                    yield slice(members.start, members.stop), indices, result
                    bar.update(len(members) * len(indices))

    def _down_the_grid(self, batch: Tensor) -> Iterator[tuple[list[int], Result]]:
        order, latest = descending(self.alphas), None
        step = max(1, _CHUNK_ENTRIES // batch.numel()) if batch.numel() <= _SMALL_ENTRIES else 1
        for first in range(0, len(order), step):
            indices = order[first : first + step]
            penalty = weighted(self._placed(self.alphas[indices]).view(-1, 1, 1, 1), self.weights)
            settings = replace(self.settings, init=latest if step == 1 else None, on_error="nan")
            latest, complaint = run_quietly(batch, penalty, settings)
            if complaint:
                gaps = latest.gap.nan_to_num(0, posinf=torch.inf)
                self.worst_gap = max(self.worst_gap, float(gaps.max()))
            yield indices, latest

    def warn_if_short(self, unit: str) -> None:
        if self.worst_gap:
            warn(
                f"Some of the {unit} missed the tolerance, with a gap of up to "
                f"{self.worst_gap:.1e}. They are valid, and were used. Raise max_iter or tol.",
                ConvergenceWarning,
            )


def best_index(scores: Tensor, alphas: Tensor, sense: Literal["least", "greatest"]) -> int:
    """Return the best score's place, preferring the sparser graph in a tie."""
    check_some_solved(scores)
    order = descending(alphas)
    costs = (scores if sense == "least" else -scores)[order]
    return order[int(costs.nan_to_num(torch.inf).argmin())]


def check_some_solved(scores: Tensor) -> None:
    if scores.isnan().all():
        raise UnboundedError(
            "No value of alpha has a solution: S is singular or indefinite. Use larger alphas."
        )


def warn_of_failures(failed: int, count: int, unit: str) -> None:
    if failed:
        warn(
            f"{failed} of {count} {unit} had no solution, and were left out. They have a constant "
            "variable, too many gaps, or a matrix that alpha cannot make definite.",
            RuntimeWarning,
        )
