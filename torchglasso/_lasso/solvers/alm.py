"""Alternating linearisation: Scheinberg, Ma and Goldfarb (2010), without the skipping step.

Split Θ into X, for the log-determinant, and Y, for the penalty. Minimise over each in turn, with
the other's term linearised and ‖X − Y‖² / 2μ added. U is the penalty's subgradient at Y.
"""

import torch
from torch import Tensor

from ..._core.blocks import Blocks
from ..._core.certificate import Certificate, certify_pair, repaired_logdet
from ..._core.solver import Solver
from ..._core.warm_start import WarmStart
from ..._foundations.linalg import eigh, invert_definite, symmetric_part
from ..._kernels.common import rules
from ..._kernels.common.rules import FORCED_ZERO
from ..._kernels.plain.reference import clip_, pin_and_clip_, total

# μ is divided by 3 every 20 iterations.
_PERIOD = 20
_CUT = 3


class Alm(Solver):
    name = "alm"
    leaves_together = True
    patience = rules.PATIENCE[name]

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        self.sparse = self.dense = blocks.cold_start() if start is None else start.precision
        covariance, _ = invert_definite(self.sparse)
        self.offset = pin_and_clip_(covariance - blocks.S, self.sparse.sign(), blocks.penalty)
        self.estimate = total((covariance - blocks.S - self.offset).square_()) / 2
        self.mu = _first_mu(blocks)
        self.iteration = 0

    def step(self) -> None:
        mu, blocks = self.mu, self.blocks
        # X − μX⁻¹ = Y − μ(S + U), which is a quadratic in each eigenvalue.
        values, vectors = eigh(self.sparse - mu * (blocks.S + self.offset))
        root = (values.square() + 4 * mu[:, 0]).sqrt()
        values = ((root + values) / 2).where(values > 0, 2 * mu[:, 0] / (root - values))
        self.dense = symmetric_part(vectors * values.unsqueeze(-2) @ vectors.mT)

        # Y⁺ = soft(X − μ(S − X⁻¹), μΛ), with X⁻¹ from the equation above.
        move = self.dense - self.sparse
        target = (self.dense + move).div_(mu).add_(self.offset)
        self.offset = clip_(target.clone(), blocks.penalty)
        self.sparse = target.sub_(self.offset).mul_(mu)
        self.estimate = total(move.square_()) / 2
        self.improved = torch.zeros_like(self.improved)  # The objective need not fall.

        self.iteration += 1
        if self.iteration % _PERIOD == 0:
            # The splitting contracts fastest near μ = λmin·λmax, so μ stops a little below that.
            floor = values[:, :1] * values[:, -1:] / _CUT
            self.mu = (mu / _CUT).maximum(floor.unsqueeze(-1))

    def certify(self, careful: bool) -> Certificate:
        precision = self.sparse.clone()
        logdet = repaired_logdet(precision, precision - self.dense if careful else None)
        return certify_pair(self.blocks, precision, self.offset, self.tol, logdet)


def _first_mu(blocks: Blocks) -> Tensor:
    """Return the pISTA paper's μ₀, 1 / α below α = 0.5 and else α, in the blocks' units.

    A correlation matrix's α becomes α / (1 + α) here, and μ scales as Θ² does.
    """
    finite = blocks.penalty < FORCED_ZERO
    scaled = total(blocks.penalty * finite) / total(finite.to(blocks.S.dtype))
    alpha = (1 / (1 - scaled.clamp(0.01, 0.9)) - 1).to(blocks.S.dtype).view(-1, 1, 1)
    return alpha.reciprocal().where(alpha < 0.5, alpha) * (1 + alpha).square()
