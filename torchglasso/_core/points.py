"""Read the points, and the mean, at which a result's Gaussian is evaluated."""

import math

import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, can_read_values, in_order
from .._foundations.errors import warn
from .._foundations.gaussian import is_shared
from .._foundations.host import moved
from .._foundations.tables import Names
from .._kernels.plain.reference import wide_dtype


def read_mean(
    mean: ArrayLike, precision: Tensor, names: Names, dtype: torch.dtype | None = None
) -> Tensor:
    """Return ``(..., p)`` means, zero by default, in a type at least as wide as the precision's.

    A plain number has no type of its own, and takes ``dtype`` if there is one.
    """
    p, batch = precision.shape[-1], tuple(precision.shape[:-2])
    if mean is None or isinstance(mean, int | float):
        return torch.full((p,), mean or 0, dtype=dtype or precision.dtype, device=precision.device)
    values = _placed(in_order(mean, "mean", names), precision)
    values = values.expand(p) if values.ndim == 0 else values
    if values.shape[-1] != p or _broadcast(values.shape[:-1], batch) is None:
        raise ValueError(
            f"mean has shape {tuple(values.shape)}, but must be ({p},), or {(*batch, p)} with one "
            "for each member of the batch."
        )
    return values


def read_points(
    X: ArrayLike, mean: ArrayLike, precision: Tensor, names: Names
) -> tuple[Tensor, Tensor | None, bool]:
    """Return ``(..., n, p)`` points, their means if any, and whether X had no dimension n."""
    points = _placed(in_order(X, "X", names), precision)
    centre = read_mean(mean, precision, names, points.dtype)
    p, batch = precision.shape[-1], tuple(precision.shape[:-2])
    shape = check_shape(points, p, batch, centre.shape[:-1])
    single = points.ndim == 1
    points = points.unsqueeze(0) if single else points
    if batch and centre.shape[:-1] == (*batch, 1) and can_read_values():
        warn(
            f"mean has shape {tuple(centre.shape)}, so every mean is tried with every member of "
            f"the batch. For one mean each, pass {(*batch, p)}: drop keepdim=True.",
            UserWarning,
        )
    scores = math.prod(shape) * points.shape[-2]
    vectors = scores // shape[-1] if is_shared(points, centre, precision) else scores
    memory.require(
        3 * (vectors * p + 2 * scores) * points.element_size(),
        points.device,
        "Scoring these points",
        "Score a part of them at a time.",
    )
    dtype = torch.promote_types(points.dtype, centre.dtype)
    return points.to(dtype), None if mean is None else centre.to(dtype), single


def check_shape(
    points: Tensor, p: int, batch: tuple[int, ...], *others: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the shape to which the points' leading dimensions broadcast with the others."""
    is_plain = not others and (not batch or points.shape[:-2] == batch)
    shape = points.shape[:-2] if is_plain else _broadcast(points.shape[:-2], batch, *others)
    if points.shape[-1:] != (p,) or shape is None:
        each = f", or {(*batch, 'n', p)} with points for each member".replace("'", "")
        raise ValueError(
            f"X has shape {tuple(points.shape)}, but must be (n, {p}){each if batch else ''}."
        )
    return shape


def _placed(values: Tensor, precision: Tensor) -> Tensor:
    wide = values.dtype == torch.float64 or precision.dtype == torch.float64
    return moved(values, precision.device, wide_dtype(precision) if wide else precision.dtype)


def _broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        return None
