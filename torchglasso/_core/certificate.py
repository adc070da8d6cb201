"""Bounds on F(Θ) − optimum.

Any positive definite W′ = S + U with |U| ≤ Λ proves that the optimum is at least logdet W′ + m. The
gap to F(Θ) is the sum of two terms that are never negative,

    tr(ΘW′) − logdet(ΘW′) − m        and        Σ(Λ∘|Θ| − Θ∘U).

The second vanishes if U = Λ∘sign(Θ) on the support. With δ² = tr((ΘW′ − I)²) < 1, the first is at
most −δ − log(1 − δ), and if one of Θ and W′ is positive definite then so is the other. That bound
needs no factorisation, and does not drown in rounding as a difference of log-determinants does.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import to_host
from .._foundations.linalg import diagonal, factorise, invert_definite, trace
from .._kernels.common import rules
from .._kernels.common.dispatch import kernels_for
from .._kernels.common.exchange import Report, Status
from .._kernels.plain.reference import outer, total
from .blocks import Blocks
from .state import State
from .warm_start import WarmStart


@dataclass
class Certificate:
    """A precision for each block, with the sums that bound its excess.

    The device forms the sums. The bound is arithmetic on a few numbers, which the host does sooner
    than it could launch it.
    """

    precision: Tensor
    linear: Tensor  # tr(SΘ) + ΣΛ∘|Θ|
    logdet: Tensor  # −inf where the precision is indefinite.
    logdet_dual: Tensor | None = None
    delta_squared: Tensor | None = None
    residual_norm: Tensor | None = None  # Of E = ΘW′ − I, if δ² was summed from E's entries.
    slack: Tensor | None = None  # Σ(Λ∘|Θ| − Θ∘U), unless that is zero by construction.
    dual: Tensor | None = None  # W′, or a matrix near it.
    subgradient: Tensor | None = None  # The one of minimum norm, if the solver has it anyway.
    kept: tuple[Tensor, Tensor] | None = None  # A model's own form of the precision and the dual.

    def read(self, blocks: Blocks, *others: Tensor) -> tuple[State, list[np.ndarray]]:
        """Judge by the stopping rule. Any other tensors come to the host in the same transfer."""
        if blocks.settings.stop == "gap":
            found, seen = self.measure(blocks, *others)
            passes = found.gap <= blocks.targets
        else:
            found, (ratio, *seen) = self.measure(blocks, self._subgradient_ratio(blocks), *others)
            passes = (ratio < blocks.problem.tol) & np.isfinite(found.objective)
        found.status[passes] = Status.CONVERGED
        return found, seen

    def measure(self, blocks: Blocks, *others: Tensor) -> tuple[State, list[np.ndarray]]:
        """Turn the sums into bounds."""
        tensors = {name: x for name in _SUMS if (x := getattr(self, name)) is not None}
        own, *numbers = to_host(diagonal(self.precision), *tensors.values(), *others)
        sums, tr, largest = dict(zip(tensors, numbers, strict=False)), own.sum(-1), own.max(-1)
        m, eps = self.precision.shape[-1], torch.finfo(self.precision.dtype).eps
        allowance = rules.ROUNDING * eps * tr
        with np.errstate(all="ignore"):
            objective = sums["linear"] - sums["logdet"]
            # W′ may be far worse conditioned than Θ, but only by as much as the gap is large.
            excess = objective - sums.get("logdet_dual", -np.inf) - m
            gap = 1.01 * np.maximum(excess, 0) + allowance
            if "delta_squared" in sums:
                # E's entries can be far larger than δ. Each is out by about eps·Θᵢᵢ, and the sum
                # cancels.
                lost = rules.ROUNDING * eps * largest * sums.get("residual_norm", 0)
                delta = np.sqrt(abs(sums["delta_squared"]) + lost) + allowance
                gap = np.fmin(gap, _gap_from_residual(delta) + sums.get("slack", 0))
        valid = np.isfinite(objective)
        gap = np.where(valid & ~np.isnan(gap), gap, np.inf)
        least = least_linear(self.precision) * largest
        status = np.where(valid & (sums["linear"] <= least), Status.UNBOUNDED, Status.RUNNING)
        bounds = gap / m, sums["linear"], objective, 0 * status, own.argmax(-1), allowance
        point = WarmStart(*(self.kept or (self.precision, self.dual)))
        return State(point, np.array(Report(status, *bounds))), numbers[len(tensors) :]

    def _subgradient_ratio(self, blocks: Blocks) -> Tensor:
        """Return ‖minimum-norm subgradient‖₁ / ‖Θ‖₁ in the user's units, on which it depends."""
        precision, subgradient = self.precision, self.subgradient
        if subgradient is None:
            problem = invert_definite(precision)[0], blocks.S, blocks.penalty
            subgradient, _ = kernels_for(precision.device).subgradient(precision, *problem)
        units = outer(blocks.scale)
        return total(subgradient.abs().div_(units)) / total(units.mul_(precision).abs_())


