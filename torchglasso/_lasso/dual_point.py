"""Find a point of the dual, |U| ≤ Λ with S + U positive definite, near a given precision."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core.blocks import Blocks
from .._core.certificate import certify_pair
from .._core.state import State
from .._core.warm_start import WarmStart
from .._foundations.linalg import diagonal, factorise, invert_definite
from .._kernels.common import rules
from .._kernels.plain.reference import clip_, pin_and_clip_


class LassoBlocks(Blocks):
    def certify(self, start: WarmStart) -> State:
        offset, logdet = best_offset(self, start)
        _, logdet_precision = factorise(start.precision)
        logdets = logdet_precision, logdet
        return certify_pair(self, start.precision, offset, self.tol, *logdets).read(self)[0]


def best_offset(blocks: Blocks, start: WarmStart | None) -> tuple[Tensor, Tensor]:
    """Return the best of a few guesses at U, and logdet(S + U): −inf where all of them fail."""
    best: Any = None
    for offset in _guesses(blocks, start):
        diagonal(offset).copy_(diagonal(blocks.penalty))
        logdet = sure_logdet(blocks.S + offset, blocks.eps)
        if best is not None:
            better = (logdet > best[1]).view(-1, 1, 1)
            offset, logdet = torch.where(better, offset, best[0], out=best[0]), logdet.fmax(best[1])
        best = offset, logdet
    return best


def sure_logdet(dual: Tensor, eps: float) -> Tensor:
    """Return logdet W′, or −inf where it may have passed the factorisation by luck of rounding."""
    factor, logdet = factorise(dual)
    least_pivot = diagonal(factor).amin(-1).square()
    return logdet.where(least_pivot > rules.SINGULAR * eps, -torch.inf)


def _guesses(blocks: Blocks, start: WarmStart | None) -> Iterator[Tensor]:
    """Yield offsets that take S towards a target: the start's covariances, then the identity.

    Clipping gets closer to the target. Shrinking stays positive definite, if S is semidefinite and
    Λ has no zeros.
    """
    if start is not None:
        wanted = invert_definite(start.precision)[0].sub_(blocks.S)
        yield pin_and_clip_(wanted.clone(), start.precision.sign(), blocks.penalty)
        if start.dual is not None:
            wanted = torch.sub(start.dual, blocks.S, out=wanted)
            yield pin_and_clip_(wanted.clone(), start.precision.sign(), blocks.penalty)
        yield shrink_(wanted, blocks.penalty)
    yield shrink_(-blocks.S, blocks.penalty)
    yield clip_(-blocks.S, blocks.penalty)


def shrink_(offset: Tensor, penalty: Tensor) -> Tensor:
    """Scale the off-diagonal by the largest t ≤ 1 that fits it in the box."""
    diagonal(offset).zero_()
    excess = offset.abs().div_(penalty).nan_to_num_(0).amax((-2, -1), keepdim=True)
    return clip_(offset.div_(excess.clamp_min(1)), penalty)
