"""Correlations of samples that may have gaps, by moments or by ranks."""

import contextlib
import itertools
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from .._foundations import tables
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    can_read_values,
    column_names,
    with_names,
)
from .._foundations.errors import Labels, check_choice, warn
from .._foundations.forks import fork_safe
from .._foundations.linalg import diagonal
from .._foundations.progress import progress_bar, tick
from .._kernels.plain.reference import wide_dtype
from .compositions import log_ratios
from .covariance import (
    bounded_,
    check_room,
    checked_samples,
    gram,
    standardised,
    unit_diagonal,
    warn_of_constants,
)
from .em import em_covariance
from .gaps import effective_size, overlaps, without_gaps
from .origin import with_origin, with_sample_size
from .polychoric import MOST_LEVELS, looks_ordinal, polychoric
from .ranks import Ranks, kendall_by_products, normal_scores

Method: TypeAlias = Literal["pearson", "spearman", "kendall", "nonparanormal", "clr", "polychoric"]
Missing: TypeAlias = Literal["raise", "drop", "pairwise", "em"]


@fork_safe
def correlation(
    X: ArrayLike,
    *,
    method: Method = "pearson",
    missing: Missing = "raise",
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
        Categoricals, and columns with up to seven integer values. Any other column gets polyserial
        and Pearson correlations. It and the rank methods have no gradient.
    missing : {"raise", "drop", "pairwise", "em"}
        What to do with NaN: refuse it, drop its row, use for each pair the rows that have both, or
        maximise the Gaussian likelihood of all that was seen. A pairwise matrix can be indefinite.
        The last never is, and has no gradient.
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
    X = with_levels_read(X, method)
    samples, labels, dtype = usable_samples(X, method, missing, device, dtype, wait)
    ordinal = ordinal_columns(X, samples, method)
    check_room(samples, None, dtype, copies=3 if missing == "raise" else 12)
    traced = torch.compiler.is_compiling()
    with contextlib.nullcontext() if traced else progress_bar("correlation", None, "", progress):
        S = with_names(correlate(samples, method, dtype, missing, False, ordinal), labels.names)
    if wait:
        S = with_origin(S, samples, method, True, missing, ordinal)
    return with_sample_size(
        S, samples.shape[-2] if missing == "raise" else effective_size(samples, missing)
    )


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


def with_levels_read(X: ArrayLike, method: str) -> ArrayLike:
    """For a method that needs only the values' order, turn ordered Categoricals into numbers."""
    if method in ("pearson", "clr") or not tables.is_table(X) or column_names(X) is None:
        return X
    coded, declared = tables.with_codes(X)
    if not declared:
        return X
    samples = with_names(as_tensor(coded, "X"), column_names(X))
    vars(samples)["_ordinal"] = declared
    return samples


def ordinal_columns(X: ArrayLike, samples: Tensor, method: str) -> Tensor | None:
    """Mark, on the CPU, the columns that the polychoric method takes for ordinal."""
    if method != "polychoric":
        return None
    ordinal, declared = (
        looks_ordinal(samples),
        vars(X).get("_ordinal", ()) if isinstance(X, Tensor) else (),
    )
    ordinal[[k for k, name in enumerate(column_names(X) or ()) if name in declared]] = True
    if not ordinal.any():
        warn(
            f"No column of X is an ordered Categorical, or holds at most {MOST_LEVELS} integer "
            "values, so method='polychoric' gives Pearson's correlations.",
            UserWarning,
        )
    return ordinal


def usable_samples(
    X: ArrayLike,
    method: Method,
    missing: Missing,
    device: DeviceLike,
    dtype: torch.dtype | None,
    wait: bool = True,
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
        samples = without_gaps(samples, missing, labels)
    if wait and can_read_values():
        least, greatest = _range(samples.detach())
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
) -> Tensor:
    """Correlate usable samples. A pair with fewer than two rows in common gets NaN."""
    gaps = missing != "raise" and bool(samples.isnan().any())
    if ordinal is not None:
        pearson = correlate(samples.detach(), "pearson", wide_dtype(samples), missing)
        return polychoric(samples, ordinal, pearson).to(dtype)
    if method == "kendall":
        return _kendall(samples.detach()).to(dtype)
    scores = samples
    if method in ("spearman", "nonparanormal"):
        scores = Ranks(samples).among() if method == "spearman" else normal_scores(samples)
    if not gaps:
        scores = standardised(scores, dtype)
        return bounded_(gram(scores, scores))
    if missing == "em":
        return unit_diagonal(em_covariance(scores, resampled)).to(dtype)
    matrix = _pairwise(scores.to(wide_dtype(scores)))
    if method == "spearman":
        _rerank_(matrix, samples)
    return matrix.to(dtype)


def _range(samples: Tensor) -> tuple[Tensor, Tensor]:
    least = samples.nan_to_num(torch.inf).amin(-2, keepdim=True)
    return least, samples.nan_to_num(-torch.inf).amax(-2, keepdim=True)


def _pairwise(samples: Tensor) -> Tensor:
    """Pearson's, with each pair's own means and variances."""
    seen, (least, greatest) = ~samples.isnan(), _range(samples.detach())
    values = (samples.where(seen, least) - least) / (greatest - least).where(greatest > least, 1)
    values = (values - values.sum(-2, keepdim=True) / seen.sum(-2, keepdim=True)).where(seen, 0)
    counts, marks = overlaps(samples), seen.to(values.dtype)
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
