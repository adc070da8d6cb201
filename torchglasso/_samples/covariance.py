"""From samples to the matrix that the solvers take."""

import math
from typing import Literal

import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    can_read_values,
    column_names,
    is_tracked,
    placement,
    with_names,
)
from .._foundations.errors import Labels, check_choice, warn
from .._foundations.forks import fork_safe
from .._foundations.host import moved
from .._foundations.linalg import diagonal, symmetric_part
from .._foundations.matching import by_rows
from .._foundations.renamed import formerly_weights
from .._foundations.tiles import upper_tiles
from .._kernels.plain.reference import outer
from .codes import warn_of_codes
from .completion import completed, unknown_pairs
from .em import em_covariance
from .gaps import effective_size, without_gaps
from .origin import with_origin, with_sample_size

_TILE = 256
_WEIGHTS = (
    "sample_weights must be finite, at least 0, and not all 0: give each problem some weight above "
    "zero."
)


@fork_safe
@formerly_weights("sample_weights")
def empirical_covariance(
    X: ArrayLike,
    *,
    sample_weights: ArrayLike = None,
    assume_centered: bool = False,
    missing: Literal["raise", "drop", "em"] = "raise",
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    wait: bool = True,
) -> Tensor:
    """Return the maximum-likelihood covariance: normalised by n, not n − 1. Differentiable.

    Parameters
    ----------
    X : array-like, ``(..., n, p)``
        n samples of p variables.
    sample_weights : array-like, ``(..., n)``, optional
        Non-negative, and normalised here to sum to 1. The leading dimensions broadcast against
        those of ``X``, so ``(K, n)`` responsibilities give K covariances. One set of weights makes
        ``n_samples`` Kish's effective number of rows, (Σw)² / Σw².
    assume_centered : bool
        Take the mean to be zero instead of estimating it.
    missing : {"raise", "drop", "em"}
        As for ``correlation``. The last two take no ``sample_weights``, and do estimate the mean.
    device, dtype : optional
        As for the solvers.
    wait : bool
        With False, never wait for the device: invalid values give NaN, and not an error.

    Returns
    -------
    Tensor, ``(..., p, p)``
        Exactly symmetric. A constant variable's row is exactly zero.

    Examples
    --------
    >>> tg.empirical_covariance([[0, 0], [2, 4]]).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """
    check_choice("missing", missing, ("raise", "drop", "em"))
    if missing != "raise" and (sample_weights is not None or assume_centered or not wait):
        raise ValueError(
            "missing= rules out sample_weights, assume_centered and wait=False: drop one."
        )
    samples, labels, dtype = checked_samples(X, device, dtype, gaps=missing != "raise", wait=wait)
    if wait:
        warn_of_codes(samples, labels, gaps=missing != "raise")
    if missing != "raise":
        check_room(samples, None, dtype, copies=12)
        return _despite_gaps(without_gaps(samples, missing, labels), missing, labels, dtype)
    shares = None
    if sample_weights is not None:
        shares = read_shares(by_rows(sample_weights, "sample_weights", X), samples, wait)
    check_room(samples, shares, dtype)
    centred = samples if assume_centered else _centre(samples, shares)
    S = second_moment(centred.to(dtype), None if shares is None else shares.to(dtype))
    if wait and not assume_centered:
        S = with_origin(S, samples, "pearson", standardized=False, weights=shares)
    n = effective_size(samples, "raise", shares) if wait or shares is None else None
    return with_sample_size(with_names(S, labels.names), n)


def read_shares(weights: ArrayLike, samples: Tensor, wait: bool) -> Tensor:
    """Return the weights as ``(..., n, 1)`` shares, which sum to 1."""
    shares = checked_weights(weights, samples, wait)
    mass = shares.sum(-2, keepdim=True)
    if wait and can_read_values() and not (mass > 0).all():
        raise ValueError(_WEIGHTS)
    return shares / mass


