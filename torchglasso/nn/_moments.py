"""The moments of a batch: each component's weight, mean and covariance."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.gaussian import may_look_at
from .._foundations.linalg import symmetric_part
from .._foundations.team import Team
from .._samples.covariance import weighted_moments
from .._samples.pooling import extremes, pooled_centre, pooled_second_moment
from ._fused import Kernels, fused

REWEIGHTINGS = 2  # Of a batch, under Student's t. Each costs a solve.
_FLOOR = 1e-10  # The responsibility that an empty component is given for each sample.
NO_SHARE = 2 * _FLOOR  # A share below this is only that floor.
_CPU_PIECE, _DEVICE_PIECE = 2**18, 2**26  # Entries.


class Moments(NamedTuple):
    weights: Tensor  # (K,)
    means: Tensor  # (K, p)
    covariances: Tensor  # (K, p, p), or (1, p, p) if they are tied.


class Weighted:
    """Samples with their shares in each component, which Student's t may then reweight.

    With no ``(n, K)`` responsibilities, X is ``(..., n, p)`` and each of its sets is a component.
    Otherwise it is ``(n, p)``, and an empty component takes all of X. A component with less than
    ``least_share`` of the samples gets no weight. Tied components have one covariance.
    """

    weights: Tensor
    shares: Tensor  # (K, n), with rows that sum to 1.

    def __init__(
        self,
        X: Tensor,
        responsibilities: Tensor | None,
        team: Team | None = None,
        *,
        least_share: float | Tensor = 0.0,
        is_tied: bool = False,
        kernels: Kernels = None,
    ) -> None:
        self.X, self.responsibilities, self.team = X, responsibilities, team
        self.least_share, self.is_tied, self.kernels = least_share, is_tied, kernels
        self._first_shares: Tensor | None = None  # The kernels find their own.
        self._inflation: Tensor | None = None
        if kernels is None:
            self._weigh()

    def moments(self) -> Moments:
        if self._first_shares is None:
            self.weights, means, covariances = self._fused(self.responsibilities)
        elif self.is_tied and self.kernels is None:
            means, covariances = _of_tied_components(self.X, self.shares, self.weights, self.team)
        else:
            means, covariances = self._of_each_component()
        if self.is_tied and len(covariances) > 1:
            covariances = average(covariances, self.weights)
        if self._inflation is not None:
            covariances = covariances * self._inflation.unsqueeze(-1)
        return Moments(self.weights, means, covariances)

    def reweight(
        self, distances: Tensor, df: float, is_likelihood: bool, shares: Tensor | None = None
    ) -> None:
        """Weight each sample by (df + p) / (df + its squared distance), as Finegold and Drton do.

        The distances are from means that were formed with the given shares, by default the present
        ones. A regularised fit that is no likelihood needs two changes. Nothing there holds the
        scale, so the scatter is divided by the weights' sum. And a small class's mean would be
        drawn onto one sample, so each distance is that from the mean of the others.
        """
        first = self._weigh() if self._first_shares is None else self._first_shares
        if not is_likelihood:
            shares = self.shares if shares is None else shares
            distances = distances / (1 - shares).clamp_min(1e-3).square()
        weighted = first * (df + self.X.shape[-1]) / (df + distances)
        total = self._total(weighted)
        self.shares, self._inflation = weighted / total, total if is_likelihood else None

    def _of_each_component(self) -> Sequence[Tensor]:
        X, shares = self.X, self.shares
        if self.team is not None:
            means, centred = pooled_centre(self.team, X, shares.unsqueeze(-1))
            return means.squeeze(-2), pooled_second_moment(self.team, centred, shares.unsqueeze(-1))
        if self.kernels is not None:
            return self._fused(shares.reshape(-1, X.shape[-2]).T)[1:]
        if X.ndim == shares.ndim:
            return _of_shared_samples(X, shares)
        return weighted_moments(X, shares.unsqueeze(-1))

    def _weigh(self) -> Tensor:
        if self.responsibilities is None:
            mass = self.X.new_ones(self.X.shape[:-1])
        else:
            mass = self.responsibilities.T.contiguous()
            mass = mass.add(self._total(mass.detach()) < 1e-6, alpha=_FLOOR)
        totals = self._total(mass)
        self.weights = (totals / totals.sum()).squeeze(-1)
        if isinstance(self.least_share, Tensor) or self.least_share:
            self.weights = without(self.weights, self.weights.detach() < self.least_share)
        self.shares = self._first_shares = mass / totals
        return self.shares

    def _total(self, mass: Tensor) -> Tensor:
        here = mass.sum(-1, keepdim=True)
        return here if self.team is None else self.team.sum(here)

    def _fused(self, responsibilities: Tensor | None) -> Moments:
        operation, X = FusedMoments(self.kernels, float(self.least_share)), self.X
        if self.responsibilities is not None:
            return Moments(*fused(operation, X, responsibilities))
        found = fused(operation, X.reshape(-1, *X.shape[-2:]), responsibilities)
        return Moments(*(part.view(X.shape[:-2] + part.shape[1:]) for part in found))


class FusedMoments(NamedTuple):
    """It takes ``(n, p)`` or ``(K, n, p)`` points, and the responsibilities."""

    kernels: Kernels
    least_share: float

    def plain(self, inputs: Sequence[Any]) -> Moments:
        return Weighted(inputs[0], inputs[1], least_share=self.least_share).moments()

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        weights, means, covariances, *kept = self.kernels.moments(*inputs, self.least_share)
        return (weights, means, covariances), (means, *kept)

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        found = self.kernels.moments_backward(*saved, *upstream, self.least_share, needs[1])
        return found[0], found[1] if needs[1] else None


def without(weights: Tensor, dropped: Tensor) -> Tensor:
    """Give some components no weight at all, so that they lend no density to an outlier."""
    weights = weights.masked_fill(dropped, 0)
    return weights / weights.sum()


def average(covariances: Tensor, weights: Tensor) -> Tensor:
    """Return the ``(1, p, p)`` covariance within components."""
    return (weights.view(-1, 1, 1) * covariances).sum(0, keepdim=True)


@torch.no_grad()
def pooled(sets: Moments, count: int = 1) -> Moments:
    """Pool sets of one size into so many Gaussians, which are their last dimensions."""
    if sets.weights.ndim == 0:
        return Moments(*(part.unsqueeze(0) for part in sets))
    p = sets.means.shape[-1]
    means, covariances = sets.means.reshape(-1, count, p), sets.covariances.reshape(-1, count, p, p)
    if len(means) == 1:
        return Moments(means.new_ones(count), means[0], covariances[0])
    shares = means.new_full((1, len(means), 1), 1 / len(means))
    centres, between = weighted_moments(means.transpose(0, 1), shares)
    return Moments(means.new_ones(count), centres, covariances.mean(0) + between)


def first_sample(X: Tensor, team: Team | None) -> Tensor:
    """Return ``(..., 1, p)`` values of the samples, on which all the ranks agree."""
    first = X[..., :1, :].detach()
    return first if team is None else extremes(team, first, first.isfinite())[1]


def _origin(X: Tensor) -> Tensor:
    """Return a point amid the samples, from which a constant feature is exactly zero."""
    first = X[0].detach()
    return first + (X.detach() - first).mean(0)


def _of_shared_samples(X: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the means and covariances of the same samples under ``(K, n)`` shares."""
    origin = _origin(X)
    columns = (X - origin).T.contiguous()
    with full_precision(X):
        means = shares @ columns.T

        def scatter(part: Tensor, part_shares: Tensor) -> Tensor:
            centred = part - means.unsqueeze(-1)
            return (centred * part_shares.unsqueeze(1)) @ centred.mT

        parts = map(scatter, *(_pieces(x, -1, means) for x in (columns, shares)))
        return means + origin, symmetric_part(functools.reduce(torch.add, parts))


