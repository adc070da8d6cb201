"""Ranks of ``(..., n, p)`` samples, down each column. NaN is a gap, and has none."""

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.progress import tick
from .._kernels.plain.reference import wide_dtype

_SIGNS = 2**21  # How many signs are formed at a time. float32 adds up that many exactly.


class Ranks:
    """Sorts once, and can then rank within any subset of the rows."""

    def __init__(self, samples: Tensor) -> None:
        self._dtype = wide_dtype(samples)
        self._seen = ~samples.isnan()
        columns = samples.detach().nan_to_num(torch.inf).mT.contiguous()
        ordered, self._order = columns.sort()
        # Where each value's run of ties begins and ends.
        self._runs = [torch.searchsorted(ordered, columns, right=right) for right in (False, True)]

    def among(self, chosen: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """Return ranks from 1, averaged over ties, among the chosen entries: NaN for the others."""
        chosen = self._seen if chosen is None else chosen
        marks = (chosen if weights is None else chosen * weights.detach()).mT
        before = marks.gather(-1, self._order.expand_as(marks)).cumsum(-1)
        before = torch.nn.functional.pad(before, (1, 0))
        first, last = (before.gather(-1, end.expand_as(marks)) for end in self._runs)
        return ((first + last + 1).mT.to(self._dtype) / 2).where(chosen, torch.nan)


def normal_scores(samples: Tensor, weights: Tensor | None = None) -> Tensor:
    seen = ~samples.isnan()
    count = (seen if weights is None else seen * weights.detach()).sum(-2, keepdim=True)
    shares = Ranks(samples).among(seen, weights) / (count + 1)
    # Only the CPU and CUDA are sure to have ndtri.
    return torch.special.ndtri(shares if shares.is_cuda else shares.cpu()).to(shares.device)


def kendall_by_products(samples: Tensor) -> Tensor:
    """Return τ-b, which is the cosine between two variables' signs over all pairs of samples."""
    ranks, wide = Ranks(samples).among().float(), wide_dtype(samples)
    n, p = ranks.shape[-2:]
    gaps = bool(ranks.isnan().any())
    agreement = ranks.new_zeros(*ranks.shape[:-2], p, p, dtype=wide)
    untied = torch.zeros_like(agreement)  # Of i, where j is seen.
    step = max(1, _SIGNS // max(1, ranks.numel()))
    with full_precision(ranks):
        for first in range(0, n, step):
            tick()
            # Each row against itself and the rows before it.
            later = torch.arange(first, min(first + step, n), device=ranks.device)
            earlier = ranks[..., : first + step, :].unsqueeze(-3)
            signs = (ranks[..., later, :].unsqueeze(-2) - earlier).clamp_(-0.5, 0.5).mul_(2)
            once = torch.arange(earlier.shape[-2], device=ranks.device) < later[:, None]
            signs = signs.mul_(once.unsqueeze(-1)).flatten(-3, -2)
            if gaps:
                seen = (~signs.isnan()).float()
                untied += signs.nan_to_num_(0).abs().mT @ seen
            agreement += signs.mT @ signs
    if not gaps:
        untied += agreement.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    return agreement / (untied * untied.mT).sqrt().clamp_min(1)
