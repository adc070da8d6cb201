"""The moments of a batch, and the running ones that a layer keeps for evaluation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.scaling import Scale, target
from .._foundations.arithmetic import full_precision
from .._foundations.linalg import symmetric_part
from .._foundations.team import Team
from .._samples.covariance import weighted_moments
from .._samples.pooling import pooled_centre, pooled_second_moment
from ._reruns import first_run

REWEIGHTINGS = 2  # Of a batch, under Student's t. Each costs a solve.
_FLOOR = 1e-10  # The responsibility that an empty component is given for each sample.
_CPU_PIECE, _DEVICE_PIECE = 2**18, 2**26  # Entries.


class Moments(NamedTuple):
    weights: Tensor  # (K,)
    means: Tensor  # (K, p)
    covariances: Tensor  # (K, p, p)


class Weighted:
    """Samples with their shares in each component, which Student's t may then reweight.

    With no ``(n, K)`` responsibilities, X is ``(..., n, p)`` and each of its sets is a component.
    Otherwise it is ``(n, p)``, and an empty component takes all of X.
    """

    def __init__(
        self, X: Tensor, responsibilities: Tensor | None, team: Team | None = None
    ) -> None:
        self.X, self.team, self.is_shared = X, team, responsibilities is not None
        if responsibilities is None:
            mass = X.new_ones(X.shape[:-1])
        else:
            mass = responsibilities.T.contiguous()
            mass = mass.add(self._total(mass.detach()) < 1e-6, alpha=_FLOOR)
        totals = self._total(mass)
        self.weights = (totals / totals.sum()).squeeze(-1)
        self.shares = self._plain = mass / totals
        self._inflation: Tensor | None = None

    def moments(self) -> Moments:
        X, shares = self.X, self.shares
        if self.team is not None:
            means, centred = pooled_centre(self.team, X, shares.unsqueeze(-1))
            covariances = pooled_second_moment(self.team, centred, shares.unsqueeze(-1))
            means = means.squeeze(-2)
        elif self.is_shared:
            means, covariances = _of_shared_samples(X, shares)
        else:
            means, covariances = weighted_moments(X, shares.unsqueeze(-1))
        if self._inflation is not None:
            covariances = covariances * self._inflation.unsqueeze(-1)
        return Moments(self.weights, means, covariances)

    def reweight(self, distances: Tensor, shares: Tensor, df: float, is_likelihood: bool) -> None:
        """Weight each sample by (df + p) / (df + its squared distance), as Finegold and Drton do.

        The distances are from means that were formed with the given shares. A regularised fit that
        is no likelihood needs two changes. Nothing there holds the scale, so the scatter is divided
        by the weights' sum. And a small class's mean would be drawn onto one sample, so each
        distance is that from the mean of the others.
        """
        if not is_likelihood:
            distances = distances / (1 - shares).clamp_min(1e-3).square()
        weighted = self._plain * (df + self.X.shape[-1]) / (df + distances)
        total = self._total(weighted)
        self.shares, self._inflation = weighted / total, total if is_likelihood else None

    def _total(self, mass: Tensor) -> Tensor:
        own = mass.sum(-1, keepdim=True)
        return own if self.team is None else self.team.sum(own)


def moments(X: Tensor, responsibilities: Tensor | None, team: Team | None = None) -> Moments:
    return Weighted(X, responsibilities, team).moments()


def _of_shared_samples(X: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the means and covariances of the same samples under ``(K, n)`` shares."""
    first = X[0].detach()
    origin = first + (X.detach() - first).mean(0)  # A constant becomes exactly zero.
    columns = (X - origin).T.contiguous()
    with full_precision(X):
        means = shares @ columns.T

        def scatter(part: Tensor, own: Tensor) -> Tensor:
            centred = part - means.unsqueeze(-1)
            return (centred * own.unsqueeze(1)) @ centred.mT

        parts = map(scatter, *(pieces(x, -1, means) for x in (columns, shares)))
        return means + origin, symmetric_part(functools.reduce(torch.add, parts))


def pieces(samples: Tensor, dim: int, means: Tensor) -> Sequence[Tensor]:
    """Split samples so that their differences from all the means stay in the CPU's cache."""
    if torch.compiler.is_compiling():
        return [samples]
    rows = max(256, (_CPU_PIECE if samples.is_cpu else _DEVICE_PIECE) // means.numel())
    return [samples] if samples.shape[dim] <= 2 * rows else samples.split(rows, dim)


def with_ridge(S: Tensor, ridge: Tensor | float, scale: Scale, like: Tensor) -> Tensor:
    """Add to the diagonal. Unless the scale is absolute, the ridge is in the units of ``like``."""
    if scale != "absolute":
        ridge = ridge * target(like, scale).unsqueeze(-1)
    return S + ridge * torch.eye(S.shape[-1], dtype=S.dtype, device=S.device)


@torch.no_grad()
def pooled(sets: Moments) -> Moments:
    """Return the moments of all the sets' samples together, as one component."""
    p = sets.means.shape[-1]
    shares = sets.weights.reshape(1, -1, 1)
    mean, between = weighted_moments(sets.means.reshape(1, -1, p), shares)
    within = (shares.unsqueeze(-1) * sets.covariances.reshape(1, -1, p, p)).sum(1)
    return Moments(shares.new_ones(1), mean, within + between)


def blend(old: Moments, new: Moments, momentum: Tensor) -> Moments:
    """Return the moments of a pool in which ``new`` has the share ``momentum`` of the samples."""
    weights = torch.lerp(old.weights, new.weights, momentum)
    share = (momentum * new.weights / weights).where(weights != 0, 0).view(-1, 1)
    move = new.means - old.means
    between = (share * (1 - share)).unsqueeze(-1) * (move.unsqueeze(-1) * move.unsqueeze(-2))
    within = old.covariances * (1 - share.unsqueeze(-1)) + new.covariances * share.unsqueeze(-1)
    return Moments(weights, old.means + share * move, within + between)


@torch.no_grad()
def track(
    running: Moments,
    count: Tensor,
    batch: Moments,
    momentum: float | None,
    usable: Tensor,
    sizes: tuple[Tensor | None, Tensor],
) -> Tensor:
    """Pool a batch into the running moments, in place, and count it: unless it is not ``usable``.

    The first batch replaces them. With no momentum, all the batches count alike. Return whether it
    was counted, which a checkpoint's second run never is. ``sizes`` are the running
    statistics' effective number of samples, if that is kept, and the batch's.
    """
    share = 1 / (count + 1).to(batch.means.dtype)
    if momentum is not None:
        share = share.where(count == 0, momentum)
    old = Moments(*(part.to(share.dtype) for part in running))
    new = blend(old, batch, share)
    # One bad batch must not spoil all later ones.
    usable = usable & first_run(batch.means)
    usable = usable & new.covariances.to(running.covariances.dtype).isfinite().all()
    for buffer, before, after in zip(running, old, new, strict=True):
        buffer.copy_(after.where(usable, before))
    if (kept := sizes[0]) is not None:
        pool = 1 / ((1 - share).square() / kept + share.square() / sizes[1])
        kept.copy_(pool.where(usable, kept))
    count.add_(usable)
    return usable
