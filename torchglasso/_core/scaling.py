"""The options ``scale`` and ``shrinkage``, which make the problem that the engines are given.

With v the mean of a matrix's variances, let D be v·I, or under ``scale="variance"`` the variances
themselves. Then S becomes (1 − s)S + sD, and unless the scale is absolute, Λᵢⱼ = α·√(DᵢᵢDⱼⱼ).
These are plain torch operations, so they are differentiable, traceable, and never wait.
"""

import numbers
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values, column_names, with_names
from .._foundations.errors import Labels, check_choice, warn
from .._foundations.host import moved
from .._foundations.linalg import diagonal
from .._kernels.plain.reference import outer

Scale: TypeAlias = Literal["absolute", "mean", "variance"]
Shrinkage: TypeAlias = float | Tensor | Literal["oas"]

# The variance, as a share of v, that a dead unit gets. A smaller one would make a single activation
# of that unit outweigh all the others in a density.
DEAD_VARIANCE = 1e-3


def check_scaling(scale: str, shrinkage: Any) -> None:
    check_choice("scale", scale, get_args(Scale))
    if isinstance(shrinkage, Tensor):
        if shrinkage.ndim and shrinkage.shape[-2:] != (1, 1):
            raise ValueError(
                f"shrinkage has shape {tuple(shrinkage.shape)}: use one number, or (B, 1, 1) with "
                "one for each problem."
            )
    elif not (isinstance(shrinkage, str) and shrinkage == "oas") and not (
        isinstance(shrinkage, numbers.Real) and 0 <= float(shrinkage) <= 1
    ):
        raise ValueError(f"shrinkage is {shrinkage!r}: use a number from 0 to 1, a tensor or 'oas'")


def shrinks(shrinkage: Shrinkage) -> bool:
    return isinstance(shrinkage, Tensor | str) or shrinkage != 0


def target(S: Tensor, scale: Scale) -> Tensor:
    """Return D's diagonal: ``(..., p)`` under ``"variance"``, and otherwise ``(..., 1)``.

    An invalid variance counts as zero, so that the solver finds the fault where the user put it.
    """
    own = diagonal(S)
    own = own.where((own > 0) & own.isfinite(), 0)
    return floored(own) if scale == "variance" else _mean(own)


def floored(variances: Tensor) -> Tensor:
    """Only a variance that is rounding error beside v is dead, since units may differ widely."""
    mean, eps = _mean(variances), torch.finfo(variances.dtype).eps
    return variances.where(variances > (4 * eps) ** 2 * mean, DEAD_VARIANCE * mean)


def _mean(variances: Tensor) -> Tensor:
    mean = variances.mean(-1, keepdim=True)
    return mean.where(mean > 0, 1)  # Constant data has no scale.


def warn_of_no_scale(S: Tensor, scale: Scale) -> None:
    """Warn of a constant problem among others that are not. This waits for the device."""
    if scale == "absolute" or S.ndim < 3 or not can_read_values():
        return
    is_constant = ~diagonal(S.detach()).any(-1).flatten()
    if 0 < (count := int(is_constant.sum())) < len(is_constant):
        member = Labels(tuple(S.shape[:-2])).in_member(int(is_constant.nonzero()[0]))
        warn(
            f"Every variable is constant{member}, and so in {count} of {len(is_constant)} "
            f"problems. Those have no variance for scale={scale!r} to go by, so they get 1, and "
            "only their scores change with the units. Leave them out, or add a little noise.",
            UserWarning,
        )


def shrunk(
    S: Tensor, scale: Scale, shrinkage: Shrinkage, n_samples: Any = None, raises: bool = True
) -> tuple[Tensor, Tensor | None]:
    """Return the S to solve, and the factors on α, which are None if that is absolute."""
    names, own = column_names(S), target(S, scale)
    identity = torch.eye(S.shape[-1], dtype=torch.bool, device=S.device)
    units = outer(own.sqrt()) if scale == "variance" else own.unsqueeze(-1)
    if scale == "variance":
        S = own.unsqueeze(-1).where(identity & (S >= 0) & S.isfinite(), S)
    if shrinks(shrinkage):
        finite = S.where(S.isfinite(), 0)
        share = _share(shrinkage, finite / units, n_samples, raises)
        S = S + share * (own.unsqueeze(-1) * identity - finite)
    return with_names(S[...], names), None if scale == "absolute" else units


def scaled(alpha: Tensor, factor: Tensor | None) -> Tensor:
    if factor is None:
        return alpha
    alpha = moved(alpha, factor.device, factor.dtype)
    finite = alpha.isfinite()  # inf must stay out of the product, or its gradient is NaN.
    return (alpha.where(finite, 0) * factor).where(finite, alpha)


def oas(unit: Tensor, n: Tensor | float) -> Tensor:
    """Return the ``(..., 1, 1)`` oracle approximating shrinkage, where the mean variance is 1.

    This is the rule of Chen, Wiesel, Eldar and Hero (2010), without its terms in 2 / p.
    """
    p, square = unit.shape[-1], unit.square().mean((-2, -1), keepdim=True)
    needed, available = square + 1, (n + 1) * (square - 1 / p)
    return needed / available.maximum(needed)


def as_number(shrinkage: Shrinkage, S: Tensor, scale: Scale, n: float) -> Shrinkage:
    """Resolve "oas" for one matrix, so that its resamples are all shrunk alike."""
    if not isinstance(shrinkage, str):
        return shrinkage
    S, units = shrunk(S, "variance" if scale == "variance" else "mean", 0.0)
    assert units is not None
    return float(oas(S / units, n))


def _share(shrinkage: Shrinkage, unit: Tensor, n_samples: Any, raises: bool) -> Tensor | float:
    if isinstance(shrinkage, str):
        if n_samples is None:
            raise ValueError(
                "shrinkage='oas' needs the number of samples behind S. Pass S as it came from "
                "empirical_covariance or correlation, set S.n_samples, or use a number."
            )
        return oas(unit, n_samples)
    if not isinstance(shrinkage, Tensor):
        return shrinkage
    share = moved(shrinkage, unit.device, unit.dtype)
    valid = (share >= 0) & (share <= 1)
    if raises and can_read_values() and not valid.all():
        raise ValueError(
            f"shrinkage holds {share.detach()[~valid][0]:g}, but must be from 0 to 1. To learn it, "
            "pass the sigmoid of a parameter."
        )
    return share.where(valid, torch.nan)
