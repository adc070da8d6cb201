"""What a matrix remembers of the samples behind it, for the selectors and tests that it goes to.

The notes are plain attributes, so S still saves as a tensor. No operation on S keeps them.
"""

from collections import OrderedDict
from typing import Any, NamedTuple

from torch import Tensor

from .._foundations.arrays import ArrayLike, can_read_values, is_tracked
from .gaps import overlaps_of
from .polychoric import thresholds_of


class _Unsaved(NamedTuple):
    """A tensor that grows with the rows. A file gets an empty stand-in, which any loader allows."""

    tensor: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, ()


class Origin(NamedTuple):
    method: str | None = None  # As ``correlation`` names it.
    mean: Tensor | None = None  # (p,)
    spread: Tensor | None = None  # (p,): the standard deviations that a correlation has lost.
    seen: Tensor | None = None  # (..., n, p): False at the gaps, if the estimate kept any.
    overlaps: Tensor | None = None  # (..., p, p): then also the rows that each pair has.
    by_em: bool = False
    ordinal: Tensor | None = None  # (p,): which columns are polychoric.
    thresholds: Tensor | None = None  # Of those.
    dependence: tuple[Any, ...] | None = None  # One that the samples show, and S may not.

    @classmethod
    def of(cls, S: ArrayLike) -> "Origin":
        notes = getattr(S, "_origin", {}) if isinstance(S, Tensor) else {}
        if isinstance(seen := notes.get("seen"), Tensor):  # Release 0.3 saved it whole.
            return cls(**notes, overlaps=overlaps_of(seen))
        return cls(**notes | {"seen": seen.tensor if seen else None})


def with_sample_size(S: Tensor, n: float | None) -> Tensor:
    """Note the number of samples behind S, which ``select.ebic`` and OAS shrinkage need."""
    if n is not None and can_read_values():
        vars(S)["n_samples"] = n
    return S


def with_origin(
    S: Tensor,
    samples: Tensor,
    method: str,
    standardized: bool,
    missing: str = "raise",
    ordinal: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Note where S came from, unless it is part of a training step, which has no use for that."""
    if is_tracked(S):
        return S
    notes: dict[str, Any] = {"method": method, "by_em": missing == "em"}
    seen = None if missing == "raise" or not samples.isnan().any() else ~samples.isnan()

    def average(values: Tensor) -> Tensor:
        if weights is None:
            return values.mean(0) if seen is None else values.nanmean(0)
        return (weights * values).nansum(0) / (weights if seen is None else weights * seen).sum(0)

    if method == "pearson" and S.ndim == 2:
        notes["mean"] = mean = average(samples)
        if standardized:
            notes["spread"] = average((samples - mean).square_()).sqrt_()
    if seen is not None:
        notes["overlaps"] = overlaps_of(seen, weights)
        notes["seen"] = _Unsaved(seen) if weights is None else None
    if ordinal is not None and ordinal.any():
        notes |= {"ordinal": ordinal, "thresholds": thresholds_of(samples[..., ordinal], weights)}
    vars(S)["_origin"] = notes
    return S
