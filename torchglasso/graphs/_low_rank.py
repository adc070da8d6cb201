"""Correlations from few samples, as the product of a thin factor with its transpose."""

import numpy as np
import torch
from torch import Tensor

_SMALLEST = 128  # Variables. With fewer, S stays in the cache, and a factor gains nothing.
_THIN = 3  # A factor is worth having if it has this many times fewer columns than rows.
_NOISE = 1e-11  # A pivot below this is taken for rounding.


def thin_factors(S: Tensor, error: float) -> Tensor | None:
    """Return ``(B, p, r)`` factors that give every entry of a batch to ``error``, if there are."""
    if not len(S) or S.shape[-1] < _SMALLEST:
        return None
    factors = []
    for matrix in S:
        factor = _interpolated(matrix)
        if (
            factor is None
            or not torch.addmm(matrix, factor.T, factor, alpha=-1).abs_().max() <= error
        ):
            return None
        factors.append(factor)
    return torch.nn.utils.rnn.pad_sequence(factors, batch_first=True).mT


def _interpolated(S: Tensor) -> Tensor | None:
    """Factorise evenly spread variables with pivoting, and regress all the others on the pivots."""
    from scipy.linalg.lapack import dpstrf

    sample = np.arange(0, len(S), _THIN)
    lower, order, rank, _ = dpstrf(S.numpy()[::_THIN, ::_THIN], tol=_NOISE, lower=True)
    if not 0 < rank < len(sample):
        return None
    pivots, square = sample[order[:rank] - 1], torch.from_numpy(lower[:rank, :rank])
    return torch.linalg.solve_triangular(square, S[pivots], upper=False)
