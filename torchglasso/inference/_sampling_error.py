"""The variance of the estimate that ``edge_tests`` tests."""

import math

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import CPU, moved
from .._foundations.linalg import accurate_inverse, diagonal, symmetric_part
from .._foundations.progress import progress_bar
from .._kernels.plain.reference import outer
from .._resampling.search import chunks
from .._samples.correlation import correlate
from .._samples.gaps import is_known, overlaps_of
from .._samples.origin import Origin

_DRAWS = 400  # They give a standard error to within 4%.


def sampling_variance(
    theta: Tensor, S: Tensor, n: float, overlaps: Tensor | None, origin: Origin
) -> Tensor:
    """Return the variance of ΘSΘ, on the correlation scale. It is inf for a pair with no rows."""
    spread = outer(diagonal(theta)) + theta.square()
    if overlaps is None:
        plain = spread / n
        return plain if origin.ordinal is None else plain.maximum(_simulated(theta, origin, n))
    overlaps = overlaps.to(theta)
    if origin.seen is not None:
        others = _simulated(theta, origin, n)
    else:
        most = overlaps.amax((-2, -1), keepdim=True)
        others = _with_separate_rows(theta, S, spread, overlaps, most)
        if origin.ordinal is not None:
            others *= (_simulated(theta, origin, n) * n / spread).clamp_min(1)
    return (spread / overlaps).maximum(others).where(is_known(overlaps), torch.inf)


def _with_separate_rows(
    theta: Tensor, S: Tensor, spread: Tensor, overlaps: Tensor, most: Tensor
) -> Tensor:
    """Without the places of the gaps, take the error that they add to each entry as independent.

    None of it then cancels, so this errs on the large side.
    """
    added = ((1 + S.square()) * (1 / overlaps - 1 / most)).where(is_known(overlaps), 0)
    with full_precision(theta):
        return spread / most + symmetric_part(theta.square() @ added @ theta.square())


def _simulated(theta: Tensor, origin: Origin, n: float) -> Tensor:
    """Return the variance of ΘSΘ, over tables drawn from Θ with the same gaps and thresholds.

    With gaps each entry of S has rows of its own, so its errors no longer cancel against those of
    its neighbours, and no formula in one number of samples holds.
    """
    members = moved(theta, CPU, torch.float64).reshape(-1, *theta.shape[-2:])
    found = [_of_member(own, _member(origin, k), round(n)) for k, own in enumerate(members)]
    return moved(torch.stack(found), theta.device, theta.dtype).view_as(theta)


def _member(origin: Origin, index: int) -> Origin:
    seen, cuts = (
        x if x is None else x.cpu().reshape(-1, *x.shape[-2:])[index]
        for x in (origin.seen, origin.thresholds)
    )
    return origin._replace(seen=seen, thresholds=cuts)


def _of_member(theta: Tensor, origin: Origin, n: int) -> Tensor:
    p, seen = len(theta), origin.seen
    rows, generator = n if seen is None else len(seen), torch.Generator().manual_seed(0)
    root = torch.linalg.cholesky(accurate_inverse(theta))
    total, squares = torch.zeros_like(theta), torch.zeros_like(theta)
    with progress_bar("standard errors", _DRAWS, "tables", None) as bar, full_precision(theta):
        for part in chunks(_DRAWS, 8 * p * (rows + p)):
            shape = part.stop - part.start, rows, p
            X = torch.randn(shape, generator=generator, device=CPU).double() @ root.T
            if origin.ordinal is not None and origin.thresholds is not None:
                scores = (X / root.norm(dim=1))[..., origin.ordinal, None]
                X[..., origin.ordinal] = (scores > origin.thresholds).sum(-1).double()
            if seen is not None:
                X.masked_fill_(~seen, math.nan)
            method = "pearson" if origin.ordinal is None else "polychoric"
            S = correlate(X, method, X.dtype, "pairwise", True, origin.ordinal)
            images = theta @ S.nan_to_num_(0) @ theta
            total += images.sum(0)
            squares += images.square_().sum(0)
            bar.update(shape[0])
    variance = (squares - total.square() / _DRAWS) / (_DRAWS - 1)
    if origin.by_em and seen is not None:
        # EM is the more efficient in the long run. But it regresses a variable on all the others,
        # which costs a pair with few rows some of those.
        sizes = overlaps_of(seen)
        variance *= sizes / (sizes - p * (1 - sizes / rows)).maximum(sizes / 4)
    return variance
