"""Samples with missing values, which are NaN: how much they hold, and whether that is enough."""

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.arrays import can_read_values
from .._foundations.errors import Labels
from .._kernels.plain.reference import wide_dtype


def without_gaps(samples: Tensor, missing: str, labels: Labels, keep_rows: bool = False) -> Tensor:
    """Check that enough is seen. A dropped row goes, or if it must stay becomes all NaN."""
    complete = ~samples.isnan().any(-1)
    _check_counts(samples, complete if missing == "drop" else None, labels)
    if missing != "drop":
        return samples
    if keep_rows or samples.ndim > 2:
        return samples.where(complete[..., None], torch.nan)
    return samples[complete]


def effective_size(samples: Tensor, missing: str, weights: Tensor | None = None) -> float | None:
    """Return the mean number of rows behind an entry of S. A batch has None, unless all agree.

    A pairwise entry has the rows with both its variables. EM learns from those with one too.
    """
    if missing == "raise" and weights is None:
        return samples.shape[-2]
    if missing == "raise" and weights is not None:
        return float(kish_size(weights)) if weights.ndim == 2 and can_read_values() else None
    if samples.ndim > 2:
        return None
    if weights is None:
        return float(row_shares(samples, missing).sum())
    return mean_over_pairs(overlaps_of(~samples.isnan(), weights))


def kish_size(weights: Tensor) -> Tensor:
    """Return (Σw)² / Σw²: the number of equal rows that ``(..., n, 1)`` weights are worth."""
    weights = weights.detach()
    return 1 / (weights / weights.sum(-2, keepdim=True)).square().sum(-2, keepdim=True)


def mean_over_pairs(matrix: Tensor) -> float:
    p = len(matrix)
    return float((matrix.sum() - matrix.trace()) / (p * (p - 1)) if p > 1 else matrix)


def row_shares(samples: Tensor, missing: str) -> Tensor:
    """Return how much each row adds to ``effective_size``, on the CPU."""
    seen, p = (~samples.isnan()).sum(-1).cpu().double(), samples.shape[-1]
    if missing == "pairwise" and p > 1:
        return seen * (seen - 1) / (p * (p - 1))
    return seen / p


def overlaps(samples: Tensor) -> Tensor:
    return overlaps_of(~samples.isnan())


def overlaps_of(seen: Tensor, weights: Tensor | None = None) -> Tensor:
    """Count the rows that have both variables of each pair, as Kish does if they are weighted."""
    marks = seen.to(wide_dtype(seen))
    with full_precision(marks):
        if weights is None:
            return marks.mT @ marks
        weighted = marks * weights.detach()
        return ((weighted.mT @ marks).square() / (weighted.mT @ weighted)).nan_to_num_(0)


def is_known(overlaps: Tensor) -> Tensor:
    """A correlation needs more than one row."""
    return overlaps > 1.001


def _check_counts(samples: Tensor, complete: Tensor | None, labels: Labels) -> None:
    p = samples.shape[-1]
    counts = (~samples.isnan()).sum(-2).reshape(-1, p)
    if (counts < 2).any():
        member, i = (counts < 2).nonzero()[0].tolist()
        raise ValueError(
            f"X has {counts[member, i]} value(s) of {labels.variable(i)}"
            f"{labels.in_member(member)}, but a correlation needs two. Drop that column."
        )
    if complete is not None:
        rows = complete.sum(-1).flatten()
        if (rows < 2).any():
            raise ValueError(
                f"X has {rows.min()} complete row(s){labels.in_member(int(rows.argmin()))}, but a "
                "correlation needs two. Use missing='em', or drop the emptiest columns."
            )
