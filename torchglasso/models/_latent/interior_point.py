"""A barrier method on the dual, for the small problems on which proximal gradient crawls.

Where the penalties are tiny beside some variances, A and L are both huge and nearly cancel, and the
objective is almost flat along that valley. Newton's method does not depend on such scales. For a
falling τ it minimises, over the off-diagonal entries of U,

    −logdet(S + U) − τ·logdet(U + B) − τ·Σᵢ<ⱼ log(Λᵢⱼ² − Uᵢⱼ²).

At the minimum, L = τ(U + B)⁻¹ and A = (S + U)⁻¹ + L. A step costs p⁶ / 24 operations.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._core.engine import Engine
from ..._core.in_blocks import certify_start
from ..._core.state import State
from ..._foundations import memory
from ..._foundations.host import to_host
from ..._foundations.linalg import diagonal, factorise, invert
from ..._foundations.progress import tick
from ..._lasso.dual_point import best_offset
from .problem import LatentBlocks, Profile, certify_profile, widest, within_rank_penalty

LARGEST = 100
_FALL = 8  # Of τ, each time that the minimum has been reached.
_CENTRED = 0.05  # The squared Newton decrement, over τ, at which it has.
_HALVINGS = 40


class InteriorPoint(Engine):
    name = "interior_point"
    title = "the barrier method"

    def declines(self, blocks: LatentBlocks) -> str | None:
        return None if memory.fits(12 * blocks.size**4, blocks.S.device) else "memory is short"

    def run(self, blocks: LatentBlocks, state: State) -> Iterator[State]:
        certify_start(blocks, state)
        for index in np.flatnonzero(state.is_open)[:, None]:
            one = blocks.take(np.arange(len(blocks)) == index)
            path = _Path(widest(one))
            while state.is_open[index] and state.n_iter[index] < blocks.max_iter and path.step():
                state.n_iter[index] += 1
                is_near = path.is_centred and path.gap < 100 * blocks.tol * blocks.size
                for sparse in path.candidates() if is_near else ():
                    if state.is_open[index]:
                        own = Profile.of(path.blocks, sparse), path.offset, blocks.tol
                        found, _ = certify_profile(one, path.blocks, *own).read(one)
                        state.record(blocks, index, found)
                tick(f"gap ≈ {path.gap / blocks.size:.1e}")
                if blocks.is_watched:
                    yield state
        yield state


class _Path:
    """One problem's dual point, which follows the minima as τ falls."""

    def __init__(self, blocks: LatentBlocks) -> None:
        self.blocks, self.tau, self.is_centred = blocks, 1.0, False
        self.i, self.j = (blocks.penalty[0] > 0).triu(1).nonzero(as_tuple=True)
        self.radius = blocks.penalty[0, self.i, self.j]
        self.offset = within_rank_penalty(blocks, best_offset(blocks, None)[0]) / 2
        self.u = self.offset[0, self.i, self.j]

    @property
    def gap(self) -> float:
        return self.tau * (2 * len(self.u) + self.blocks.size)

    def step(self) -> bool:
        """Take a damped Newton step. Say whether that was possible."""
        self.tau /= _FALL if self.is_centred else 1
        factors, value = self._evaluate(self.u)
        if not (np.isfinite(value) and len(self.u)):
            return False
        inverses, (i, j), u = invert(factors), (self.i, self.j), self.u
        above, below = 1 / (self.radius - u), 1 / (self.radius + u)
        gradient = self.tau * (above - below) - 2 * (inverses[0] + self.tau * inverses[1])[i, j]
        hessian = (self.tau * (above.square() + below.square())).diag_embed()
        for K, weight in zip(inverses, (2, 2 * self.tau), strict=True):
            hessian.addcmul_(K[i][:, i], K[j][:, j], value=weight)
            hessian.addcmul_(K[i][:, j], K[j][:, i], value=weight)
        scale = diagonal(hessian).rsqrt()
        diagonal(hessian.mul_(scale).mul_(scale[:, None])).add_(1e-14)
        root, _ = factorise(hessian)
        move = -scale * torch.cholesky_solve((scale * gradient)[:, None], root)[:, 0]
        decrement = -float(to_host(gradient @ move)[0])

        self.is_centred = decrement < _CENTRED * self.tau
        for length in 0.5 ** np.arange(_HALVINGS if decrement > 0 else 0):
            _, found = self._evaluate(u + length * move)
            # A short enough step is sure to gain, though rounding may hide that.
            is_sure = length**2 * decrement < self.tau / 4 and np.isfinite(found)
            if is_sure or found <= value - length * decrement / 10:
                self.u = u + length * move
                self.offset = self._matrix(self.u)
                return True
        return False

    def candidates(self) -> Iterator[Tensor]:
        """Yield A, with zeros where U is further from its bound than A is from zero.

        That is measured first in units of the penalty. Under a penalty that is negligible it would
        zero real edges, so it is measured next in those of S.
        """
        precision, pull = invert(self._evaluate(self.u)[0])
        sparse, penalty = (precision + self.tau * pull)[None], self.blocks.penalty
        for unit in (penalty.clamp_max(1), 1):
            yield sparse.masked_fill(sparse.abs() * unit**2 < penalty - self.offset.abs(), 0)

    def _matrix(self, u: Tensor) -> Tensor:
        offset = torch.zeros_like(self.offset)
        offset[0, self.i, self.j] = offset[0, self.j, self.i] = u
        return offset

    def _evaluate(self, u: Tensor) -> tuple[Tensor, float]:
        """Return the factors of S + U and U + B, and the barrier: inf outside its domain."""
        centres = torch.cat([self.blocks.S, self.blocks.rank_penalty.diag_embed()])
        factors, logdets = factorise(centres + self._matrix(u))
        box = ((1 - u / self.radius).log() + (1 + u / self.radius).log()).sum()
        value = -logdets[0] - self.tau * (logdets[1] + box)
        return factors, float(to_host(value.nan_to_num(torch.inf, torch.inf))[0])
