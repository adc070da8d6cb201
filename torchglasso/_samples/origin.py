"""What a matrix remembers of the samples behind it, for the selectors and tests that it goes to.

The notes are plain attributes, so S still saves as a tensor. No operation on S keeps them.
"""

from typing import Any, NamedTuple

from torch import Tensor

from .._foundations.arrays import ArrayLike, can_read_values, is_tracked
from .gaps import overlaps


class Origin(NamedTuple):
    method: str | None = None  # As ``correlation`` names it.
    mean: Tensor | None = None  # (p,)
    spread: Tensor | None = None  # (p,): the standard deviations that a correlation has lost.
    pair_sizes: Tensor | None = None  # (p, p): the rows that have both variables, if any has gaps.

    @classmethod
    def of(cls, S: ArrayLike) -> "Origin":
        return cls(**getattr(S, "_origin", {}) if isinstance(S, Tensor) else {})


def with_sample_size(S: Tensor, n: float | None) -> Tensor:
    """Note the number of samples behind S, which ``select.ebic`` and OAS shrinkage need."""
    if n is not None and can_read_values():
        vars(S)["n_samples"] = n
    return S


def with_origin(S: Tensor, samples: Tensor, method: str, standardized: bool, gaps: bool) -> Tensor:
    """Note where S came from, unless it is part of a training step, which has no use for that."""
    if is_tracked(S):
        return S
    notes: dict[str, Any] = {"method": method}
    if method == "pearson" and S.ndim == 2:
        notes["mean"] = mean = samples.nanmean(0) if gaps else samples.mean(0)
        if standardized:
            squares = (samples - mean).square_()
            notes["spread"] = (squares.nanmean(0) if gaps else squares.mean(0)).sqrt_()
    if gaps:
        notes["pair_sizes"] = overlaps(samples)
    vars(S)["_origin"] = notes
    return S
