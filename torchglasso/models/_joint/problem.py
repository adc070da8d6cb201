"""The problem of ``models.joint``: families of K classes, whose precisions a link ties together.

A family is one problem of the batch, and its matrices are ``(K, p, p)``.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.faults import bad_penalty
from ..._core.layout import Layout
from ..._core.model import Tensors
from ..._core.problem import Problem, flat_batch
from ..._core.screening import connected
from ..._core.settings import Settings
from ..._foundations.errors import Labels
from ..._foundations.host import to_device, to_host
from ..._foundations.linalg import diagonal, symmetric_part
from ..._kernels.common.dispatch import split_for
from ..._kernels.common.rules import FORCED_ZERO
from ..._kernels.plain import links
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import outer


class _ClassLabels(Labels):
    def in_member(self, index: int) -> str:
        family, own = divmod(index, self.batch_shape[-1])
        return f" in class {own}{Labels(self.batch_shape[:-1]).in_member(family)}"


class FamilyProblem(Problem):
    """B families. ``S`` is ``(B, K, p, p)``, and ``penalty`` may have one class for all.

    ``diagonal`` is ``(B, K, p)``, and sets the cold start. It is ``variance``, except where that is
    not positive and only the link can make it so.
    """

    coupling: Tensor  # (B, 1, 1, 1) or (B, 1, p, p), symmetric.
    diagonal_coupling: np.ndarray  # (B, 1, p)
    weights: np.ndarray  # (B, K)
    variance: np.ndarray  # Sᵢᵢ + Λᵢᵢ / w

    def __init__(
        self, inputs: Tensors, link: Link, couple_diagonal: bool, settings: Settings
    ) -> None:
        """Check each class of S and α as a problem of its own, and then what ties them."""
        classes = Problem(inputs[0], inputs[1], replace(settings, penalize_diagonal=False))
        shape, names = classes.labels.batch_shape, classes.labels.names
        classes.labels = _ClassLabels(shape, names)
        classes.check_entries()
        S, count, p = classes.S, shape[-1], classes.S.shape[-1]
        coupling = flat_batch(inputs[2].squeeze(-3), shape[:-1], p, S.device, S.dtype)
        weights, least, ties, own = to_host(
            flat_batch(inputs[3], shape, p, S.device, S.dtype)[:, 0, 0],
            coupling.amin((-2, -1)),
            diagonal(coupling),
            diagonal(classes.penalty),
        )
        labels = Labels(shape[:-1], names)
        classes.reject(
            ~(least >= 0).repeat(count),
            lambda member: bad_penalty(coupling, labels, member // count, "coupling"),
        )
        classes.reject(
            ~(np.isfinite(weights) & (weights > 0)),
            lambda member: ValueError(
                f"class_weights is {weights[member]:g}{classes.labels.in_member(member)}: a "
                "weight must be finite and above 0. Leave out a class that has no samples."
            ),
        )
        weights[~classes.valid] = 1
        ties = np.where(couple_diagonal & (ties > 0), ties, 0)[:, None].repeat(
            p // ties.shape[1], 2
        )
        if link == Link.GROUP:
            classes.reject(
                np.isinf(ties).any((1, 2)).repeat(count),
                lambda _: ValueError(
                    "coupling is inf on the diagonal, but a precision's diagonal cannot be zero. "
                    "Make it finite there, or pass couple_diagonal=False."
                ),
            )
        if settings.penalize_diagonal:
            classes.diagonal += np.where(classes.valid[:, None], own / weights[:, None], 0)
        variance, weights = (
            classes.diagonal.reshape(-1, count, p).copy(),
            weights.reshape(-1, count),
        )
        lent = ties / weights[..., None]  # The most that one link can add to a class's variance.
        if link != Link.GROUP:
            lent = np.minimum(lent, variance.mean(1, keepdims=True))
        classes.diagonal = np.where((variance == 0) & (lent > 0), lent, variance).reshape(-1, p)
        classes.check_diagonal()

        self.valid = np.asarray(classes.valid.reshape(-1, count).all(1))
        self.labels, self.on_error = labels, settings.on_error
        self.is_checked = True
        self.pose(settings, len(self.valid), p, S.dtype)
        self.S, self.link, self.weights = S.unflatten(0, (-1, count)), link, weights
        self.penalty = classes.penalty.unflatten(0, (-1, count))[:, : inputs[1].shape[-3]]
        self.coupling = symmetric_part(coupling).unsqueeze(1)
        self.diagonal = cold = classes.diagonal.reshape(-1, count, p)
        self.diagonal_coupling = np.minimum(ties, FORCED_ZERO * cold.max(1, keepdims=True))
        self.variance = np.where(self.valid[:, None, None], variance, cold)

    @cached_property
    def cold_linear(self) -> np.ndarray:
        """Each of the ``(B, p)`` variables' Σw·tr(SΘ) and penalty, at the cold start."""
        tie = links.value(self.link, torch.from_numpy(1 / self.diagonal)).numpy()
        own = self.weights[..., None] * self.variance / self.diagonal
        return own.sum(1) + (self.diagonal_coupling * tie)[:, 0]


