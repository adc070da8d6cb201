"""The Gaussian maximum-likelihood covariance of samples with values missing at random, by EM.

Given the precision K, a row's missing part m has the covariance Kₘₘ⁻¹ and the mean −Kₘₘ⁻¹Kₘₒxₒ. So
an E-step costs one inverse of Σ, and for each row an inverse that is only as large as its gaps.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._foundations.errors import warn
from .._foundations.host import CPU, moved
from .._foundations.linalg import diagonal, symmetric_part
from .._foundations.progress import progress_bar, tick
from .._kernels.plain.reference import outer

_MAX_ROUNDS, _FURTHEST = 300, 16
_PRIOR = 5  # Uncorrelated samples, added where the likelihood has no maximum.
_TOL, _RESAMPLE_TOL = 1e-9, 1e-5  # Of a step, on the correlation scale.
# A variable that the others explain to within this share shows that Σ is turning singular.
_SINGULAR = 1e-6
_ENTRIES = 2**22


def em_covariance(samples: Tensor, resampled: bool = False) -> Tensor:
    """Return the covariances of ``(..., n, p)`` samples. A resample's is rougher, and silent."""
    members = moved(samples.detach(), CPU, torch.float64).reshape(-1, *samples.shape[-2:])
    S = members.new_zeros(len(members), members.shape[2], members.shape[2])
    with progress_bar("EM", None, "", None):
        tol = _RESAMPLE_TOL if resampled else _TOL
        exist = [_estimate(X, own, tol) for X, own in zip(members, S, strict=True)]
    if not (resampled or all(exist)):
        warn(
            "X has too few values, or columns that determine each other, so its likelihood has no "
            f"maximum. missing='em' has added {_PRIOR} uncorrelated samples, to give it one.",
            RuntimeWarning,
        )
    return moved(S, samples.device, samples.dtype).view(*samples.shape[:-2], *S.shape[1:])


def _estimate(X: Tensor, S: Tensor, tol: float) -> bool:
    """Write one table's covariance into zeros. Say whether its likelihood has a maximum."""
    X = X[~X.isnan().all(1)]
    if (X.isnan().logical_not().sum(0) < 2).any():
        S.fill_(torch.nan)
        return True
    X = X - X.nan_to_num(torch.inf).amin(0)
    (varying,) = X.nan_to_num(0).any(0).nonzero(as_tuple=True)
    X = X[:, varying] - X[:, varying].nanmean(0)
    spread = X.square().nanmean(0).sqrt()
    X, covariance = X / spread, None
    if not X.isnan().any():
        covariance = symmetric_part(X.T @ X / len(X))
    elif len(X) > len(varying):
        covariance = _iterate(X, 0, tol)
    if not (exists := covariance is not None):
        covariance = _iterate(X, _PRIOR, tol)
    assert covariance is not None  # The prior keeps it definite.
    S[varying.unsqueeze(1), varying] = covariance * outer(spread)
    return exists


def _iterate(X: Tensor, prior: int, tol: float) -> Tensor | None:
    """Run EM on standardised samples, and so many more that are uncorrelated.

    With none of those, return None if the likelihood has no maximum to be found. Each round
    extrapolates two steps, as SQUAREM does (Varadhan and Roland 2008).
    """
    step, p = _Step(X, prior), X.shape[1]
    state = torch.eye(p + 1, p, dtype=X.dtype, device=CPU)
    for _ in range(_MAX_ROUNDS):
        tick()
        if (first := step(state)) is None or (second := step(first)) is None:
            return None
        if (second - first).abs().max() <= tol:
            return second[:p]
        move, bend = first - state, second - 2 * first + state
        reach = (move.norm() / bend.norm()).clamp(1, _FURTHEST)
        leap = step(state + 2 * reach * move + reach**2 * bend)
        state = second if leap is None else leap
    return state[:p] if prior else None


class _Step:
    """One step of EM. A state is the covariance, with the mean as a last row."""

    def __init__(self, X: Tensor, prior: int) -> None:
        self.X, self.prior, self.gaps = X, prior, X.isnan()
        self.groups = list(_by_gaps(self.gaps))

    def __call__(self, state: Tensor) -> Tensor | None:
        """Return the next state, or None if this one is singular."""
        (n, p), mean = self.X.shape, state[-1]
        factor, info = torch.linalg.cholesky_ex(state[:p])
        if info:
            return None
        precision = torch.cholesky_inverse(factor)
        if not self.prior and diagonal(precision).max() > 1 / _SINGULAR:
            return None
        centred, doubt = (self.X - mean).masked_fill_(self.gaps, 0), precision.new_zeros(p * p)
        pull = centred @ precision
        for rows, columns in self.groups:
            places = columns.unsqueeze(2) * p + columns.unsqueeze(1)
            conditional = torch.linalg.inv(precision.take(places))
            centred[rows, columns] = -(conditional * pull[rows, columns].unsqueeze(1)).sum(2)
            doubt.index_add_(0, places.flatten(), conditional.flatten())
        shift = centred.mean(0)
        centred -= shift
        scatter = centred.T @ centred + doubt.view(p, p)
        diagonal(scatter).add_(self.prior)
        return torch.vstack([symmetric_part(scatter) / (n + self.prior), mean + shift])


def _by_gaps(gaps: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield ``(r, 1)`` rows that have equally many gaps, and the ``(r, m)`` columns of those."""
    counts = gaps.sum(1)
    for count in counts[counts > 0].unique().tolist():
        for rows in (counts == count).nonzero().split(max(1, _ENTRIES // count**2)):
            yield rows, gaps[rows[:, 0]].nonzero()[:, 1].view(-1, count)
