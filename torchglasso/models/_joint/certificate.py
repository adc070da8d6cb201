"""Dual points of a joint model, and the bounds that they give.

The dual is to maximise Σwₖ logdet(Sₖ + Uₖ / wₖ), with each entry's K offsets in the set of the
penalty's subgradients. The proximal step makes a Θ and a U with h(Θ) = ⟨U, Θ⟩. The gap is then the
weighted sum of what ``certificate`` bounds for each class, with no slack.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.certificate import Certificate, certify_terms, least_linear
from ..._core.state import State
from ..._core.warm_start import WarmStart
from ..._foundations.host import to_host
from ..._foundations.linalg import diagonal, factorise, invert_definite
from ..._kernels.common import rules
from ..._kernels.common.exchange import Report, Status
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import outer, total
from ..._lasso.dual_point import shrink_
from .problem import FamilyBlocks


class CertifiedFamilies(FamilyBlocks):
    def certify(self, start: WarmStart) -> State:
        offset = self.offset(covariance_of(self, start))
        return certify_family(self, start.precision, offset, self.tol, careful=True).read(self)[0]


@dataclass(kw_only=True)
class FamilyCertificate(Certificate):
    """The certificates of b·K classes, each scaled to a unit diagonal.

    It reads as b blocks whose numbers are per class, and are m at the cold start, as a lone
    class's are.
    """

    mismatch: Tensor  # (b,): h(Θ) − ⟨U, Θ⟩

    def measure(self, blocks: Any, *others: Tensor) -> tuple[State, list[np.ndarray]]:
        own = self.mismatch, diagonal(self.precision)
        each, (mismatch, growth, *seen) = super().measure(blocks, *own, *others)

        def weighted(values: Any, weights: np.ndarray = blocks.weights) -> np.ndarray:
            return (values.reshape(weights.shape) * weights).sum(1)

        # A light class counts in full, or the tolerance would let it be far from its optimum.
        gap = weighted(each.gap, np.maximum(blocks.weights, 1)) + mismatch / blocks.size
        linear, objective = weighted(each.linear) + mismatch, weighted(each.objective) + mismatch
        valid = np.isfinite(objective)
        unbounded = valid & (linear <= least_linear(self.precision) * weighted(growth.max(1)))
        report = Report(
            np.where(unbounded, Status.UNBOUNDED, Status.RUNNING),
            np.where(valid, gap / blocks.count, np.inf),
            blocks.size + (linear - blocks.cold_linear) / blocks.count,
            blocks.size + (objective - blocks.cold_linear) / blocks.count,
            n_iter=np.zeros(len(blocks)),
            culprit=growth.reshape(len(blocks), -1, blocks.size).max(1).argmax(1),
            rounding=weighted(each.rounding) / blocks.count,
        )
        return State(each.point, np.array(report)), seen


def certify_family(
    blocks: FamilyBlocks, estimate: Tensor, offset: Tensor, tol: float, careful: bool
) -> Certificate:
    """Certify the proximal point of an estimate of Θ and of U. Neither needs to be feasible."""
    precision, offset = blocks.split(offset, estimate, blocks.root(estimate))
    return certify_split(blocks, precision, offset, estimate if careful else None, tol)


def certify_split(
    blocks: FamilyBlocks, precision: Tensor, offset: Tensor, definite: Tensor | None, tol: float
) -> Certificate:
    """Certify what the proximal step made. Given the estimate that it came from, repair Θ."""
    units = outer(blocks.level.sqrt())
    scaled = (precision * units).flatten(0, 1)
    _, logdet = factorise(scaled)
    mismatch = logdet.new_zeros(len(blocks))
    if definite is not None and np.isinf(to_host(logdet)[0]).any():
        # Adding what each row lost to its diagonal changes the estimate by a semidefinite matrix.
        broken = logdet.isinf().view(len(blocks), -1, 1)
        lost = ((precision - definite) * units).abs_().sum(-1).div_(blocks.level)
        precision = precision + lost.where(broken, 0).diag_embed()
        scaled = (precision * units).flatten(0, 1)
        _, logdet = factorise(scaled)
        terms = blocks.penalty_of(precision), (offset * precision).sum(1, keepdim=True)
        excess = total(terms[0] - terms[1]).abs() + rules.ROUNDING * blocks.eps * total(terms[0])
        mismatch = excess[:, 0].where(broken.any(1)[:, 0], 0)
    dual = blocks.covariance(offset)
    own = (dual / units).flatten(0, 1)
    finest = tol / max(1, blocks.weights.max())
    classes = certify_terms(scaled, own, total(scaled * own), None, finest, logdet)
    classes.kept = precision, dual
    return FamilyCertificate(**vars(classes), mismatch=mismatch)


def covariance_of(blocks: FamilyBlocks, start: WarmStart) -> Tensor:
    """Return a start's dual point. Where that was in no block, its diagonal is S's."""
    if start.dual is None:
        return invert_definite(start.precision)[0]
    dual = start.dual.nan_to_num(0)
    diagonal(dual).copy_(diagonal(dual).where(diagonal(dual) > 0, blocks.level))
    return dual


def feasible_offset(blocks: FamilyBlocks, start: WarmStart | None) -> tuple[Tensor, Tensor]:
    """Return a feasible U near the start's, and for which blocks every S + U / w is definite.

    With no start, or a bad one, each class goes as far towards its diagonal as it can on its own.
    That is definite if S is semidefinite, and no entry is left unpenalised.
    """
    room = blocks.penalty
    if blocks.link == Link.GROUP:
        room = room + blocks.coupling / math.sqrt(blocks.count)
    best = shrink_(blocks.S * -blocks.weight, room)
    value = _value(blocks, best)
    if start is not None:
        wanted, root = blocks.offset(covariance_of(blocks, start)), blocks.root(start.precision)
    elif np.isinf(to_host(value)[0]).any():
        wanted = blocks.offset(blocks.level.diag_embed())
        root = blocks.weight.squeeze(-1).sqrt() * blocks.level
    else:
        return best, value.isfinite()
    _, guess = blocks.split(wanted, torch.zeros_like(wanted), root)
    del wanted
    for _ in range(2):  # The nearest feasible point, and then half of the way to it.
        found = _value(blocks, guess)
        better = found > value
        guess, best = (guess + best).mul_(0.5), guess.where(better.view(-1, 1, 1, 1), best)
        value = found.fmax(value)
        if to_host(better)[0].all():
            break
    return best, value.isfinite()


def _value(blocks: FamilyBlocks, offset: Tensor) -> Tensor:
    """Return the dual's objective. A singular matrix can pass a factorisation by luck."""
    factor, logdet = factorise(blocks.covariance(offset))
    least_pivot = (diagonal(factor).square() / blocks.level).amin(-1)
    logdet = logdet.where(least_pivot > rules.SINGULAR * blocks.eps, -torch.inf)
    return (logdet * blocks.weight[..., 0, 0]).sum(1)
