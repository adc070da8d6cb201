"""Adding a batch to a layer's running statistics, with no solve.

After a million rows, a batch moves a large mean by less than its rounding. So a second buffer keeps
the residue that the mean has no room for, and the batch is pooled into that.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._foundations.linalg import diagonal
from ._batches import Batch
from ._moments import NO_SHARE, Moments, Weighted, first_sample, pooled
from ._running import Running


def add(
    running: Running,
    residue: Tensor,
    batch: Batch,
    momentum: float | None,
    least_weight: float = 0.0,
) -> None:
    """Take a mixture's ``(n, p)`` points, or ``(..., n, p)`` with a set for each Gaussian."""
    X, responsibilities, team, kernels = batch
    if team is None and not X.numel():
        return
    p = X.shape[-1]
    means, residue = running.means.view(-1, p), residue.view(-1, p)
    origin = first_sample(X, team).to(means.dtype)
    samples = Weighted(
        X - origin,
        responsibilities,
        team,
        least_share=0.0 if responsibilities is None else NO_SHARE,
        is_tied=responsibilities is not None and len(running.covariances) < len(means),
        kernels=kernels,
    )
    stats = (
        samples.moments() if responsibilities is not None else pooled(samples.moments(), len(means))
    )

    before = running.batches.clone()
    is_known = before > 0 if running.weights is None else (before > 0) & (running.weights > 0)
    base = means.where(is_known.view(-1, 1), origin.view(-1, p))
    # Something else may have written the mean since, and its residue is then of no use.
    low = residue.where(is_known.view(-1, 1) & (means + residue == means), 0)
    shifted = Moments(stats.weights, stats.means + (origin.view(-1, p) - base), stats.covariances)
    poison = 0 * diagonal(stats.covariances).amax()  # It is NaN for a batch that must not count.
    replace(running, means=low).track(
        shifted, batch.size(), momentum, poison, kernels, least_weight
    )

    has_moved = ((running.batches > before) & (stats.weights > 0)).view(-1, 1)
    total = base + low
    torch.where(has_moved, low - (total - base), residue, out=residue)
    torch.where(has_moved, total, means, out=means)
