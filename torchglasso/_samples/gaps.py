"""Samples with missing values, which are NaN: how much they hold, and whether that is enough."""

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.errors import Labels
from .._kernels.plain.reference import wide_dtype


def without_gaps(samples: Tensor, missing: str, labels: Labels) -> Tensor:
    """Check that enough is seen. A dropped row goes, or in a batch becomes all NaN."""
    complete = ~samples.isnan().any(-1)
    _check_overlap(samples, complete if missing == "drop" else None, labels)
    if missing != "drop":
        return samples
    return samples[complete] if samples.ndim == 2 else samples.where(complete[..., None], torch.nan)


def effective_size(samples: Tensor, missing: str) -> float | None:
    """Return the mean number of rows behind an entry of S. A batch has None.

    A pairwise entry has the rows with both its variables. EM learns from those with one too.
    """
    return float(row_shares(samples, missing).sum()) if samples.ndim == 2 else None


def row_shares(samples: Tensor, missing: str) -> Tensor:
    """Return how much each row adds to ``effective_size``, on the CPU."""
    seen, p = (~samples.isnan()).sum(-1).cpu().double(), samples.shape[-1]
    if missing == "pairwise" and p > 1:
        return seen * (seen - 1) / (p * (p - 1))
    return seen / p


def overlaps(samples: Tensor) -> Tensor:
    return overlaps_of(~samples.isnan())


def overlaps_of(seen: Tensor) -> Tensor:
    """Count the rows that have both variables of each pair."""
    marks = seen.to(wide_dtype(seen))
    with full_precision(marks):
        return marks.mT @ marks


def _check_overlap(samples: Tensor, complete: Tensor | None, labels: Labels) -> None:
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
        return
    for member, i, j in (overlaps(samples).reshape(-1, p, p) < 2).nonzero()[:1].tolist():
        raise ValueError(
            f"X has fewer than two rows with both {labels.variable(i)} and {labels.variable(j)}"
            f"{labels.in_member(member)}, so their correlation is unknown. Drop one, or impute."
        )
