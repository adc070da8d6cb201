"""Reading a mixture's batch and its responsibilities, and refusing what does not fit."""

from typing import Protocol

import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, can_read_values
from .._foundations.matching import by_rows
from .._foundations.tables import Names
from .._foundations.team import Team
from .._kernels.common.dispatch import takes_cpu_route
from . import _batches
from ._batches import Batch, Learner
from ._fused import in_triton


class Mixture(Learner, Protocol):
    n_components: int
    pooling: float
    means: Tensor
    names: Names


def read(mixture: Mixture, X: Tensor, given: Tensor | None, learns: bool, least: int) -> Batch:
    """Read at least so many points. Ranks compare their batches if the mixture ``learns``."""
    layer, count, p = mixture.layer, mixture.n_components, mixture.n_features
    checks = layer.raises and not _defers_checks(mixture)
    shares = None if given is None else _responsibilities(given, X, count, checks)

    def on_this_rank(team: Team | None) -> Batch:
        points = _batches.read_points(mixture, X, mixture.means, mixture.names)
        expected = (*points.shape[:1], count)
        shape = expected if shares is None else tuple(shares.shape)
        if points.ndim != 2 or (team is None and len(points) < least) or shape != expected:
            raise ValueError(
                f"Training takes (n, {p}) embeddings and (n, {count}) responsibilities or (n,) "
                f"integer labels, not {tuple(points.shape)} and {shape}."
            )
        batch = _batches.checked(layer, points, shares, count, team, mixture.pooling == 1)
        # In torch, autograd keeps three (K, n, p) arrays of differences from the means.
        is_kept = points.requires_grad and torch.is_grad_enabled()
        in_cpp = batch.kernels is not None and not in_triton(batch.kernels)
        is_lean = in_cpp or mixture.pooling == 1
        tables = 6 + 3 * p * (is_kept and not is_lean)
        require_room(mixture, points, tables, "A step on", "Use a smaller batch.")
        return batch

    if not learns:
        return on_this_rank(None)
    note = {"having responsibilities": given is None}
    return _batches.agreed(mixture, on_this_rank, lambda _: note)


def explain(mixture: Mixture, X: Tensor, given: Tensor | None) -> None:
    """Raise the error that a batch's values call for, if they have yet to be looked at."""
    if mixture.layer.raises and _defers_checks(mixture):
        shares = None if given is None else _responsibilities(given, X, mixture.n_components, True)
        points = _batches.read_points(mixture, X, mixture.means, mixture.names)
        _batches.check_values(points, shares)


def require_room(mixture: Mixture, points: Tensor, tables: int, doing: str, remedy: str) -> None:
    """Check that so many arrays fit, each with a number for every point and component."""
    n, count = points.numel() // mixture.n_features, mixture.n_components
    needed = tables * n * count * points.element_size()
    if not memory.fits(needed, points.device):
        subject = f"{doing} {n:,} points with {count:,} components"
        memory.require(needed, points.device, subject, remedy)


def _defers_checks(mixture: Mixture) -> bool:
    """Say whether to look at a batch's values only once its solve has failed, to spare a wait."""
    return can_read_values() and not (mixture.synchronize or takes_cpu_route(mixture.means.device))


def _responsibilities(given: ArrayLike, X: ArrayLike, count: int, raises: bool) -> Tensor:
    """Integer labels become one-hot rows. One that is out of range raises, or gives NaN."""
    values = as_tensor(by_rows(given, "responsibilities", X), "responsibilities")
    if values.ndim != 1 or (isinstance(given, Tensor) and given.is_floating_point()):
        return values
    hot = values.unsqueeze(1) == torch.arange(count, device=values.device)
    known = hot.any(1, keepdim=True)
    if raises and can_read_values() and not known.all():
        raise ValueError(
            f"A label is {values[~known[:, 0]][0]:g}, but must be an integer from 0 to "
            f"{count - 1}. Number the classes, and leave out unlabelled samples."
        )
    return hot.float().where(known, torch.nan)
