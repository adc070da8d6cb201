"""Read S and α as a flat batch on one device. No value is looked at, so nothing waits."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arithmetic import product_epsilon
from .._foundations.arrays import ArrayLike, as_tensor, column_names, placement
from .._foundations.errors import Labels
from .._foundations.host import CPU, moved
from .._foundations.matching import as_matrix
from .settings import Settings

# |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ) up to this is taken for rounding, even if S has since left float32.
_ROUNDING_ASYMMETRY = 1e-4
_LARGEST_FLOAT32 = torch.finfo(torch.float32).max


class Arguments(NamedTuple):
    """B problems of size p, as the user gave them. The tensors may be the user's memory."""

    S: Tensor  # (B, p, p)
    alpha: Tensor  # (B, 1, 1) or (B, p, p)
    labels: Labels
    home: torch.device  # Where the result goes.
    asymmetry: float  # The most that is taken for rounding, relative to √(SᵢᵢSⱼⱼ).


def read_arguments(
    S: ArrayLike, alpha: ArrayLike, settings: Settings, native: bool = False
) -> Arguments:
    """Convert and broadcast a solver's arguments: to the CPU, if ``native``."""
    S = as_matrix(S, "S")
    names = column_names(S)
    S = as_tensor(S, "S")
    asymmetry = max(_ROUNDING_ASYMMETRY, 4 * product_epsilon(S))
    home, dtype = placement(S, settings.device, settings.dtype)
    device = CPU if native else home
    shape = S.shape
    if isinstance(alpha, float):
        batch_shape = broadcast_batch(shape, ())
    else:
        alpha = as_tensor(as_matrix(alpha, "alpha", names), "alpha")
        batch_shape = broadcast_batch(shape, alpha.shape)
    p = shape[-1]
    entries = math.prod(batch_shape) * p * p
    if entries > memory.TRIFLE // 64:
        in_place = S.is_contiguous() and (S.numel(), S.device, S.dtype) == (entries, device, dtype)
        per_edge = not isinstance(alpha, float) and _side(alpha, p) > 1
        copies = 1 + (not in_place) + (not native) + 3 * per_edge
        memory.require(
            copies * entries * dtype.itemsize,
            device,
            f"A problem of shape {(*batch_shape, p, p)}",
            "Solve a part of the batch at a time." if entries > p * p else memory.USE_STING,
        )
    place = batch_shape, p, device, dtype
    if isinstance(alpha, float):
        alpha = (_kept_penalty if native else _uniform_penalty)(alpha, *place)
    else:
        alpha = flat_batch(alpha, *place)
    return Arguments(flat_batch(S, *place), alpha, Labels(batch_shape, names), home, asymmetry)


def flat_batch(
    matrices: Tensor, batch_shape: tuple[int, ...], p: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Broadcast to ``(B, p, p)``, or to ``(B, 1, 1)`` if there is one number for each member."""
    side = _side(matrices, p)
    matrices = moved(matrices.detach() if matrices.requires_grad else matrices, device, dtype)
    if matrices.numel() != math.prod(batch_shape) * side * side:
        matrices = matrices.expand(*batch_shape, side, side)
    if matrices.ndim == 3:
        return matrices
    return matrices[None] if matrices.ndim == 2 else matrices.reshape((-1, side, side))


def _uniform_penalty(
    alpha: float, batch_shape: tuple[int, ...], p: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """Make a number ``(B, 1, 1)``. NumPy does in one step what torch would in three."""
    wide = dtype == torch.float64 or abs(alpha) > _LARGEST_FLOAT32  # NumPy warns of an overflow.
    value = torch.from_numpy(np.array(alpha, np.float64 if wide else np.float32, ndmin=3))
    return flat_batch(value, batch_shape, p, device, dtype)


# A loop repeats its alpha, and making the tensor is a tenth of a small solve. Only the CPU's are
# kept: on a device one would belong to a stream or a CUDA graph.
_kept_penalty = functools.lru_cache(maxsize=16)(_uniform_penalty)


def _side(matrices: Tensor, p: int) -> int:
    return 1 if math.prod(matrices.shape[-2:]) == 1 else p


def broadcast_batch(S: tuple[int, ...], alpha: tuple[int, ...]) -> tuple[int, ...]:
    """Return the batch's shape, from the shapes of the two arguments."""
    if len(S) < 2 or S[-1] != S[-2] or S[-1] == 0:
        raise ValueError(
            f"S has shape {tuple(S)}, but must be a square (..., p, p) with p ≥ 1. For samples X, "
            "pass torchglasso.empirical_covariance(X) or torchglasso.correlation(X)."
        )
    p = S[-1]
    if len(alpha) == 0:
        return tuple(S[:-2])
    if len(alpha) == 1:
        raise ValueError(
            "A 1-D alpha is ambiguous. For one value per problem write alpha[:, None, None]; for "
            f"one per edge pass a ({p}, {p}) matrix."
        )
    rank = max(len(S), len(alpha))
    pairs = list(
        zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in (S, alpha)), strict=True)
    )
    shape = tuple(theirs if ours == 1 else ours for ours, theirs in pairs)
    if shape[-2:] != (p, p) or any(
        theirs not in (1, size) for (_, theirs), size in zip(pairs, shape, strict=True)
    ):
        raise ValueError(
            f"alpha has shape {tuple(alpha)}, which does not broadcast against S of shape "
            f"{tuple(S)}. Use a number, ({p}, {p}) per edge, or (B, 1, 1) per problem."
        )
    return shape[:-2]
