"""Find a point of the dual, |U| ≤ Λ with S + U positive definite, near a given precision."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._foundations.host import Batch
from .._foundations.linalg import diagonal, factorise, invert_definite
from .._kernels import rules
from .._kernels.reference import clip_, pin_and_clip_
from .blocks import Blocks
from .certificate import Certificate, certify_pair


@dataclass
class Start(Batch):
    """A positive definite precision for each block, and perhaps an earlier dual point W′."""

    precision: Tensor
    dual: Tensor | None = None

    def widened(self) -> "Start":
        return Start(self.precision.double(), None if self.dual is None else self.dual.double())


def best_offset(blocks: Blocks, start: Start | None) -> tuple[Tensor, Tensor]:
    """Return the best of a few guesses at U, and logdet(S + U): −inf where all of them fail."""
    best, best_logdet = None, None
    for offset in _guesses(blocks, start):
        diagonal(offset).copy_(diagonal(blocks.penalty))
        logdet = sure_logdet(blocks.S + offset, blocks.eps)
        if best is None or best_logdet is None:
            best, best_logdet = offset, logdet
        else:
            better = (logdet > best_logdet).view(-1, 1, 1)
            best, best_logdet = (
                torch.where(better, offset, best, out=best),
                logdet.fmax(best_logdet),
            )
    assert best is not None
    assert best_logdet is not None
    return best, best_logdet


def sure_logdet(dual: Tensor, eps: float) -> Tensor:
    """Return logdet W′, or −inf where it may have passed the factorisation by luck of rounding."""
    factor, logdet = factorise(dual)
    least_pivot = diagonal(factor).amin(-1).square()
    return logdet.where(least_pivot > rules.SINGULAR * eps, -torch.inf)


def _guesses(blocks: Blocks, start: Start | None) -> Iterator[Tensor]:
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


@functools.singledispatch
def certify_start(blocks: Blocks, start: Start, tol: float) -> Certificate:
    """Certify a precision that comes without a solver's state. Each model registers its own way."""
    offset, logdet = best_offset(blocks, start)
    _, logdet_precision = factorise(start.precision)
    return certify_pair(blocks, start.precision, offset, tol, logdet_precision, logdet)
