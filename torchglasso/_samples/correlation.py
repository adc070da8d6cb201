"""Correlations of samples that may have gaps, by moments or by ranks."""

import itertools
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, DeviceLike, can_read_values, with_names
from .._foundations.errors import Labels
from .._foundations.linalg import diagonal
from .._kernels.reference import wide_dtype
from .covariance import (
    bounded_,
    check_room,
    checked_samples,
    gram,
    standardised,
    warn_of_constants,
)
from .ranks import Ranks, kendall_by_products, normal_scores

Method: TypeAlias = Literal["pearson", "spearman", "kendall", "nonparanormal"]
Missing: TypeAlias = Literal["raise", "drop", "pairwise"]


def correlation(
    X: ArrayLike,
    *,
    method: Method = "pearson",
    missing: Missing = "raise",
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    wait: bool = True,
) -> Tensor:
    """Return the correlation matrix, ``(..., p, p)``, of ``(..., n, p)`` samples.

    Parameters
    ----------
    X : array-like
        A DataFrame's column names go with the matrix to the solver that it is given to.
    method : {"pearson", "spearman", "kendall", "nonparanormal"}
        Tied ranks are averaged, and Kendall's is τ-b. The last is Pearson's of the normal scores.
        Only Pearson's has a gradient.
    missing : {"raise", "drop", "pairwise"}
        What to do with NaN: refuse it, drop its row, or use for each pair the rows that have both.
        A pairwise matrix can be indefinite, and then needs a large enough α.
    device, dtype : optional
        As for the solvers.
    wait : bool
        With False, never wait for the device: invalid values give NaN, and nothing warns. This
        rules out Kendall's method and ``missing``.

    Returns
    -------
    Tensor
        Exactly symmetric, with a unit diagonal. A constant variable is uncorrelated with the
        others, with a warning.
    """
    samples, labels, dtype = usable_samples(X, method, missing, device, dtype, wait)
    check_room(samples, None, dtype, copies=3 if missing == "raise" else 12)
    return with_names(correlate(samples, method, dtype, missing != "raise"), labels.names)


