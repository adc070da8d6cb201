"""Counts that tell only of proportions, as a sequencer's do: Aitchison's centred log-ratio."""

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values
from .._foundations.errors import Labels, warn

_RARE = 0.1  # A part that is seen in a smaller share of the rows has too few values to correlate.


def log_ratios(samples: Tensor, labels: Labels, wait: bool = True) -> tuple[Tensor, Tensor]:
    """Transform ``(..., n, p)`` counts, and mark the parts that are too rare. A gap spoils its row.

    A zero is taken for an amount below detection: half of the least that was detected. Adding a
    pseudo-count to every entry instead would make the answer depend on the units.

    Where a part is zero, its log-ratio is only the row's mean with the sign changed. Rare parts
    would then all correlate with each other. So they are made constant, and left out of that mean.
    """
    looks = wait and can_read_values()
    if looks:
        _check(samples.detach().reshape(-1, *samples.shape[-2:]), labels)
    least = samples.where(samples > 0, torch.inf).amin((-2, -1), keepdim=True)
    logs = samples.where(samples != 0, least / 2).log()
    rare = _is_rare(samples.detach(), logs.detach())
    common = (~rare).sum(-1, keepdim=True).clamp_min(1)
    ratios = (logs - (logs * ~rare).sum(-1, keepdim=True) / common) * ~rare
    if looks and rare.any():
        member, variable = rare.reshape(-1, rare.shape[-1]).nonzero()[0].tolist()
        warn(
            f"X has {int(rare.sum())} column(s) that are absent, or seen in too few samples, the "
            f"first being {labels.variable(variable)}{labels.in_member(member)}. Their edges would "
            "come from shared zeros, so they are made constant, and get none.",
            UserWarning,
        )
    return ratios, rare.squeeze(-2)


def _is_rare(samples: Tensor, logs: Tensor) -> Tensor:
    """A part that is mostly zero is also rare if it varies less than the rows' means do."""

    def variance(values: Tensor) -> Tensor:
        return (values - values.nanmean(-2, keepdim=True)).square().nanmean(-2, keepdim=True)

    seen = samples.sign().nanmean(-2, keepdim=True)
    return (seen < _RARE) | ((seen < 0.5) & (variance(logs) < variance(logs.mean(-1, True))))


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
