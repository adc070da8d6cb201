"""The problem of ``models.latent``: the precision is A − L, for a sparse A and a low-rank L.

With B for the diagonal matrix of rank penalties, the best L for a given A = RRᵀ is in closed form.
Let RᵀSR − RᵀBR have eigenvalues μ and eigenvectors Q. Over those with μ > 1,

    L = RQ(1 − 1/μ)QᵀRᵀ,        (A − L)⁻¹ = A⁻¹ + R⁻ᵀQ(μ − 1)QᵀR⁻¹,

and the objective is the graphical lasso's at A, plus Σ(log μ − μ + 1). The dual is the graphical
lasso's with one more constraint, U + B ⪰ 0, which adds ⟨L, U + B⟩ to the gap's slack.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, certify_terms
from ..._core.layout import Layout
from ..._core.problem import Problem, flat_batch
from ..._core.settings import Settings
from ..._core.state import State
from ..._core.warm_start import WarmStart
from ..._foundations.host import Batch, to_device, to_host
from ..._foundations.linalg import diagonal, eigh, eigvalsh, factorise, invert, symmetric_part
from ..._kernels.common import rules
from ..._kernels.plain.reference import linear_terms, outer, pin_and_clip_, total, wide_dtype
from ..._lasso.dual_point import best_offset, sure_logdet

_MAX_ITER = 1000
_ALIGNMENTS = 10


class LatentProblem(Problem):
    """A problem's answer is ``(2, p, p)``: A and L."""

    # (B, p). A penalty on A's diagonal is one on that of A − L, which is in S, and one on L's.
    rank_penalty: np.ndarray

    def __init__(self, S: Tensor, alpha: Tensor, rank_penalty: Tensor, settings: Settings) -> None:
        super().__init__(S, alpha, settings)
        self.max_iter = settings.budget(_MAX_ITER)
        S, labels = self.check().S, self.labels
        cost = flat_batch(rank_penalty, labels.batch_shape, 1, S.device, S.dtype)[:, 0]
        given, variance, largest = to_host(cost, diagonal(S), S.abs().amax((-2, -1)))
        self.reject(
            ~(given[:, 0] > 0),
            lambda k: ValueError(
                f"rank_penalty is {given[k, 0]:g}{labels.in_member(k)}: it must be above 0, or any "
                "precision is a diagonal less a low-rank matrix."
            ),
        )
        # Beyond the norm of S, every rank penalty gives L = 0.
        enough = 2 * S.shape[-1] * np.maximum(largest, self.diagonal.max(1))[:, None]
        self.rank_penalty = np.minimum(given, enough) + (self.diagonal - variance)

    def cold_start(self) -> Tensor:
        return _with_no_factor(super().cold_start())


class LatentBlocks(Blocks):
    """Whole problems: a hidden variable can join any two others."""

    def __init__(self, problem: LatentProblem, layout: Layout) -> None:
        super().__init__(problem, layout)
        scaled = problem.rank_penalty[layout.owner] * self.factor**2
        self.rank_penalty = to_device(scaled, problem.S.device, wide_dtype(problem.S))

    def certify(self, start: WarmStart) -> State:
        wide = widest(self)
        profile = Profile.of(wide, start.precision.to(wide.S.dtype))
        return certify_profile(self, wide, profile, None, self.tol).read(self)[0]

    def cut_start(self, start: WarmStart) -> WarmStart:
        """A is all that a start needs."""
        sparse = start.precision[:, 0] if start.precision.ndim == 4 else start.precision
        return super().cut_start(WarmStart(sparse))

    @cached_property
    def penalty(self) -> Tensor:
        return self.edge_penalty()

    def cold_start(self) -> Tensor:
        return _with_no_factor(super().cold_start())

    def growth(self, precision: Tensor) -> Tensor:
        return diagonal(precision[:, 0])

    def unscale_precision(self, precision: Tensor) -> Tensor:
        return outer(self.scale).unsqueeze(1) * precision


def _with_no_factor(sparse: Tensor) -> Tensor:
    return torch.stack([sparse, torch.zeros_like(sparse)], 1)


