"""A mixture's precisions as results, each with a certificate."""

from dataclasses import replace

from torch import Tensor

from .._core.result import Result
from .._core.settings import Settings
from .._foundations.gaussian import Factor
from .._kernels.plain.reference import total, wide_dtype
from ..models._joint.result import JointResult
from ._objective import Objective


def certified(
    objective: Objective, precisions: Tensor, S: Tensor, alpha: Tensor, shares: Tensor
) -> Result:
    """Bound the gap of each precision by its distance from a new solution's objective."""
    best = objective.solve(precisions, S.expand_as(precisions), alpha, shares)
    wide = precisions.to(wide_dtype(precisions))
    linear = total(S * wide + wide.abs() * objective.charges(alpha, wide))
    gain = Factor.of(best.precision).logdet - Factor.of(wide).logdet
    size = precisions.shape[-1]
    if isinstance(best, JointResult):
        linear = (best.weights * linear).sum() + objective.tie(wide)
        gain, size = (best.weights * gain).sum(), size * len(precisions)
    excess = (linear - best._linear + gain) / size
    gap = (best.gap + excess).clamp_min(0).to(precisions.dtype)
    tol = Settings.of(objective.layer.options).tolerance(best.precision.dtype)
    changes = {"precision": precisions, "gap": gap, "converged": gap <= tol, "_linear": linear}
    return replace(best, **changes, _start=None)  # type: ignore[arg-type]
