"""The entries of pairs that were never seen together, which the data say nothing about."""

import torch
from torch import Tensor

from .._foundations.errors import Labels, warn
from .._foundations.host import CPU, moved
from .._foundations.linalg import diagonal
from .._foundations.progress import tick
from .._kernels.plain.reference import outer
from .gaps import is_known, overlaps_of

_MAX_SWEEPS, _TOL, _RIDGE = 30, 1e-4, 1e-6


def unknown_pairs(samples: Tensor, labels: Labels, weights: Tensor | None = None) -> Tensor | None:
    """Mark the pairs that have fewer than two rows in common, if any has, and warn of them."""
    if not samples.isnan().any():
        return None
    unknown = ~is_known(overlaps_of(~samples.isnan(), weights))
    diagonal(unknown).fill_(False)
    p = unknown.shape[-1]
    for member, i, j in unknown.reshape(-1, p, p).nonzero()[:1].tolist():
        if unknown.sum((-2, -1)).max() == p * (p - 1):
            raise ValueError(
                "X has fewer than two rows with both of any pair, so every correlation is unknown. "
                "If its columns come from separate tables, join those on the rows' IDs."
            )
        warn(
            f"X has {int(unknown.sum()) // 2} pair(s) with fewer than two rows in common, the "
            f"first being {labels.variable(i)} and {labels.variable(j)}{labels.in_member(member)}. "
            "They get the correlation that the others imply. select.ebic gives them no edge, and "
            "for a solver a penalty of inf does that.",
            UserWarning,
        )
        return unknown
    return None


def completed(S: Tensor, unknown: Tensor | None) -> Tensor:
    """Give each unknown pair the entry at which its partial correlation is zero (Dempster 1972)."""
    if unknown is None:
        return S
    known = moved(S.detach().masked_fill(unknown, 0), CPU, torch.float64)
    units = outer(diagonal(known).sqrt())
    members = (known / units).nan_to_num_(0).reshape(-1, *S.shape[-2:])
    for member, marks in zip(members, unknown.cpu().reshape(members.shape), strict=True):
        _complete_(member, marks)
    return S.where(~unknown, moved(members.view_as(units) * units, S.device, S.dtype))


def _complete_(S: Tensor, unknown: Tensor) -> None:
    """Regress each variable in turn on those that it has met, and predict the rest from them."""
    for _ in range(_MAX_SWEEPS):
        before = S.clone()
        ridge = _RIDGE - 2 * min(float(torch.linalg.eigvalsh(S)[0]), 0)  # S may be indefinite.
        for i in unknown.any(1).nonzero().flatten().tolist():
            tick()
            met = ~unknown[i]
            met[i] = False
            block = S[met][:, met]
            diagonal(block).add_(ridge)
            implied = S[unknown[i]][:, met] @ torch.linalg.solve(block, S[met, i])
            S[i, unknown[i]] = S[unknown[i], i] = implied.clamp(-1, 1)
        if (S - before).abs().max() < _TOL:
            return
