"""Correlations of samples that may have gaps, by moments or by ranks."""

import contextlib
import itertools
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    can_read_values,
    with_names,
)
from .._foundations.errors import Labels, check_choice
from .._foundations.forks import fork_safe
from .._foundations.linalg import diagonal
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar, tick
from .._kernels.plain.reference import wide_dtype
from .codes import range_of, warn_of_codes
from .completion import completed, unknown_pairs
from .compositions import log_ratios
from .covariance import (
    bounded_,
    check_room,
    checked_samples,
    gram,
    read_shares,
    standardised,
    unit_diagonal,
    warn_of_constants,
    weighted_correlation,
)
from .dependence import with_dependence
from .em import em_covariance
from .gaps import effective_size, kish_size, overlaps, overlaps_of, without_gaps
from .ordinal import ordinal_columns, with_levels_read
from .origin import with_origin, with_sample_size
from .polychoric import polychoric
from .ranks import Ranks, kendall_by_products, normal_scores

Method: TypeAlias = Literal["pearson", "spearman", "kendall", "nonparanormal", "clr", "polychoric"]
Missing: TypeAlias = Literal["raise", "drop", "pairwise", "em"]


@fork_safe
def correlation(
    X: ArrayLike,
    *,
    method: Method = "pearson",
    missing: Missing = "raise",
    sample_weights: ArrayLike = None,
    device: DeviceLike = None,
    dtype: torch.dtype | None = None,
    wait: bool = True,
    progress: bool | None = None,
) -> Tensor:
    """Return the correlation matrix, ``(..., p, p)``, of ``(..., n, p)`` samples.

    Parameters
    ----------
    X : array-like
        A table's column names go with the matrix to the solver that it is given to. ``.float()``
        and ``.to()`` would lose them, so pass ``dtype`` and ``device`` here.
    method : {"pearson", "spearman", "kendall", "nonparanormal", "clr", "polychoric"}
        Tied ranks are averaged, and Kendall's is τ-b. "nonparanormal" and "clr" are Pearson's of
        what the functions of those names return. "polychoric" is for ordinal items: ordered
        Categoricals, and columns with up to seven distinct values. Any other column gets polyserial
        and Pearson correlations. It and the rank methods have no gradient.
    missing : {"raise", "drop", "pairwise", "em"}
        What to do with NaN: refuse it, drop its row, use for each pair the rows that have both, or
        maximise the Gaussian likelihood of all that was seen. A pairwise matrix can be indefinite.
        The last never is, and has no gradient.
    sample_weights : array-like, ``(..., n)``, optional
        As for ``empirical_covariance``. Kendall's method and EM take none, and nor does Spearman's
        with "pairwise".
    device, dtype, progress : optional
        As for the solvers.
    wait : bool
        With False, never wait for the device: invalid values give NaN, and nothing warns. This
        rules out Kendall's method and ``missing``.

    Returns
    -------
    Tensor
        Exactly symmetric, with a unit diagonal. A constant variable is uncorrelated with the
        others, with a warning. One matrix has its effective sample size as ``n_samples``.

    Examples
    --------
    >>> X = [[1, 1], [2, 10], [3, 1000]]
    >>> round(float(tg.correlation(X)[0, 1]), 2)
    0.87
    """
    is_weighted, weights = sample_weights is not None, None
    if is_weighted:
        _check_takes_weights(method, missing)
        sample_weights = by_rows(sample_weights, "sample_weights", X)
    X = with_levels_read(X, method)
    samples, labels, dtype = usable_samples(X, method, missing, device, dtype, wait, is_weighted)
    ordinal = ordinal_columns(X, samples, method)
    if is_weighted:
        shares = read_shares(sample_weights, samples, wait)
        weights = shares * kish_size(shares)  # Ranks and tables then count rows.
        samples = samples.expand(torch.broadcast_shapes(samples.shape, weights.shape))
    check_room(samples, None, dtype, copies=3 if missing == "raise" else 12)
    traced = torch.compiler.is_compiling()
    with contextlib.nullcontext() if traced else progress_bar("correlation", None, "", progress):
        S = correlate(samples, method, dtype, missing, False, ordinal, weights)
        if missing != "raise":
            S = completed(S, unknown_pairs(samples, labels, weights))
    S = with_names(S, labels.names)
    if wait:
        S = with_origin(S, samples, method, True, missing, ordinal, weights)
    if missing != "raise" or ordinal is not None:
        S = with_dependence(S, samples)
    return with_sample_size(
        S, effective_size(samples, missing, weights) if wait or not is_weighted else None
    )


