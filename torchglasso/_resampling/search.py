"""What the selectors share: a grid, and batches of matrices solved along it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Literal, TypedDict

import torch
from torch import Tensor

from .._core.grid import default_grid, descending, given_grid, weighted
from .._core.operation import run, run_quietly
from .._core.result import Result
from .._core.settings import Settings, check_options
from .._core.shortfall import warn_of_many
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, column_names
from .._foundations.errors import Labels, UnboundedError, check_choice, warn
from .._foundations.host import moved
from .._foundations.linalg import diagonal, factorise
from .._foundations.matching import as_matrix
from .._foundations.progress import progress_bar
from .._kernels.plain.reference import wide_dtype
from .._lasso import LASSO, check_name
from .._path import largest_alpha, problem_of

_CHUNK_ENTRIES = 2**22  # Of a chunk's matrices and samples. A solve holds about twenty times that.
# Up to this many entries, a call costs more than a warm start saves, so the grid joins the batch.
_SMALL_ENTRIES = 2**14
SMALL_SIZE = 128  # Up to this many variables, a whole grid takes too little time to cut short.


class SelectOptions(TypedDict, total=False):
    """The options of ``solve`` that the selectors take."""

    solver: str
    penalize_diagonal: bool
    tol: float | None
    max_iter: int | None
    screen: bool
    device: DeviceLike
    dtype: torch.dtype | None
    progress: bool | None


def settings_of(options: SelectOptions, penalize_diagonal: bool) -> Settings:
    check_options(options, SelectOptions, "a selector")
    settings = replace(Settings(penalize_diagonal=penalize_diagonal), **options)
    check_name(settings.solver)
    return settings


def chunks(count: int, entries: int) -> Iterator[slice]:
    """Cut so many problems, each of which takes so many entries, into batches of bounded memory."""
    size = max(1, _CHUNK_ENTRIES // entries)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def fit_of(S: Tensor, precision: Tensor, roughly: bool = False) -> Tensor:
    """Return logdet Θ − tr(SΘ), in float64 on the CPU: NaN for a problem that has no Θ."""
    wide = precision.to(wide_dtype(precision))
    with full_precision(wide):
        linear = wide.flatten(-2).unsqueeze(-2) @ S.to(wide.dtype).flatten(-2).unsqueeze(-1)
    return (_logdet(wide, roughly) - linear[..., 0, 0]).cpu().double()


def _logdet(precision: Tensor, roughly: bool) -> Tensor:
    """Factorise only the variables that have an edge: if ``roughly``, in float32 where that can."""
    p, own = precision.shape[-1], diagonal(precision)
    if p <= SMALL_SIZE:
        return factorise(precision)[1]
    alone = (torch.linalg.vector_norm(precision, 1, -1) <= own).reshape(-1, p).all(0)
    if alone.sum() > p // 4:
        (rest,) = (~alone).nonzero(as_tuple=True)
        block = precision[..., rest.unsqueeze(1), rest]
        return own[..., alone].log().sum(-1) + _logdet(block, roughly)
    if roughly and (logdet := factorise(precision.float())[1]).isfinite().all():
        return logdet
    return factorise(precision)[1]


class Search:
    """A grid of penalties for one matrix S, on which other matrices like S can be solved too.

    Attributes
    ----------
    complaints : list
        For each batch that has been fitted, the text of its warning, or None.
    worst_gap : float
        The largest gap so far in a batch that missed its tolerance, or 0.
    stops : bool
        Whether the search is to skip the values that cannot be chosen.
    skipped : Tensor
        A mask of the values that have no score yet. Whoever scores one clears it.
    """

    def __init__(
        self,
        S: Tensor,
        alphas: ArrayLike,
        n_alphas: int,
        min_ratio: float,
        weights: ArrayLike,
        settings: Settings,
        early_stop: bool | None = None,
    ) -> None:
        check_choice("early_stop", early_stop, (None, True, False))
        weights = as_matrix(weights, "penalty_weights", column_names(S))
        problem = problem_of(S, 1.0 if weights is None else weights, settings).check_entries()
        if problem.labels.batch_shape:
            raise ValueError(
                f"This takes one problem, but was given a batch of {problem.labels.batch_shape}. "
                "Call it for each member."
            )
        self.S, self.settings = S, replace(settings, progress=settings.progress and None)
        self.weights = (
            None if weights is None else self.placed(as_tensor(weights, "penalty_weights"))
        )
        if alphas is None:
            self.alphas = default_grid(largest_alpha(problem), n_alphas, min_ratio).cpu().double()
        else:
            self.alphas = given_grid(alphas).detach().cpu().double()
            if self.alphas.ndim != 1:
                raise ValueError(f"alphas has shape {tuple(self.alphas.shape)}: use one list.")
        problem_of(S, self.penalty(int(self.alphas.argmax())), settings).check()
        self.complaints: list[str | None] = []
        self.worst_gap = 0.0
        self.is_default = alphas is None
        self.stops = (self.is_default and len(S) > SMALL_SIZE) if early_stop is None else early_stop
        self.order = descending(self.alphas)
        self.skipped = torch.ones_like(self.alphas, dtype=torch.bool)
        self._shown = settings.progress
        self._constant = torch.zeros_like(S[0], dtype=torch.bool)

    def adopt_grid(self, alphas: Tensor, skipped: Tensor) -> None:
        self.alphas, self.order, self.skipped = alphas, descending(alphas), skipped

    def placed(self, values: Tensor) -> Tensor:
        return moved(values.detach(), self.S.device, self.S.dtype)

    def penalty(self, index: int) -> Tensor:
        return weighted(self.placed(self.alphas[index]), self.weights)

    def solve(self, index: int, init: Result | None = None) -> Result:
        """Solve S itself at one point of the grid."""
        return run(LASSO, (self.S, self.penalty(index)), replace(self.settings, init=init))

    def solve_quietly(self, index: int, init: Result, tol: float) -> Result:
        """The same, to a tolerance that the user did not ask for, and so is not warned of."""
        settings = replace(self.settings, init=init, tol=tol)
        return run_quietly(LASSO, (self.S, self.penalty(index)), settings)[0]

    def progress(self, title: str) -> AbstractContextManager[object]:
        """A search that stops makes several passes, of unknown length. They share this bar."""
        return progress_bar(title, None, "fits", self._shown) if self.stops else nullcontext()

    def over(
        self,
        matrices: Callable[[range], Tensor],
        count: int,
        n: int,
        unit: str,
        indices: list[int] | None = None,
        *,
        tol: float = 0,
        until: Callable[[slice, int], bool] | None = None,
    ) -> Iterator[tuple[slice, list[int], Result]]:
        """Solve ``count`` matrices, made a chunk at a time from n samples each, down the grid.

        Yield some problems, some of the grid's indices, and their results in a batch of
        ``(indices, members)``. A failure is NaN. Before each value, ``until(members, index)`` may
        end those problems' walk. ``tol`` can only loosen the search's own.
        """
        p, order = self.S.shape[-1], self.order if indices is None else indices
        settings = self.settings
        settings = replace(settings, tol=max(tol, settings.tolerance(self.S.dtype)))
        shown = None if self.stops else self._shown
        with progress_bar(unit, count * len(order), "fits", shown) as bar:
            for members in chunks(count, p * (p + n)):
                batch, latest = matrices(range(count)[members]), None
                self.note_constants(diagonal(batch) == 0)
                together = batch.numel() <= _SMALL_ENTRIES and until is None
                step = max(1, _CHUNK_ENTRIES // batch.numel()) if together else 1
                for own in (order[at : at + step] for at in range(0, len(order), step)):
                    if until is not None and until(members, own[0]):
                        break
                    alphas = self.alphas[own].view(-1, 1)
                    latest = self.fit(
                        batch, alphas, replace(settings, init=None if together else latest)
                    )
                    yield members, own, latest
                    bar.update(len(range(count)[members]) * len(own))

    def note_constants(self, constant: Tensor) -> None:
        self._constant |= constant.reshape(-1, len(self.S)).any(0).to(self._constant.device)

    def fit(self, batch: Tensor, alphas: Tensor, settings: Settings) -> Result:
        """Solve matrices like S, against whose batch the values of α broadcast."""
        penalty = weighted(self.placed(alphas)[..., None, None], self.weights)
        result, complaint = run_quietly(LASSO, (batch, penalty), replace(settings, on_error="nan"))
        self.complaints.append(complaint)
        if complaint:
            self.worst_gap = max(self.worst_gap, float(result.gap.nan_to_num(0, torch.inf).max()))
        return result

    def best_index(self, scores: Tensor, sense: Literal["least", "greatest"]) -> int:
        self.check_some_solved(scores)
        return best_index(scores, self.alphas, sense)

    def check_some_solved(self, scores: Tensor) -> None:
        if scores.isnan().all():
            cause = "S is singular or indefinite. Use larger alphas, or for gaps missing='em'."
            raise UnboundedError(f"No value of alpha has a solution: {self.blame() or cause}")

    def warn_of_failures(self, failed: int, count: int, unit: str, fate: str = "left out") -> None:
        if failed:
            cause = "they have too many gaps, or a matrix that alpha cannot make definite."
            warn(
                f"{failed} of {count} {unit} had no solution, and were {fate}: "
                f"{self.blame() or cause}",
                RuntimeWarning,
            )

    def blame(self) -> str | None:
        """Name the variables that have been constant, if that rules out a solution."""
        if not self._constant.any() or self.settings.penalize_diagonal or self.settings.adjusts:
            return None
        return (
            f"{self.constants()} had no variance in some of the rows that were fitted. Drop such "
            "columns, or use penalize_diagonal=True, or where it is offered scale='variance'."
        )

    def constants(self) -> str:
        found = self._constant.nonzero().flatten().tolist()
        named = ", ".join(map(Labels((), column_names(self.S)).variable, found[:10]))
        return named + f" and {len(found) - 10} more" * (len(found) > 10)

    def warn_if_short(self, unit: str) -> None:
        warn_of_many(self.complaints, f"batches of {unit}")


def best_index(scores: Tensor, alphas: Tensor, sense: Literal["least", "greatest"]) -> int:
    """Return the best score's place, preferring the sparser graph in a tie."""
    order = descending(alphas)
    costs = (scores if sense == "least" else -scores)[order]
    return order[int(costs.nan_to_num(torch.inf).argmin())]
