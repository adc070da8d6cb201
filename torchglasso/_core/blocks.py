"""The form in which solvers see a problem: a batch of blocks, rescaled to a unit diagonal.

With D = diag(S + Λ)^(−1/2), the solution for (DSD, DΛD) is D⁻¹ΘD⁻¹, and its gap is that of Θ.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .._foundations import memory
from .._foundations.host import to_device
from .._foundations.linalg import diagonal, symmetric_part
from .._kernels.common.rules import FORCED_ZERO
from .._kernels.plain.reference import outer
from .layout import Layout
from .posed import Posed
from .problem import Problem
from .state import State
from .warm_start import WarmStart


class Blocks(Posed, ABC):
    """b problems of size m, with Sᵢᵢ + Λᵢᵢ = 1. Padding is isolated variables, with Θᵢᵢ = 1."""

    _MATRICES: ClassVar[tuple[str, ...]] = "S", "penalty"
    _WHOLE = ("problem",)
    penalize_diagonal = True
    asymmetry = 0.0

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.place_in(problem, layout)
        self._variance = problem.diagonal[layout.owner[:, None], layout.variables]
        # (b, m): D's diagonal; 0 on the padding.
        self.factor = layout.real / np.sqrt(self._variance)

    def place_in(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout = problem, layout
        self.pose_within(problem, layout.owner, layout.variables.shape[1])
        self.eps = torch.finfo(problem.dtype).eps
        # A gap is per variable of the m, and padding must not add to what is allowed.
        self.targets = problem.tol * (layout.size / self.size)
        self.tol = float(self.targets.min())

    @abstractmethod
    def certify(self, start: WarmStart) -> State:
        """Certify precisions that come without a solver's state."""

    @cached_property
    def scale(self) -> Tensor:
        """``factor``, on the device."""
        return to_device(self.factor, self.problem.S.device, self.problem.S.dtype)

    @cached_property
    def S(self) -> Tensor:
        """``(b, m, m)``, exactly symmetric."""
        memory.require(
            8 * len(self) * self.size**2 * self.problem.S.element_size(),
            self.problem.S.device,
            f"Dense algebra on {len(self):,} block(s) of {self.size:,} variables",
            "A larger alpha, tol or max_iter lets glasso finish without it.",
        )
        S = symmetric_part(outer(self.scale).mul_(self.layout.cut(self.problem.S)))
        diagonal(S).copy_(1 - diagonal(self.penalty))
        return S

    @cached_property
    def penalty(self) -> Tensor:
        """``(b, 1, 1)``, diagonal included, or ``(b, m, m)``."""
        problem, member = self.problem, self.layout.owner
        if problem.alpha is not None:
            # With one variance throughout, as in a correlation matrix, a scalar stays a scalar,
            # unless it is so large as to swamp the diagonal that it is taken from.
            level = self._variance.mean(axis=1, keepdims=True)
            scalar = problem.alpha[member, None] / level
            if (abs(self._variance / level - 1) <= 4 * self.eps).all() and (scalar <= 4).all():
                return to_device(scalar[:, None], problem.S.device, problem.S.dtype)
        return self.edge_penalty()

    def edge_penalty(self) -> Tensor:
        """Return the penalty of each entry, with zeros on the diagonal."""
        penalty = self.scale_penalty(self.problem.penalty)
        diagonal(penalty).zero_()
        return penalty

    def scale_penalty(self, penalty: Tensor) -> Tensor:
        if penalty.shape[-1] > 1:
            penalty = self.layout.cut(penalty)
        else:
            penalty = penalty[to_device(self.layout.owner, penalty.device)]
        return (outer(self.scale) * penalty).nan_to_num_(FORCED_ZERO).clamp_max_(FORCED_ZERO)

    def cold_start(self) -> Tensor:
        """In these units, diag(S + Λ)⁻¹ is the identity."""
        identity = self.problem.S.new_zeros(len(self), self.size, self.size)
        diagonal(identity).fill_(1)
        return identity

    def growth(self, precision: Tensor) -> Tensor:
        """Return the ``(b, m)`` ratios of Θᵢᵢ to the cold start's."""
        return diagonal(precision)

    def unscale_precision(self, precision: Tensor) -> Tensor:
        return outer(self.scale) * precision

    def widened(self) -> Self:
        """Return the same problems in float64."""
        wide = copy.copy(self)
        for name in self._MATRICES:
            setattr(wide, name, getattr(self, name).double())
        wide.eps = torch.finfo(torch.float64).eps
        return wide

    def covariance(self, offset: Tensor) -> Tensor:
        """Return the dual point W′ = S + U."""
        return self.S + offset

    def cut_start(self, start: WarmStart) -> WarmStart:
        """Cut the blocks out of a start for whole problems, in these units."""
        layout, alpha = self.layout, self.problem.alpha
        inverse = self.scale.reciprocal().where(self.scale > 0, 0)
        precision = layout.pad_(outer(inverse) * layout.cut(start.precision))
        if alpha is None or np.isinf(alpha).any():
            precision.masked_fill_(self.penalty >= FORCED_ZERO, 0)
        dual = (
            None if start.dual is None else layout.pad_(outer(self.scale) * layout.cut(start.dual))
        )
        return WarmStart(precision, dual)
