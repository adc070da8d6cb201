"""The standard errors of ``edge_tests``, where S is not the plain correlation of complete rows."""

import math

import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import CPU, moved
from .._foundations.linalg import accurate_inverse
from .._foundations.progress import progress_bar
from .._resampling.search import chunks
from .._samples.correlation import correlate
from .._samples.gaps import overlaps_of
from .._samples.origin import Origin

_DRAWS = 400  # They give a standard error to within 4%.


def simulated_variance(theta: Tensor, origin: Origin, n: float) -> Tensor:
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
