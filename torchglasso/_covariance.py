"""From samples to the matrix that the solvers take."""

import torch
from torch import Tensor

from ._arrays import ArrayLike, DeviceLike, as_tensor, can_read_values, column_names, placement
from ._errors import Labels, warn
from ._kernels.reference import outer
from ._linalg import diagonal, full_precision, symmetric_part


def empirical_covariance(
    X: ArrayLike,
    *,
    weights: ArrayLike = None,
    assume_centered: bool = False,
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Return the maximum-likelihood covariance: normalised by n, not n − 1. Differentiable.

    Parameters
    ----------
    X : array-like, ``(..., n, p)``
        n samples of p variables.
    weights : array-like, ``(..., n)``, optional
        Non-negative, and normalised here to sum to 1. The leading dimensions broadcast against
        those of ``X``, so ``(K, n)`` responsibilities give K covariances.
    assume_centered : bool
        Take the mean to be zero instead of estimating it.
    device, dtype : optional
        As for the solvers.

    Returns
    -------
    Tensor, ``(..., p, p)``
        Exactly symmetric. A constant variable's row is exactly zero.
    """
    samples, _, dtype = checked_samples(X, device, dtype)
    shares = None if weights is None else _shares(weights, samples)
    if not assume_centered:
        samples = _centre(samples, shares)
    return _second_moment(samples.to(dtype), None if shares is None else shares.to(dtype))


def correlation(
    X: ArrayLike, *, device: DeviceLike = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Return Pearson's correlation matrix, ``(..., p, p)``, of ``(..., n, p)`` samples.

    It is exactly symmetric with a unit diagonal, and differentiable. A constant variable is
    uncorrelated with the others, with a warning.
    """
    samples, labels, dtype = checked_samples(X, device, dtype)
    if samples.shape[-2] < 2:
        raise ValueError("X has one sample (row), but a correlation needs at least two.")
    samples = _centre(samples, None)
    spread = samples.detach().abs().amax(-2, keepdim=True)
    constant = spread.squeeze(-2) == 0
    if can_read_values() and constant.any():
        member, variable = constant.reshape(-1, constant.shape[-1]).nonzero()[0].tolist()
        warn(
            f"X has {int(constant.sum())} constant column(s), the first being "
            f"{labels.variable(variable)}{labels.in_member(member)}. They get no correlation, "
            "and so no edge.",
            UserWarning,
        )
    # Dividing by the spread first keeps the squares from overflowing.
    covariance = _second_moment((samples / spread.where(spread > 0, 1)).to(dtype), None)
    variance = diagonal(covariance).where(~constant, 1)
    scaled = (covariance * outer(variance.rsqrt())).clamp(-1, 1)
    return scaled.diagonal_scatter(torch.ones_like(variance), dim1=-2, dim2=-1)


def checked_samples(
    X: ArrayLike, device: DeviceLike, dtype: torch.dtype | None
) -> tuple[Tensor, Labels, torch.dtype]:
    """Check the samples. They are not narrowed to ``dtype`` before an offset has been taken off."""
    samples = as_tensor(X, "X")
    if samples.ndim < 2 or 0 in samples.shape[-2:]:
        raise ValueError(
            f"X has shape {tuple(samples.shape)}, but must be (..., n, p): one row per sample, one "
            "column per variable, and at least one of each."
        )
    device, dtype = placement(samples, device, dtype)
    narrow = samples.is_floating_point() and samples.dtype != torch.float64
    samples = samples.to(device, dtype if narrow or device.type == "mps" else torch.float64)
    labels = Labels(tuple(samples.shape[:-2]), column_names(X))
    if can_read_values() and not samples.isfinite().all():
        flat = samples.detach().reshape(-1, *samples.shape[-2:])
        member, row, column = (~flat.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"X is {flat[member, row, column]:g} in row {row} of {labels.variable(column)}"
            f"{labels.in_member(member)}. Drop or impute such values first."
        )
    return samples, labels, dtype


def weighted_moments(samples: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return means and covariances under ``(..., n, 1)`` shares that sum to 1, with no checks."""
    return (shares * samples).sum(-2), _second_moment(_centre(samples, shares), shares)


def _shares(weights: ArrayLike, samples: Tensor) -> Tensor:
    """Return the weights as ``(..., n, 1)``, summing to 1."""
    shares = as_tensor(weights, "weights").to(samples)
    n = samples.shape[-2]
    batches = zip(reversed(shares.shape[:-1]), reversed(samples.shape[:-2]), strict=False)
    if shares.shape[-1:] != (n,) or any(a != b and 1 not in (a, b) for a, b in batches):
        raise ValueError(
            f"weights has shape {tuple(shares.shape)}, but X has shape {tuple(samples.shape)}: "
            f"pass one weight per sample, (..., {n})."
        )
    mass = shares.sum(-1, keepdim=True)
    if can_read_values() and not ((shares >= 0) & (mass > 0) & mass.isfinite()).all():
        raise ValueError("weights must be finite, at least 0, and not all 0 for any one problem.")
    return (shares / mass).unsqueeze(-1)


def _centre(samples: Tensor, shares: Tensor | None) -> Tensor:
    # Measuring from one of the samples removes a large offset, and a constant, without rounding.
    if shares is None:
        samples = samples - samples[..., :1, :].detach()
        return samples - samples.mean(-2, keepdim=True)
    heaviest = torch.zeros_like(shares).scatter_(-2, shares.argmax(-2, keepdim=True), 1)
    samples = samples - (heaviest * samples.detach()).sum(-2, keepdim=True)
    return samples - (shares * samples).sum(-2, keepdim=True)


def _second_moment(samples: Tensor, shares: Tensor | None) -> Tensor:
    with full_precision(samples):
        if shares is None:
            return symmetric_part(samples.mT @ samples) / samples.shape[-2]
        return symmetric_part((shares * samples).mT @ samples)
