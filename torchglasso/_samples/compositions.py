"""Counts that tell only of proportions, as a sequencer's do: Aitchison's centred log-ratio."""

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values
from .._foundations.errors import Labels


def log_ratios(samples: Tensor, labels: Labels, wait: bool = True) -> Tensor:
    """Transform ``(..., n, p)`` counts. A row with a NaN becomes all NaN.

    A zero is taken for an amount below detection: half of the least that was detected. Adding a
    pseudo-count to every entry instead would make the answer depend on the units.
    """
    if wait and can_read_values():
        _check(samples.detach().reshape(-1, *samples.shape[-2:]), labels)
    least = samples.where(samples > 0, torch.inf).amin((-2, -1), keepdim=True)
    logs = samples.where(samples != 0, least / 2).log()
    return logs - logs.mean(-1, keepdim=True)


def _check(flat: Tensor, labels: Labels) -> None:
    for member, row, column in (flat < 0).nonzero()[:1].tolist():
        raise ValueError(
            f"X is {flat[member, row, column]:g} in row {row} of {labels.variable(column)}"
            f"{labels.in_member(member)}, but a log-ratio takes counts or proportions. If X is "
            "transformed already, use method='pearson'."
        )
    for member, row in (flat == 0).all(-1).nonzero()[:1].tolist():
        raise ValueError(
            f"Row {row} of X is all zeros{labels.in_member(member)}, so it has no proportions. "
            "Drop it."
        )