class FamilyBlocks(Blocks):
    """b blocks of K classes. All the classes of a variable are scaled by one power of two.

    That keeps the link's form, and entries that are equal here are equal in the user's units.
    """

    _MATRICES = "S", "penalty", "coupling", "weight", "level"
    problem: FamilyProblem

    def __init__(self, problem: FamilyProblem, layout: Layout) -> None:
        self.place_in(problem, layout)
        self.link, self.count = problem.link, problem.weights.shape[1]
        self.weights = problem.weights[layout.owner]
        real, cold = layout.real[:, None], self._cut(problem.diagonal)
        self.factor = real * np.exp2(-np.round(np.log2(cold).mean(1, keepdims=True) / 2))
        place = problem.S.device, problem.S.dtype
        self.weight = to_device(self.weights[..., None, None], *place)
        # (b, K, m): the reciprocal of the cold start's diagonal.
        self.level = to_device(np.where(real, cold * self.factor**2, 1), *place)
        alone = problem.cold_linear[layout.owner[:, None], layout.variables]
        self.cold_linear = np.where(layout.real, alone, self.weights.sum(1, keepdims=True)).sum(1)

    def _cut(self, vectors: np.ndarray) -> np.ndarray:
        return np.take_along_axis(vectors[self.layout.owner], self.layout.variables[:, None], 2)

    def _with_diagonal(self, matrices: Tensor, own: np.ndarray) -> Tensor:
        own = np.minimum(self._cut(own) * self.factor**2, FORCED_ZERO)
        diagonal(matrices).copy_(to_device(own, matrices.device, matrices.dtype))
        return matrices

    @cached_property
    def S(self) -> Tensor:
        S = symmetric_part(outer(self.scale) * self.layout.cut(self.problem.S))
        return self.layout.pad_(self._with_diagonal(S, self.problem.variance))

    @cached_property
    def penalty(self) -> Tensor:
        """``(b, K, m, m)``, or with one class for all. The diagonal's is in S."""
        return self.edge_penalty()

    @cached_property
    def coupling(self) -> Tensor:
        """``(b, 1, m, m)``"""
        coupling = self.scale_penalty(self.problem.coupling)
        return self._with_diagonal(coupling, self.problem.diagonal_coupling)

    def split(self, offset: Tensor, inverse: Tensor, root: Tensor) -> tuple[Tensor, ...]:
        """Take the proximal step of ``links.split``."""
        kernel = split_for(offset.device, self.count)
        return kernel(self.link, offset, inverse, root, self.penalty, self.coupling)

    def root(self, precision: Tensor) -> Tensor:
        """Return r, for which rᵢrⱼ = w / (ΘᵢᵢΘⱼⱼ) is near the diagonal of the Hessian."""
        return self.weight.squeeze(-1).sqrt() / diagonal(precision)

    def covariance(self, offset: Tensor) -> Tensor:
        """Return the dual point W′ = S + U / w."""
        return (offset / self.weight).add_(self.S)

    def offset(self, covariance: Tensor) -> Tensor:
        return (covariance - self.S).mul_(self.weight)

    def penalty_of(self, precision: Tensor) -> Tensor:
        """Return h(Θ), as ``(b, 1, m, m)`` terms."""
        lasso = (precision.abs() * self.penalty).sum(1, keepdim=True)
        return lasso + self.coupling * links.value(self.link, precision)

    def cold_start(self) -> Tensor:
        return self.level.reciprocal().diag_embed()

    def growth(self, precision: Tensor) -> Tensor:
        return (diagonal(precision) * self.level).amax(1)


def family_components(whole: FamilyBlocks) -> np.ndarray:
    """Label the variables of whole families by block.

    A pair may be left unlinked exactly if W = 0 is feasible there, which is if wS splits to θ = 0.
    """
    zeros = torch.zeros_like(whole.S)
    theta, _ = whole.split(whole.S * whole.weight, zeros, torch.ones_like(whole.level))
    return connected((theta != 0).any(1))
