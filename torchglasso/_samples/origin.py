"""What a matrix remembers of the samples behind it, for the selectors and tests that it goes to.

The notes are plain attributes, so S still saves as a tensor. No operation on S keeps them.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, can_read_values, column_names, is_tracked
from .._foundations.errors import Labels, warn
from .._foundations.linalg import diagonal
from .gaps import overlaps_of
from .polychoric import thresholds_of

_ALIKE = 1.15  # Pairs whose numbers of rows are within this factor of the mean count as the mean.


class Origin(NamedTuple):
    method: str | None = None  # As ``correlation`` names it.
    mean: Tensor | None = None  # (p,)
    spread: Tensor | None = None  # (p,): the standard deviations that a correlation has lost.
    seen: Tensor | None = None  # (..., n, p): False at the gaps, if the estimate kept any.
    by_em: bool = False
    ordinal: Tensor | None = None  # (p,): which columns are polychoric.
    thresholds: Tensor | None = None  # Of those.

    @classmethod
    def of(cls, S: ArrayLike) -> "Origin":
        return cls(**getattr(S, "_origin", {}) if isinstance(S, Tensor) else {})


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
) -> Tensor:
    """Note where S came from, unless it is part of a training step, which has no use for that."""
    if is_tracked(S):
        return S
    notes: dict[str, Any] = {"method": method, "by_em": missing == "em"}
    gaps = missing != "raise" and bool(samples.isnan().any())
    if method == "pearson" and S.ndim == 2:
        notes["mean"] = mean = samples.nanmean(0) if gaps else samples.mean(0)
        if standardized:
            squares = (samples - mean).square_()
            notes["spread"] = (squares.nanmean(0) if gaps else squares.mean(0)).sqrt_()
    if gaps:
        notes["seen"] = ~samples.isnan()
    if ordinal is not None and ordinal.any():
        notes |= {"ordinal": ordinal, "thresholds": thresholds_of(samples[..., ordinal])}
    vars(S)["_origin"] = notes
    return S


def noise_ratios(S: ArrayLike) -> Tensor | None:
    """Return the factor by which each pair has fewer rows than S's ``n_samples``, if any has."""
    seen, n = Origin.of(S).seen, getattr(S, "n_samples", None)
    if seen is None or n is None or seen.ndim != 2:
        return None
    ratios = n / overlaps_of(seen).cpu().double().clamp_min(1)
    ratios = ratios.where((ratios > _ALIKE) | (ratios < 1 / _ALIKE), 1)
    diagonal(ratios).fill_(1)
    return None if (ratios == 1).all() else ratios


def warn_of_thin_pairs(S: Tensor, subject: str) -> None:
    """For a method with one penalty for all pairs, name the pair with by far the fewest rows."""
    ratios = noise_ratios(S)
    if ratios is not None and ratios.max() > 2:
        labels, n = Labels((), column_names(S)), vars(S)["n_samples"]
        i = int(ratios.sum(1).argmax())
        j = int(ratios[i].argmax())
        warn(
            f"Only {n / ratios[i, j]:.0f} rows have both {labels.variable(i)} and "
            f"{labels.variable(j)}, where the mean is {n:.0f}. {subject} penalises every pair "
            "alike, so such pairs will get false edges. Drop the column, or use select.ebic, which "
            "allows for each pair's own number of rows.",
            UserWarning,
        )


def sums_to_constant(S: ArrayLike, matrix: Tensor) -> bool:
    """Say whether the variables add up to a constant, as proportions and log-ratios do."""
    origin = Origin.of(S)
    if origin.method == "clr" or matrix.shape[-1] < 3:
        return origin.method == "clr"
    spread = (
        torch.ones_like(diagonal(matrix)) if origin.spread is None else origin.spread.to(matrix)
    )
    sums, size = (matrix @ spread.unsqueeze(-1)).abs(), diagonal(matrix) * spread
    limit = 100 * torch.finfo(matrix.dtype).eps * size.sum(-1)
    return bool((sums.amax((-2, -1)) < limit).any())


def warn_of_closure(S: ArrayLike, matrix: Tensor, n: float, precision: Tensor) -> None:
    """The constraint correlates every pair by −1 / (p − 1), which enough samples will detect."""
    p = matrix.shape[-1]
    if (4 * n > p * p or 2 * precision.count_nonzero() > p * p) and sums_to_constant(S, matrix):
        warn(
            f"These {p} variables sum to a constant, as log-ratios do, which by itself links every "
            "pair negatively. With so few variables for the number of samples, many edges are due "
            "to that. Trust only positive edges and the strongest negative ones.",
            UserWarning,
        )