def _of_tied_components(
    X: Tensor, shares: Tensor, weights: Tensor, team: Team | None
) -> tuple[Tensor, Tensor]:
    """Return the means, and Σ wₖₙ(xₙ − μₖ)(xₙ − μₖ)ᵀ from one product of the samples.

    The total covariance less that of the means would cancel. So each sample is measured from the
    mean aₙ of its heaviest component, and the terms in aₙ − μₖ are added, which labels make zero.
    """
    ranks = team or Team(alone=True)
    origin = _origin(X) if team is None else first_sample(X, team)
    mass = weights.unsqueeze(1) * shares
    points, totals = X - origin, mass.sum(0)
    components = torch.arange(len(mass), device=X.device).unsqueeze(1)
    heaviest = (components == mass.argmax(0)).to(X.dtype)
    with full_precision(X):
        means = ranks.sum(shares @ points)
        residuals = points - heaviest.T @ means
        others = mass * (1 - heaviest)
        if team is None and may_look_at(X) and not others.requires_grad and not others.any():
            scatter = (totals.unsqueeze(1) * residuals).T @ residuals
        else:
            moves = (heaviest * totals - mass).T @ means
            shared = heaviest @ others.T
            laplacian = (shared + shared.T).sum(1).diag() - shared - shared.T
            scatter = (totals.unsqueeze(1) * residuals + 2 * moves).T @ residuals
            scatter = ranks.sum(scatter + means.T @ laplacian @ means)
        return means + origin, symmetric_part(scatter).unsqueeze(0)


def _pieces(samples: Tensor, dim: int, means: Tensor) -> Sequence[Tensor]:
    """Split samples so that their differences from all the means stay in the CPU's cache."""
    if torch.compiler.is_compiling():
        return [samples]
    rows = max(256, (_CPU_PIECE if samples.is_cpu else _DEVICE_PIECE) // means.numel())
    return [samples] if samples.shape[dim] <= 2 * rows else samples.split(rows, dim)
