"""Grids of penalties, and the walk down one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import torch
from torch import Tensor
from typing_extensions import Self

from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor
from .._foundations.errors import UnboundedError, check_count
from .._foundations.progress import progress_bar
from .._foundations.stored import Stored
from .shortfall import warn_of_many

T = TypeVar("T")


class AlongGrid(Stored, Sequence[T]):
    """An answer for each penalty of a grid."""

    def __init__(self, alphas: Tensor, answers: list[T]) -> None:
        self.alphas = alphas
        self._answers = answers

    def __len__(self) -> int:
        return len(self._answers)

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> T | Self:
        if isinstance(index, slice):
            return type(self)(self.alphas[list(range(len(self))[index])], self._answers[index])
        return self._unpacked(self._answers[index])

    def _unpacked(self, answer: T) -> T:
        return answer


def default_grid(largest: Tensor, n_alphas: int, min_ratio: float) -> Tensor:
    check_count("n_alphas", n_alphas, 1)
    if not 0 < min_ratio <= 1:
        raise ValueError(f"min_ratio is {min_ratio!r}: use a number above 0 and at most 1")
    exponents = torch.linspace(0, 1, n_alphas, dtype=largest.dtype, device=largest.device)
    return (min_ratio**exponents).view(-1, *[1] * largest.ndim) * largest


def given_grid(alphas: ArrayLike, name: str = "alphas") -> Tensor:
    grid = as_tensor(alphas, name)
    if grid.ndim == 0 or len(grid) == 0:
        raise ValueError(f"{name} must hold one or more penalties. For a count, pass n_{name}.")
    if not (grid >= 0).all():
        raise ValueError(f"{name} holds {grid[~(grid >= 0)][0]:g}: a penalty must be 0 or more.")
    return grid.clone()


def weighted(alpha: Tensor, weights: Tensor | None) -> Tensor:
    """Return α·weights, in which a weight of 0 or inf stays so whatever α is."""
    if weights is None:
        return alpha
    return torch.where(weights.isinf() | (weights == 0), weights, alpha * weights)


def descending(grid: Tensor) -> list[int]:
    """Return the grid's indices, from its largest penalty down."""
    sums = grid.detach().reshape(len(grid), -1).nansum(1)
    return sums.argsort(descending=True, stable=True).tolist()


def walk(
    grid: Tensor,
    latest: Any,
    fit: Callable[[Tensor, Any], tuple[T, str | None]],
    store: Callable[[T], T],
    progress: bool | None,
) -> list[T]:
    """Call ``fit(alpha, last answer)`` down the grid, and warn once for all that complain."""
    answers: dict[int, T] = {}
    complaints = []
    room = _Room(len(grid), grid.device)
    with progress_bar("path", len(grid), "alphas", progress) as bar:
        for i in descending(grid):
            try:
                latest, complaint = fit(grid[i, ..., None, None], latest)
            except UnboundedError as error:
                advice = "To keep the rest of the path, pass on_error='nan'."
                raise UnboundedError(f"At alphas[{i}]: {error} {advice}") from None
            complaints.append(complaint and f"At alphas[{i}]: {complaint}")
            answers[i] = store(latest)
            room.take(answers[i])
            bar.update()
    warn_of_many(complaints, "values of alpha")
    return [answers[i] for i in range(len(grid))]


class _Room:
    """Refuses a path as soon as its answers show that they will not all fit."""

    def __init__(self, count: int, device: torch.device) -> None:
        self._count = self._left = count
        self._device = device
        self._taken = 0
        self._limit: float | None = None  # The system is asked once, if at all.

    def take(self, answer: object) -> None:
        size = sum(_bytes_of(x) for x in vars(answer).values() if isinstance(x, Tensor))
        needed = self._taken + size * self._left  # A smaller penalty's answer is seldom smaller.
        self._taken += size
        self._left -= 1
        if needed <= memory.TRIFLE or not self._left or torch.compiler.is_compiling():
            return
        if self._limit is None:
            self._limit = memory.available(self._device)
        if needed > self._limit:
            subject = f"Keeping the answers for {self._count:,} values of alpha"
            remedy = "Use fewer or larger values, or a part of any batch at a time."
            raise memory.refusal(needed, self._limit, self._device, subject, remedy)


def _bytes_of(tensor: Tensor) -> int:
    if tensor.layout == torch.strided:
        return tensor.numel() * tensor.element_size()
    return tensor._nnz() * (tensor.element_size() + 8 * tensor.ndim)