_SUMS = "linear", "logdet", "logdet_dual", "delta_squared", "residual_norm", "slack"


def rounding(precision: Tensor) -> Tensor:
    """Return the allowance for rounding in δ, and in an objective.

    Scaling, and the backward error of a factorisation, move each entry of a unit-diagonal W′ by
    about eps. That moves logdet W′, and δ, by about eps·tr Θ.
    """
    return rules.ROUNDING * torch.finfo(precision.dtype).eps * trace(precision)


def _gap_from_residual(delta: np.ndarray) -> np.ndarray:
    """Return −δ − log(1 − δ), or inf if δ ≥ 1."""
    # The series δ²/2 + δ³/3 + … is below this geometric one, which does not cancel for small δ.
    series = delta**2 * (0.5 + delta / (3 * (1 - delta)))
    return np.where(delta < 0.01, series, np.where(delta < 1, -delta - np.log1p(-delta), np.inf))


def certify_pair(
    blocks: Blocks,
    precision: Tensor,
    offset: Tensor,
    tol: float,
    logdet_precision: Tensor,
    logdet_dual: Tensor | None = None,
) -> Certificate:
    """Certify Θ by W′ = S + U. Either may be indefinite, which gives a gap of inf."""
    kernels = kernels_for(precision.device)
    dual, linear, slack = kernels.pair_terms(precision, offset, blocks.S, blocks.penalty)
    return certify_terms(precision, dual, linear, slack, tol, logdet_precision, logdet_dual)


def certify_terms(
    precision: Tensor,
    dual: Tensor,
    linear: Tensor,
    slack: Tensor | None,
    tol: float,
    logdet_precision: Tensor,
    logdet_dual: Tensor | None = None,
) -> Certificate:
    """Certify Θ by a W′ that is feasible, for any penalty: the two sums are all that it changes."""
    if logdet_dual is None:
        _, logdet_dual = factorise(dual)
    certificate = Certificate(precision, linear, logdet_precision, logdet_dual, dual=dual)
    # Rounding may then keep the log-determinants from showing tol.
    if tol < 1e6 * torch.finfo(precision.dtype).eps:
        residual = precision @ dual
        diagonal(residual).sub_(1)
        certificate.delta_squared = total(residual * residual.mT)
        certificate.residual_norm, certificate.slack = torch.linalg.matrix_norm(residual), slack
    return certificate


def repaired_logdet(precision: Tensor, lost: Tensor | None) -> Tensor:
    """Return logdet Θ, for a Θ that is a definite matrix less the entries that it has ``lost``.

    If those are given, an indefinite Θ is repaired in place: adding what each row lost to its
    diagonal leaves it a semidefinite matrix away from the definite one.
    """
    _, logdet = factorise(precision)
    if lost is None:
        return logdet
    diagonal(precision).add_(lost.abs().sum(-1) * logdet.isinf().unsqueeze(-1))
    return factorise(precision)[1]


def is_unbounded(precision: Tensor, linear: Tensor) -> Tensor:
    """Say whether a positive definite Θ shows that the problem has no solution.

    If tr(SΘ) + ΣΛ∘|Θ| ≤ 0, then F(cΘ) falls for ever as c grows. At an optimum that sum is m; if Θ,
    scaled to match, has an entry near 1 / eps, then every feasible W′ is singular to rounding.
    """
    return linear <= least_linear(precision) * diagonal(precision).amax(-1)


def least_linear(precision: Tensor) -> float:
    """Return the tr(SΘ) + ΣΛ∘|Θ| that counts as zero, per unit of max Θᵢᵢ."""
    return rules.UNBOUNDED * torch.finfo(precision.dtype).eps * precision.shape[-1]