@dataclass
class Profile(Batch):
    """A, with the best L for it. All but the objective are garbage where that is inf."""

    sparse: Tensor
    factor: Tensor  # R
    values: Tensor  # μ, ascending, and raised to 1.
    vectors: Tensor
    objective: Tensor

    @classmethod
    def of(cls, blocks: LatentBlocks, sparse: Tensor) -> "Profile":
        factor, logdet = factorise(sparse)
        factor = factor.where(logdet.isfinite().view(-1, 1, 1), blocks.cold_start()[:, 0])
        target = blocks.S - blocks.rank_penalty.diag_embed()
        values, vectors = eigh(factor.mT @ target @ factor)
        values = values.clamp_min(1)
        gain = (values - 1 - values.log()).sum(-1)
        objective = linear_terms(sparse, blocks.S, blocks.penalty) - logdet - gain
        return cls(sparse, factor, values, vectors, objective.nan_to_num(torch.inf, torch.inf))

    def where(self, mask: Tensor, other: "Profile") -> "Profile":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Profile(*(x.where(mask.view(-1, *[1] * (x.ndim - 1)), y) for x, y in pairs))

    def leading(self) -> tuple[Tensor, Tensor]:
        """Return μ and Q, for the largest rank in the batch. This waits for the device."""
        first = int(to_host((self.values == 1).sum(-1))[0].min())
        return self.values[:, None, first:], self.vectors[..., first:]

    def covariances(self) -> tuple[Tensor, Tensor]:
        """Return A⁻¹ and (A − L)⁻¹."""
        values, vectors = self.leading()
        loadings = torch.linalg.solve_triangular(self.factor.mT, vectors, upper=True)
        inverse = invert(self.factor)
        return inverse, symmetric_part(loadings * (values - 1) @ loadings.mT).add_(inverse)


def certify_profile(
    blocks: LatentBlocks, wide: LatentBlocks, profile: Profile, offset: Tensor | None, tol: float
) -> Certificate:
    """Certify A and its L, as they are once rounded to the type of ``blocks``.

    The dual point's ``offset`` from S must be feasible. By default one is made from (A − L)⁻¹.
    """
    values, vectors = profile.leading()
    span = profile.factor @ vectors
    low_rank = symmetric_part(span * (1 - 1 / values) @ span.mT)
    if offset is None:
        wanted = profile.covariances()[1] - wide.S
        offset = _feasible_offset(wide, profile.sparse.sign(), span, values > 1, wanted)
    definite = factorise(wide.S + offset)[1].isfinite().view(-1, 1, 1)
    if not to_host(definite)[0].all():  # Far from the optimum, a cold start's still gives a bound.
        offset = offset.where(definite, within_rank_penalty(wide, best_offset(wide, None)[0]))
    pair = torch.stack([profile.sparse, low_rank], 1).to(blocks.S.dtype)
    precision, dual = pair[:, 0] - pair[:, 1], (wide.S + offset).to(pair.dtype)
    sparse, low_rank = pair.to(offset.dtype).unbind(1)
    cost = total(sparse.abs() * wide.penalty) + (diagonal(low_rank) * wide.rank_penalty).sum(-1)
    slack = (cost - total(offset * (sparse - low_rank))).abs() + rules.ROUNDING * blocks.eps * cost
    linear = total(wide.S * (sparse - low_rank)) + cost
    logdets = factorise(precision)[1], sure_logdet(dual, blocks.eps)
    certificate = certify_terms(precision, dual, linear, slack, tol, *logdets)
    certificate.precision = pair[:, 0]  # Its diagonal is what sets the rounding in A − L.
    certificate.kept = pair, dual
    return certificate


def _feasible_offset(
    blocks: LatentBlocks, sign: Tensor, span: Tensor, used: Tensor, offset: Tensor
) -> Tensor:
    """Return a U in the box, with U + B ⪰ 0, from one that has only the second property.

    An error of ε in U + B on L's span would cost ε in the gap, and one anywhere else only ε². So
    the entries off A's support are used to cancel it, before U is shrunk to be feasible.
    """
    pin_and_clip_(offset, sign, blocks.penalty)
    # The columns in use come last, and must span the first columns of the basis.
    basis = torch.linalg.qr(span.flip(-1)).Q * used.flip(-1)
    own = basis.mT * blocks.rank_penalty.unsqueeze(1) @ basis
    for _ in range(_ALIGNMENTS if span.shape[-1] else 0):
        error = basis @ (basis.mT @ offset @ basis + own) @ basis.mT
        pin_and_clip_(offset.sub_(error), sign, blocks.penalty)
    return within_rank_penalty(blocks, symmetric_part(offset))


def within_rank_penalty(blocks: LatentBlocks, offset: Tensor) -> Tensor:
    least = eigvalsh(offset * outer(blocks.rank_penalty.rsqrt()))[:, 0]
    return offset.div_(least.neg_().clamp_min_(1).view(-1, 1, 1))


def widest(blocks: LatentBlocks) -> LatentBlocks:
    """The eigenvalues near 1 decide the rank, and need more digits than float32 has."""
    return blocks if blocks.S.dtype == wide_dtype(blocks.S) else blocks.widened()
