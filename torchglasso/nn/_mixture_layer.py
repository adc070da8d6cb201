"""A mixture's step on one batch. Nothing here holds state."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.result import Result
from .._foundations.arrays import can_read_values
from .._foundations.errors import warn
from .._foundations.host import some
from . import _starts
from ._batches import Batch
from ._density import Output, score
from ._moments import REWEIGHTINGS, Moments, Weighted
from ._objective import EMPTY, Objective
from ._reruns import Journal, is_rerun


class EmptyComponentWarning(UserWarning):
    """A component of a mixture lost all its samples, and was dropped."""


@torch.no_grad()
def posterior(
    batch: Batch,
    expect: Callable[[Tensor], Tensor],
    has_learnt: Tensor,
    count: int,
    waits: bool,
    journal: Journal,
) -> Tensor:
    """Return the running mixture's responsibilities, or k-means' for the first batch."""
    X, team = batch.points.detach(), batch.team
    if not can_read_values():
        if waits and team is None:
            return _starts.k_means_unless(has_learnt, expect(X), X)
    elif is_rerun():
        recalled = journal.recall()
        if recalled is None or len(recalled) != len(X):
            raise ValueError(_starts.NO_RERUN)
        return recalled
    if not waits:  # k-means runs on the host, and so does any if.
        found = expect(X).where(has_learnt, _starts.slices(X, count, team))
    else:
        found = expect(X) if has_learnt else _starts.shared_k_means(X, count, team)
    if can_read_values():
        journal.record(found)
    return found


def estimate(
    objective: Objective, batch: Batch, n: Tensor | int, count: int, is_tied: bool, learns: bool
) -> tuple[Moments, Result]:
    """Return a batch's own mixture. If the layer ``learns`` from it, it is the next warm start."""
    X, responsibilities, team, kernels = batch
    least_share: Tensor | float = 0.0
    if objective.rule == "same":  # A component is empty if it also has under half a sample.
        most = EMPTY / count
        least_share = min(most, 0.5 / n) if isinstance(n, int) else (0.5 / n).clamp_max(most)
    samples = Weighted(
        X, responsibilities, team, least_share=least_share, is_tied=is_tied, kernels=kernels
    )
    stats, rough = samples.moments(), None
    for _ in range(REWEIGHTINGS if objective.df else 0):
        rough = objective.solve(rough, *objective.problem(stats, n, kernels), stats.weights)
        distances = score(X, stats, rough, None, Output.DISTANCES, kernels)
        samples.reweight(distances, objective.df or 0, objective.is_likelihood)
        stats = samples.moments()
    S, alpha = objective.problem(stats, n, kernels)
    if objective.coupling or not learns:
        return stats, objective.solve(rough, S, alpha, stats.weights)
    return stats, objective.layer.solve_problem(S, alpha, rough)


def report(dropped: np.ndarray, remedy: str) -> None:
    if some(dropped):
        warn(
            f"Component(s) {np.flatnonzero(dropped).tolist()} of {len(dropped)} emptied, and "
            f"now have no weight: see the attribute alive. {remedy}",
            EmptyComponentWarning,
        )
