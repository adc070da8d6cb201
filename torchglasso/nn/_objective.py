"""What a sparse mixture maximises. With cₖ = ΣΛ∘|Θₖ| + ridge · tr Θₖ, that is the mean of

    log Σₖ πₖ N(x | μₖ, Θₖ⁻¹) exp(−cₖ / 2)      under the rule "same",
    log Σₖ πₖ N(x | μₖ, Θₖ⁻¹) − Σₖ cₖ / 2K      under the rule "inverse_share".

The first charges a component for each sample that it takes, so its M-step is the graphical lasso
with Λ whatever its share. The second charges it once, so its M-step has Λ / (Kπₖ): a component that
shrinks then grows broad, and may lose the rest of its samples.

A coupling takes a further coupling · P(Θ₁, …, Θ_K) / 2K from either. The M-step is then a joint
model with the weights Kπₖ.

With ``scale``, ``shrinkage`` or ``pooling``, the M-step is a regularised estimate that maximises no
fixed penalised likelihood. The E-step is then the plain posterior, and progress is measured by the
plain likelihood.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.result import Result
from .._core.scaling import scaled
from .._core.settings import Options
from .._foundations.arrays import ArrayLike
from .._kernels.plain import links
from ..models._joint import LinkName, joint, read_link
from ._fused import Kernels
from ._moments import Moments
from ._precision import SparsePrecision
from ._regulariser import Regulariser

Rule: TypeAlias = Literal["same", "inverse_share"]
RULES: tuple[Rule, ...] = get_args(Rule)

# A component with less than this share of an even split counts as empty.
EMPTY = 1e-3


@dataclass
class Objective:
    layer: SparsePrecision
    ridge: float
    rule: Rule
    coupling: float
    link: LinkName
    pooling: float
    df: float | None

    @property
    def is_likelihood(self) -> bool:
        return not (self.layer.adjusts or self.pooling)

    @property
    def is_tied(self) -> bool:
        """Whether all the components share one precision."""
        if self.pooling != 1:
            return False
        settings = self.layer.base_alpha, self.layer.shrinkage
        return not any(isinstance(x, Tensor) and x.shape[:-2].numel() > 1 for x in settings)

    def solve(
        self, start: ArrayLike, S: Tensor, alpha: Tensor, shares: Tensor, **changes: Unpack[Options]
    ) -> Result:
        """Solve an M-step, whose α already has its ``strength``."""
        if not self.coupling:
            return self.layer.solve_from(start, S, alpha, **changes)
        options: Options = {"progress": False, "penalize_diagonal": True, **self.layer.options}
        options |= changes if start is None else {**changes, "init": start}
        weights = (len(shares) * shares).clamp_min(EMPTY)
        alpha = scaled(alpha.to(weights.device), weights.view(-1, 1, 1))
        return joint(
            S,
            alpha,
            self.coupling,
            link=self.link,
            class_weights=weights,
            solver=self.layer.solver,
            **options,
        )

    def tie(self, precisions: Tensor) -> float:
        """Return coupling · P."""
        if not self.coupling:
            return 0.0
        upper = links.value(read_link(self.link), precisions.triu(1)[None])
        return 2 * self.coupling * float(upper.sum())

    def strength(self, weights: Tensor) -> Tensor | None:
        """Return the M-step's ``(K, 1, 1)`` factors on the penalty, unless they are all 1."""
        if self.rule == "same" or self.pooling == 1:
            return None
        return (len(weights) * weights).clamp_min(EMPTY).reciprocal().view(-1, 1, 1)

    def problem(
        self, stats: Moments, n: Tensor | int | None, kernels: Kernels = None
    ) -> tuple[Tensor, Tensor]:
        """Return the M-step's S and α, for moments of n samples. A tied mixture has one S."""
        layer, S, strength = self.layer, stats.covariances, self.strength(stats.weights)
        regulariser = Regulariser(
            layer.scale, layer.shrinkage, layer.raises, self.ridge, self.pooling, n, kernels
        )
        if strength is not None:
            return regulariser.in_torch(S, stats.weights, layer.penalty(), strength)
        is_pooled = self.pooling == 1 and len(S) == 1
        return regulariser.problem(S, None if is_pooled else stats.weights, layer.penalty())

    def rates(self, like: Tensor) -> Tensor:
        """Return R, for which cₖ = ΣR∘|Θₖ|."""
        identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        rates = self.charges(self.layer.alpha, like) + self.ridge * identity
        return rates if self.is_likelihood else torch.zeros_like(rates)

    def charges(self, alpha: Tensor, like: Tensor) -> Tensor:
        """Return the Λ of the objective. An entry that is forced to zero costs nothing."""
        alpha = alpha.detach().to(like).nan_to_num(posinf=0)
        if self.layer.options.get("penalize_diagonal", True):
            return alpha
        return alpha * (1 - torch.eye(like.shape[-1], dtype=like.dtype, device=like.device))

    def charged(self, terms: Tensor, costs: Tensor) -> Tensor:
        """Return the ``(K, n)`` logs of the objective's terms, whose shares are the E-step."""
        return terms.sub(costs.unsqueeze(1) if self.rule == "same" else costs.mean(), alpha=0.5)


def costs_of(precisions: Tensor, rates: Tensor) -> Tensor:
    return (precisions.abs() * rates).sum((-2, -1))
