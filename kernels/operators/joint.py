"""The joint models' C++ operators. They are a library of their own, built when first needed."""

import numpy as np
import torch
from torch import Tensor

from ..plain.links import Link
from . import build
from .native import PADDING, SLICE_SECONDS

_ops = torch.ops.torchglasso_joint


def split(
    link: Link, offset: Tensor, inverse: Tensor, root: Tensor, alpha: Tensor, coupling: Tensor
) -> tuple[Tensor, Tensor]:
    """See ``links.split``."""
    build.load("joint")
    inputs = [x.contiguous() for x in (offset, inverse, root, alpha, coupling)]
    outputs = torch.empty_like(inputs[0]), torch.empty_like(inputs[0])
    _ops.split.default(int(link), *inputs, *outputs)
    return outputs


def padded(matrices: Tensor, dtype: torch.dtype) -> Tensor:
    """Copy ``(b, K, m, m)`` matrices into the rows that ``sweep`` takes."""
    m = matrices.shape[-1]
    rows = matrices.new_zeros(
        *matrices.shape[:-1], -(-m // PADDING) * PADDING | PADDING, dtype=dtype
    )
    rows[..., :m] = matrices
    return rows


def sweep(
    link: Link,
    S: Tensor,
    alpha: Tensor,
    coupling: Tensor,
    weights: np.ndarray,
    W: Tensor,
    theta: Tensor,
    omega: np.ndarray,
    wanted: np.ndarray,
    bold: bool,
) -> np.ndarray:
    """Update each column of the wanted families' W and Θ, in place, over-relaxed by ω.

    The matrices are ``padded``. Return each family's squared change: NaN if it broke down. If
    ``bold``, threads may share a family, which can cost W its definiteness.
    """
    build.load("joint")
    m, change = S.shape[-2], np.zeros(len(S))
    column = np.where(wanted, 0, m).astype(np.int64)
    weights_, *others = map(
        torch.from_numpy, (np.ascontiguousarray(weights), omega, column, change)
    )
    while (column < m).any():
        _ops.sweep.default(
            int(link), S, alpha, coupling, weights_, W, theta, *others, bold, SLICE_SECONDS
        )
    return change
