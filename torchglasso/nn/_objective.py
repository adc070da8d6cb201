"""What a sparse mixture maximises. With cₖ = ΣΛ∘|Θₖ| + ridge · tr Θₖ, that is the mean of

    log Σₖ πₖ N(x | μₖ, Θₖ⁻¹) exp(−cₖ / 2)      under the rule "same",
    log Σₖ πₖ N(x | μₖ, Θₖ⁻¹) − Σₖ cₖ / 2K      under the rule "inverse_share".

The first charges a component for each sample that it takes, so its M-step is the graphical lasso
with Λ whatever its share. The second charges it once, so its M-step has Λ / (Kπₖ): a component that
shrinks then grows broad, and may lose the rest of its samples.
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

import torch
from torch import Tensor

from ._precision import SparsePrecision
from ._statistics import Moments, with_ridge

Rule: TypeAlias = Literal["same", "inverse_share"]
RULES: tuple[Rule, ...] = get_args(Rule)

# A component with less than this share of an even split counts as empty.
EMPTY = 1e-3


class Objective(NamedTuple):
    layer: SparsePrecision
    ridge: float
    rule: Rule

    def strength(self, weights: Tensor) -> Tensor | None:
        """Return the M-step's ``(K, 1, 1)`` factors on the penalty, unless they are all 1."""
        if self.rule == "same":
            return None
        return (len(weights) * weights).clamp_min(EMPTY).reciprocal().view(-1, 1, 1)

    def problem(self, stats: Moments) -> tuple[Tensor, Tensor | None]:
        """Return the M-step's S, and its ``strength``."""
        strength = self.strength(stats.weights)
        ridge = self.ridge if strength is None else self.ridge * strength
        return with_ridge(stats.covariances, ridge), strength

    def rates(self, like: Tensor) -> Tensor:
        """Return R, for which cₖ = ΣR∘|Θₖ|. An entry that is forced to zero costs nothing."""
        alpha = self.layer.alpha.detach().to(like).nan_to_num(posinf=0)
        identity = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
        if not self.layer.options.get("penalize_diagonal", True):
            alpha = alpha * (1 - identity)
        return alpha + self.ridge * identity

    def charged(self, joint: Tensor, costs: Tensor) -> Tensor:
        """Return the ``(K, n)`` logs of the objective's terms, whose shares are the E-step."""
        return joint.sub(costs.unsqueeze(1) if self.rule == "same" else costs.mean(), alpha=0.5)


def costs_of(precisions: Tensor, rates: Tensor) -> Tensor:
    return (precisions.abs() * rates).sum((-2, -1))