def _check_takes_weights(method: str, missing: str) -> None:
    if method == "kendall" or (method, missing) == ("spearman", "pairwise"):
        raise ValueError(
            f"method={method!r} with missing={missing!r} takes no sample_weights: use "
            "method='nonparanormal'."
        )
    if missing == "em":
        raise ValueError("missing='em' takes no sample_weights: use 'pairwise' or 'drop'.")


def nonparanormal(
    X: ArrayLike, *, device: DeviceLike = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Replace each column by its normal scores, Φ⁻¹(rank / (n + 1)). NaN stays missing.

    Examples
    --------
    >>> tg.nonparanormal([[1], [10], [1000]]).round(decimals=2).tolist()
    [[-0.67], [0.0], [0.67]]
    """
    samples, labels, dtype = checked_samples(X, device, dtype, gaps=True)
    return with_names(normal_scores(samples).to(dtype), labels.names)


def clr(X: ArrayLike, *, device: DeviceLike = None, dtype: torch.dtype | None = None) -> Tensor:
    """Return the centred log-ratios of counts or proportions: each row's logs less their mean.

    A zero counts as half of the smallest positive value in X. A column that is seen in under a
    tenth of the rows, or whose zeros outweigh its own variation, becomes 0, with a warning.

    Examples
    --------
    >>> tg.clr([[1, 4], [90, 10]]).round(decimals=2).tolist()
    [[-0.69, 0.69], [1.1, -1.1]]
    """
    samples, labels, dtype = checked_samples(X, device, dtype)
    return with_names(log_ratios(samples, labels)[0].to(dtype), labels.names)


def usable_samples(
    X: ArrayLike,
    method: Method,
    missing: Missing,
    device: DeviceLike,
    dtype: torch.dtype | None,
    wait: bool = True,
    keep_rows: bool = False,
) -> tuple[Tensor, Labels, torch.dtype]:
    """Check the arguments of ``correlation``. Compositions become log-ratios."""
    check_choice("method", method, get_args(Method))
    check_choice("missing", missing, get_args(Missing))
    if (method, missing) == ("kendall", "em"):
        raise ValueError("Kendall's method has no likelihood: use 'nonparanormal' with 'em'.")
    if (method, missing) == ("polychoric", "em"):
        raise ValueError("Polychoric correlations are found pair by pair: use missing='pairwise'.")
    if not wait and (method in ("kendall", "polychoric") or missing != "raise"):
        raise ValueError(
            "Kendall's and the polychoric method, and missing=, have to look at the values: drop "
            "wait=False."
        )
    samples, labels, dtype = checked_samples(X, device, dtype, gaps=missing != "raise", wait=wait)
    if samples.shape[-2] < 2:
        raise ValueError("X has one sample (row), but a correlation needs at least two.")
    if method == "clr" and missing in ("pairwise", "em") and samples.isnan().any():
        raise ValueError("A log-ratio needs the whole of its row: use missing='drop'.")
    rare = None
    if method == "clr":
        samples, rare = log_ratios(samples, labels, wait)
    if missing != "raise":
        check_room(samples, None, wide_dtype(samples))
        samples = without_gaps(samples, missing, labels, keep_rows)
    if wait and can_read_values():
        least, greatest = range_of(samples.detach(), gaps=missing != "raise")
        warn_of_codes(samples, labels, (least, greatest))
        constant = (least == greatest).squeeze(-2)
        warn_of_constants(constant if rare is None else constant & ~rare, labels)
    return samples, labels, dtype


def correlate(
    samples: Tensor,
    method: str,
    dtype: torch.dtype,
    missing: Missing,
    resampled: bool = False,
    ordinal: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Correlate usable samples. A pair with fewer than two rows in common gets NaN."""
    gaps = missing != "raise" and bool(samples.isnan().any())
    if ordinal is not None:
        wide = wide_dtype(samples)
        pearson = correlate(samples.detach(), "pearson", wide, missing, weights=weights)
        return polychoric(samples, ordinal, pearson, weights).to(dtype)
    if method == "kendall":
        return _kendall(samples.detach()).to(dtype)
    scores = samples
    if method == "spearman":
        scores = Ranks(samples).among(None, weights)
    elif method == "nonparanormal":
        scores = normal_scores(samples, weights)
    if not gaps and weights is not None:
        return weighted_correlation(scores, weights, dtype)
    if not gaps:
        scores = standardised(scores, dtype)
        return bounded_(gram(scores, scores))
    if missing == "em":
        return unit_diagonal(em_covariance(scores, resampled)).to(dtype)
    matrix = _pairwise(scores.to(wide_dtype(scores)), weights)
    if method == "spearman" and weights is None:
        _rerank_(matrix, samples)
    return matrix.to(dtype)


def _pairwise(samples: Tensor, weights: Tensor | None) -> Tensor:
    """Pearson's, with each pair's own means and variances."""
    if weights is not None:
        samples = samples.where(weights > 0, torch.nan)
    seen, (least, greatest) = ~samples.isnan(), range_of(samples.detach())
    values = (samples.where(seen, least) - least) / (greatest - least).where(greatest > least, 1)
    values = (values - values.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True)).where(seen, 0)
    counts, marks = overlaps_of(seen), seen.to(values.dtype)
    with full_precision(values):
        masses = counts if weights is None else gram(marks * weights, marks)
        marks = marks if weights is None else marks * weights
        sums, squares = values.mT @ marks, values.square().mT @ marks  # Of i, where j is seen.
        products = gram(values if weights is None else values * marks, values)
    masses = masses.where(counts > 0, 1)
    variance = squares - sums.square() / masses
    varies = variance > 100 * torch.finfo(values.dtype).eps * squares
    scale = variance.where(varies, 1).rsqrt() * varies
    return _finished((products - sums * sums.mT / masses) * (scale * scale.mT), counts)


def _finished(matrix: Tensor, counts: Tensor) -> Tensor:
    return bounded_(matrix.where(counts >= 2, torch.nan))


def _rerank_(matrix: Tensor, samples: Tensor) -> None:
    """Redo the pairs of each variable that has gaps, with ranks among the rows that both have."""
    seen, ranks = ~samples.isnan(), Ranks(samples)
    for i in (~seen).flatten(0, -2).any(0).nonzero().flatten().tolist():
        tick()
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
        return _finished(kendall_by_products(samples), overlaps(samples))
    from scipy.stats import kendalltau

    members = samples.reshape(-1, n, p).cpu().numpy()
    matrices = np.zeros((len(members), p, p))
    for X, matrix in zip(members, matrices, strict=True):
        for i, j in itertools.combinations(range(p), 2):
            tick()
            pair = X[:, [i, j]][~np.isnan(X[:, [i, j]]).any(axis=1)]
            if len(pair) > 1 and np.ptp(pair, axis=0).all():
                matrix[i, j] = matrix[j, i] = kendalltau(*pair.T, method="asymptotic").statistic
    counts = overlaps(samples)
    return _finished(torch.from_numpy(matrices).to(counts).view(counts.shape), counts)