def _despite_gaps(samples: Tensor, missing: str, labels: Labels, dtype: torch.dtype) -> Tensor:
    if missing == "em":
        S = completed(em_covariance(samples), unknown_pairs(samples, labels))
    else:
        complete = ~samples.isnan().any(-1, keepdim=True)
        shares = complete.to(samples.dtype) / complete.sum(-2, keepdim=True)
        _, S = weighted_moments(samples.where(complete, 0), shares)
    S = with_origin(S.to(dtype), samples, "pearson", standardized=False, missing=missing)
    return with_sample_size(with_names(S, labels.names), effective_size(samples, missing))


def standardised(samples: Tensor, dtype: torch.dtype) -> Tensor:
    """Centre each column and scale it to norm 1. A constant becomes 0."""
    samples = _centre(samples, None)
    spread = samples.detach().abs().amax(-2, keepdim=True)
    # Dividing by the spread first keeps the squares from overflowing.
    samples = (samples / spread.where(spread > 0, 1)).to(dtype)
    return samples * samples.square().sum(-2, keepdim=True).where(spread > 0, 1).rsqrt()


def weighted_correlation(samples: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
    shares = weights / weights.sum(-2, keepdim=True)
    samples = _centre(samples, shares)
    spread = (samples * shares.sqrt()).detach().abs().amax(-2, keepdim=True)
    samples = (samples / spread.where(spread > 0, 1)).to(dtype)
    return unit_diagonal(second_moment(samples, shares.to(dtype)))


def unit_diagonal(covariance: Tensor) -> Tensor:
    """Turn covariances into correlations. A variable of no variance has none."""
    variance = diagonal(covariance)
    scale = outer(variance.where(variance > 0, 1).rsqrt())
    return bounded_(scale * covariance if is_tracked(covariance) else scale.mul_(covariance))


def bounded_(correlation: Tensor) -> Tensor:
    """Undo the rounding that takes an entry past ±1, or the diagonal off 1."""
    correlation = correlation.clamp(-1, 1) if is_tracked(correlation) else correlation.clamp_(-1, 1)
    diagonal(correlation).fill_(1)
    return correlation


def warn_of_constants(constant: Tensor, labels: Labels) -> None:
    if can_read_values() and constant.any():
        member, variable = constant.reshape(-1, constant.shape[-1]).nonzero()[0].tolist()
        warn(
            f"X has {int(constant.sum())} constant column(s), the first being "
            f"{labels.variable(variable)}{labels.in_member(member)}. They get no correlation, "
            "and so no edge.",
            UserWarning,
        )


def checked_samples(
    X: ArrayLike,
    device: DeviceLike,
    dtype: torch.dtype | None,
    least: int = 1,
    gaps: bool = False,
    wait: bool = True,
) -> tuple[Tensor, Labels, torch.dtype]:
    """Check the samples. They are not narrowed to ``dtype`` before an offset has been taken off."""
    samples = as_tensor(X, "X")
    if samples.ndim < 2 or samples.shape[-2] < least or samples.shape[-1] == 0:
        raise ValueError(
            f"X has shape {tuple(samples.shape)}, but must be (..., n, p): one row per sample, one "
            "column per variable, and at least one of each."
        )
    device, dtype = placement(samples, device, dtype)
    narrow = samples.is_floating_point() and samples.dtype != torch.float64
    kind = dtype if narrow or device.type == "mps" else torch.float64
    remedy = memory.IN_PARTS if samples.ndim > 2 else "Use fewer samples or variables, or float32."
    memory.require(3 * samples.numel() * kind.itemsize, device, "Centring X", remedy)
    samples = moved(samples, device, kind)
    labels = Labels(tuple(samples.shape[:-2]), column_names(X))
    if wait:
        check_finite(samples.where(~samples.isnan(), 0) if gaps else samples, labels)
        warn_of_covariance(samples)
    return samples, labels, dtype


def warn_of_covariance(X: Tensor) -> None:
    """Warn of supposed samples that are symmetric, with a positive diagonal that is not alone."""
    if X.shape[-1] != X.shape[-2] or not X.numel() or not can_read_values():
        return
    X, own = X.detach(), diagonal(X.detach())
    plain = X.count_nonzero() == own.numel() or (X[..., :1, :] == X).all()
    if not plain and (own > 0).all() and ((X - X.mT).abs() <= 1e-4 * outer(own.sqrt())).all():
        warn(
            "X is square and symmetric, as a covariance is, but it is being read as samples. Give "
            'a covariance to solve, path, select.ebic or GraphicalLasso(covariance="precomputed").',
            UserWarning,
        )


def check_finite(samples: Tensor, labels: Labels, first_column: int = 0) -> None:
    if can_read_values() and not samples.isfinite().all():
        flat = samples.detach().reshape(-1, *samples.shape[-2:])
        member, row, column = (~flat.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"X is {flat[member, row, column]:g} in row {row} of "
            f"{labels.variable(first_column + column)}{labels.in_member(member)}. "
            "Drop or impute such values first. For gaps, correlation and empirical_covariance take "
            "missing='em'."
        )


def check_room(
    samples: Tensor, weights: Tensor | None, dtype: torch.dtype, copies: int = 3
) -> None:
    """Refuse covariances that cannot fit."""
    n, p = samples.shape[-2:]
    shape = (
        samples.shape if weights is None else torch.broadcast_shapes(samples.shape, weights.shape)
    )
    count = math.prod(shape[:-2])
    memory.require(
        count * p * (copies * p * dtype.itemsize + 2 * n * samples.element_size()),
        samples.device,
        f"Forming {count:,} covariance(s) of {p:,} variables",
        memory.remedy_for(shape),
    )


def weighted_moments(samples: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return means and covariances under ``(..., n, 1)`` shares that sum to 1, with no checks."""
    return (shares * samples).sum(-2), second_moment(_centre(samples, shares), shares)


def checked_weights(weights: ArrayLike, samples: Tensor, wait: bool = True) -> Tensor:
    """Return the weights as ``(..., n, 1)``."""
    shares = moved(as_tensor(weights, "sample_weights"), samples.device, samples.dtype)
    n = samples.shape[-2]
    batches = zip(reversed(shares.shape[:-1]), reversed(samples.shape[:-2]), strict=False)
    if shares.shape[-1:] != (n,) or any(a != b and 1 not in (a, b) for a, b in batches):
        raise ValueError(
            f"sample_weights has shape {tuple(shares.shape)}, but X has shape "
            f"{tuple(samples.shape)}: pass one weight per sample, (..., {n})."
        )
    if not wait:
        shares = shares.where(shares >= 0, torch.nan)
    elif can_read_values() and not ((shares >= 0).all() & shares.sum(-1).isfinite().all()):
        raise ValueError(_WEIGHTS)
    return shares.unsqueeze(-1)


def _centre(samples: Tensor, shares: Tensor | None) -> Tensor:
    # Measuring from one of the samples removes a large offset, and a constant, without rounding.
    if shares is None:
        samples = samples - samples[..., :1, :].detach()
        return samples - samples.mean(-2, keepdim=True)
    heaviest = torch.zeros_like(shares).scatter_(-2, shares.argmax(-2, keepdim=True), 1)
    samples = samples - (heaviest * samples.detach()).sum(-2, keepdim=True)
    return samples - (shares * samples).sum(-2, keepdim=True)


def second_moment(samples: Tensor, shares: Tensor | None) -> Tensor:
    """Return Σ share·xxᵀ, exactly symmetric. By default the shares are equal."""
    if shares is None:
        return gram(samples, samples).div_(samples.shape[-2])
    return gram(shares * samples, samples)


def gram(left: Tensor, right: Tensor) -> Tensor:
    """Return leftᵀ·right, which must be symmetric but for rounding, and make it exactly so."""
    with full_precision(right):
        large = left.is_cpu and left.ndim == 2 and left.shape[-1] > 2 * _TILE
        if not large or is_tracked(left):
            return symmetric_part(left.mT @ right)
        # Half of the tiles are enough, and each is transposed while it is in the cache.
        p = left.shape[-1]
        product = memory.zeros((p, p), left.dtype, left.device)
        for rows, columns in upper_tiles(p, _TILE):
            tile = left[:, rows].T @ right[:, columns]
            product[rows, columns] = tile = symmetric_part(tile) if rows == columns else tile
            product[columns, rows] = tile.T
        return product
