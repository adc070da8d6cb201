"""Newton's method on the dual, for the small problems that are too ill-conditioned for the others.

Variables that nearly copy each other make a narrow valley, along which any first-order method
crawls. Newton's method does not feel that, but steps that stop at the box's faces would, so this is
a primal–dual interior-point method. Each pair has the slacks s± = Λ ∓ U and the multipliers z±, and
the conditions of optimality, Θ = z₊ − z₋ and z±·s± = μ, are followed as μ falls to zero.

The Hessian is formed and factorised, so a step costs p⁶ / 24 operations.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, certify_pair, repaired_logdet, rounding
from ..._core.solver import Solver
from ..._core.state import State
from ..._core.stepped import Stepped
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.host import some, to_host
from ..._foundations.linalg import diagonal, invert_definite
from ..._kernels.plain.reference import outer, pin_and_clip_, total
from ..dual_point import best_offset

_HESSIAN_ENTRIES = 2**22  # Those of as many blocks are formed at once, or else of one.
_TO_BOUNDARY = 0.99  # The share of the way that a slack or a multiplier may go towards zero.
_LEAST_MU = 1e-20


class InteriorPoint(Solver):
    name = "newton"
    copies = 16

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        offset, logdet = best_offset(blocks, start)
        self.stuck = logdet.isinf()
        # |Wᵢⱼ| < 1 bounds U, even where the penalty is infinite.
        radius = blocks.penalty.minimum(blocks.S.abs() + 2)
        diagonal(radius).zero_()
        self.is_free = radius > 0
        # Leave the faces of the box, by so little that S + U stays positive definite.
        retreat = offset * self.is_free
        reach = torch.linalg.matrix_norm(invert_definite(blocks.S + offset)[0] @ retreat)
        self.offset = offset - retreat * (0.5 / reach).clamp_max(0.1).view(-1, 1, 1)
        self.slacks = torch.stack([radius - self.offset, radius + self.offset], 1)
        self.slacks.masked_fill_(~self.is_free.unsqueeze(1), 1)
        self.inverse = invert_definite(blocks.S + self.offset)[0]
        self.mu = self._mean(self.inverse.abs() * radius.clamp_max(1)) / 10
        self.multipliers = self._target() / self.slacks
        self._assess()

    def step(self) -> None:
        slacks, multipliers, pull = self.slacks, self.multipliers, self._target() / self.slacks
        gradient = (self.inverse - pull[:, 0] + pull[:, 1]) * self.is_free
        move = _newton_step(self.inverse, (multipliers / slacks).sum(1), self.is_free, gradient)
        to_slacks = torch.stack([-move, move], 1)
        to_multipliers = pull - multipliers - multipliers * to_slacks / slacks

        # A step shorter than 1 in the Hessian's norm keeps S + U positive definite.
        turn = self.inverse @ move
        size = total(turn * turn.mT).abs().sqrt()
        self.stuck |= ~size.isfinite() | ~(self.mu > _LEAST_MU)
        length = _longest_step(slacks, to_slacks).minimum(0.7 / size)
        moving = ~self.stuck.view(-1, 1, 1, 1)
        to_slacks = (to_slacks * length.view(-1, 1, 1, 1)).where(moving, 0)
        self.offset = self.offset + to_slacks[:, 1]
        self.slacks = slacks + to_slacks
        own_length = _longest_step(multipliers, to_multipliers).view(-1, 1, 1, 1)
        self.multipliers = multipliers + (own_length * to_multipliers).where(moving, 0)
        self.inverse, logdet = invert_definite(self.blocks.S + self.offset)
        self.stuck |= logdet.isinf()

        # The fuller the step was, the nearer the path is, and the further μ may fall.
        reached = self._mean((self.multipliers * self.slacks).mean(1))
        self.mu = reached * (1 - length).square().clamp_min(0.1)
        self._assess()

    def certify(self, careful: bool) -> Certificate:
        unwanted = self._unwanted()
        precision = self.inverse - unwanted
        offset = pin_and_clip_(self.offset.clone(), precision.sign(), self.blocks.penalty)
        logdet = repaired_logdet(precision, unwanted if careful else None)
        return certify_pair(self.blocks, precision, offset, self.tol, logdet)

    def _assess(self) -> None:
        self.estimate = self.mu * self.blocks.size
        self.improved = self.estimate > rounding(self.inverse)

    def _unwanted(self) -> Tensor:
        """Return the entries of Θ that would vanish before U reached the face on their side."""
        slack = self.slacks[:, 0].where(self.inverse > 0, self.slacks[:, 1])
        is_zero = self.inverse.abs() < slack * outer(diagonal(self.inverse))
        return self.inverse * (is_zero & self.is_free)

    def _target(self) -> Tensor:
        return (self.mu.view(-1, 1, 1) * self.is_free).unsqueeze(1)

    def _mean(self, values: Tensor) -> Tensor:
        return total(values * self.is_free) / self.is_free.sum((-2, -1)).clamp_min(1)


def _longest_step(values: Tensor, change: Tensor) -> Tensor:
    """Return the lengths, up to 1, that keep each block's values positive."""
    fall = (-change / values).where(change < 0, 0).flatten(1).amax(1)
    return (_TO_BOUNDARY / fall).clamp_max(1)


def _newton_step(precision: Tensor, barrier: Tensor, is_free: Tensor, gradient: Tensor) -> Tensor:
    """Solve ΘDΘ + barrier∘D = gradient on the free pairs, for a symmetric D that is zero elsewhere.

    It is NaN for a block whose Hessian cannot be factorised.
    """
    p = precision.shape[-1]
    i, j = torch.triu_indices(p, p, 1, device=precision.device)
    move = torch.zeros_like(precision)
    count = max(1, _HESSIAN_ENTRIES // len(i) ** 2)
    for first in range(0, len(precision), count):
        part = slice(first, first + count)
        rows, columns = precision[part, i], precision[part, j]
        hessian = rows[..., i].mul_(columns[..., j]).addcmul_(rows[..., j], columns[..., i])
        diagonal(hessian).add_(barrier[part, i, j])
        scale = diagonal(hessian).rsqrt() * is_free[part, i, j]
        diagonal(hessian.mul_(scale.unsqueeze(-1)).mul_(scale.unsqueeze(-2))).fill_(1 + 1e-14)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        found = torch.cholesky_solve((scale * gradient[part, i, j]).unsqueeze(-1), factor)
        move[part, i, j] = (scale * found.squeeze(-1)).where(failed.unsqueeze(-1) == 0, torch.nan)
    return move + move.mT


class LastResort(Stepped):
    """Runs the method on the blocks that are small enough, and that rounding has not stopped."""

    def __init__(self, largest: int) -> None:
        super().__init__(InteriorPoint)
        self.largest = largest
        self.title = f"Newton's method on up to {largest} variables"

    def wants(self, blocks: Any, state: State) -> np.ndarray:
        mask = super().wants(blocks, state)
        if not some(mask):
            return mask
        (allowance,) = to_host(rounding(state.point.precision))
        return mask & (state.gap * blocks.size > (100 * allowance) ** 2)

    def declines(self, blocks: Blocks) -> str | None:
        if blocks.size > self.largest:
            return f"a block has {blocks.size:,} variables"
        hessians = 3 * 8 * max(_HESSIAN_ENTRIES, blocks.size**4 // 4)
        return None if memory.fits(hessians, blocks.S.device) else "memory is short"