def nonparanormal(
    X: ArrayLike, *, device: DeviceLike = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Replace each column by its normal scores, Φ⁻¹(rank / (n + 1)). NaN stays missing."""
    samples, labels, dtype = checked_samples(X, device, dtype, gaps=True)
    return with_names(normal_scores(samples).to(dtype), labels.names)


def usable_samples(
    X: ArrayLike,
    method: Method,
    missing: Missing,
    device: DeviceLike,
    dtype: torch.dtype | None,
    wait: bool = True,
) -> tuple[Tensor, Labels, torch.dtype]:
    """Check the arguments of ``correlation``. A dropped row goes, or in a batch becomes all NaN."""
    for name, value, kind in (("method", method, Method), ("missing", missing, Missing)):
        if value not in get_args(kind):
            raise ValueError(f"{name} is {value!r}: use {' or '.join(map(repr, get_args(kind)))}")
    if not wait and (method == "kendall" or missing != "raise"):
        raise ValueError(
            "Kendall's method and missing= have to look at the values: drop wait=False."
        )
    samples, labels, dtype = checked_samples(X, device, dtype, gaps=missing != "raise", wait=wait)
    if samples.shape[-2] < 2:
        raise ValueError("X has one sample (row), but a correlation needs at least two.")
    if missing != "raise":
        complete = ~samples.isnan().any(-1)
        _check_overlap(samples, complete if missing == "drop" else None, labels)
        if missing == "drop":
            samples = (
                samples[complete]
                if samples.ndim == 2
                else samples.where(complete[..., None], torch.nan)
            )
    if wait and can_read_values():
        least, greatest = _range(samples.detach())
        warn_of_constants((least == greatest).squeeze(-2), labels)
    return samples, labels, dtype


def correlate(samples: Tensor, method: Method, dtype: torch.dtype, gaps: bool) -> Tensor:
    """Correlate checked samples. A pair with fewer than two rows in common gets NaN."""
    gaps = gaps and bool(samples.isnan().any())
    if method == "kendall":
        return _kendall(samples.detach()).to(dtype)
    scores = samples
    if method != "pearson":
        scores = Ranks(samples).among() if method == "spearman" else normal_scores(samples)
    if not gaps:
        scores = standardised(scores, dtype)
        return bounded_(gram(scores, scores))
    matrix = _pairwise(scores.to(wide_dtype(scores)))
    if method == "spearman":
        _rerank_(matrix, samples)
    return matrix.to(dtype)


def _range(samples: Tensor) -> tuple[Tensor, Tensor]:
    least = samples.nan_to_num(torch.inf).amin(-2, keepdim=True)
    return least, samples.nan_to_num(-torch.inf).amax(-2, keepdim=True)


def _overlaps(samples: Tensor) -> Tensor:
    seen = (~samples.isnan()).to(wide_dtype(samples))
    with full_precision(seen):
        return seen.mT @ seen


def _check_overlap(samples: Tensor, complete: Tensor | None, labels: Labels) -> None:
    p = samples.shape[-1]
    counts = (~samples.isnan()).sum(-2).reshape(-1, p)
    if (counts < 2).any():
        member, i = (counts < 2).nonzero()[0].tolist()
        raise ValueError(
            f"X has {counts[member, i]} value(s) of {labels.variable(i)}"
            f"{labels.in_member(member)}, but a correlation needs two. Drop that column."
        )
    if complete is not None:
        rows = complete.sum(-1).flatten()
        if (rows < 2).any():
            raise ValueError(
                f"X has {rows.min()} complete row(s){labels.in_member(int(rows.argmin()))}, but a "
                "correlation needs two. Use missing='pairwise', or drop the emptiest columns."
            )
        return
    check_room(samples, None, wide_dtype(samples))
    for member, i, j in (_overlaps(samples).reshape(-1, p, p) < 2).nonzero()[:1].tolist():
        raise ValueError(
            f"X has fewer than two rows with both {labels.variable(i)} and {labels.variable(j)}"
            f"{labels.in_member(member)}, so their correlation is unknown. Drop one, or impute."
        )


def _pairwise(samples: Tensor) -> Tensor:
    """Pearson's, with each pair's own means and variances."""
    seen, (least, greatest) = ~samples.isnan(), _range(samples.detach())
    values = (samples.where(seen, least) - least) / (greatest - least).where(greatest > least, 1)
    values = (values - values.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True)).where(seen, 0)
    counts, marks = _overlaps(samples), seen.to(values.dtype)
    with full_precision(values):
        sums, squares = values.mT @ marks, values.square().mT @ marks  # Of i, where j is seen.
        products = gram(values, values)
    variance = squares - sums.square() / counts
    varies = variance > 100 * torch.finfo(values.dtype).eps * squares
    weight = variance.where(varies, 1).rsqrt() * varies
    return _finished((products - sums * sums.mT / counts) * (weight * weight.mT), counts)


def _finished(matrix: Tensor, counts: Tensor) -> Tensor:
    return bounded_(matrix.where(counts >= 2, torch.nan))


def _rerank_(matrix: Tensor, samples: Tensor) -> None:
    """Redo the pairs of each variable that has gaps, with ranks among the rows that both have."""
    seen, ranks = ~samples.isnan(), Ranks(samples)
    for i in (~seen).flatten(0, -2).any(0).nonzero().flatten().tolist():
        both = seen & seen[..., i : i + 1]
        middle = (both.sum(-2, keepdim=True) + 1) / 2
        own, other = (
            (x.among(both) - middle).nan_to_num(0) for x in (Ranks(samples[..., i : i + 1]), ranks)
        )
        scale = (own.square().sum(-2) * other.square().sum(-2)).sqrt()
        row = ((own * other).sum(-2) / scale.where(scale > 0, 1)).clamp(-1, 1)
        row = row.where(both.sum(-2) >= 2, torch.nan)
        matrix[..., i, :] = matrix[..., :, i] = row
    diagonal(matrix).fill_(1)


def _kendall(samples: Tensor) -> Tensor:
    """Count concordant pairs by matrix products, or for many samples by SciPy's merge sort."""
    n, p = samples.shape[-2:]
    # Nanoseconds on a CPU, roughly.
    if n * n * p * (4 + p / 40) <= p * p * (5e5 + 150 * n):
        return _finished(kendall_by_products(samples), _overlaps(samples))
    from scipy.stats import kendalltau

    members = samples.reshape(-1, n, p).cpu().numpy()
    matrices = np.zeros((len(members), p, p))
    for X, matrix in zip(members, matrices, strict=True):
        for i, j in itertools.combinations(range(p), 2):
            pair = X[:, [i, j]][~np.isnan(X[:, [i, j]]).any(axis=1)]
            if len(pair) > 1 and np.ptp(pair, axis=0).all():
                matrix[i, j] = matrix[j, i] = kendalltau(*pair.T, method="asymptotic").statistic
    counts = _overlaps(samples)
    return _finished(torch.from_numpy(matrices).to(counts).view(counts.shape), counts)
