"""What the solvers that iterate on Θ share."""

from typing import NamedTuple

import triton
import triton.language as tl

from ..fused.formulas import INF, constant, pin_and_clip
from .block import PENALTY, PRECISION, Block, S, fetch, invert
from .certificate import Answer, Goal, is_unbounded, linear_terms, submit


class Iterate(NamedTuple):
    precision: tl.tensor
    covariance: tl.tensor  # Garbage, unless the objective is finite.
    logdet: tl.tensor
    objective: tl.tensor


@triton.jit
def evaluate(block: Block, precision: tl.tensor) -> Iterate:
    """Return F(Θ), inf if Θ is not positive definite, with the inverse that comes with it."""
    covariance, logdet, _ = invert(block, precision)
    return Iterate(precision, covariance, logdet, linear_terms(block, precision) - logdet)


@triton.jit
def first_iterate(block: Block) -> Iterate:
    """Start from the best answer so far: when cold, diag(S + Λ)⁻¹, the pISTA paper's (6.1)."""
    return evaluate(block, fetch(block, PRECISION))


@triton.jit
def runs_away(block: Block, now: Iterate) -> tl.tensor:
    return is_unbounded(block, now.precision, now.objective + now.logdet)


@triton.jit
def certify(block: Block, goal: Goal, answer: Answer, now: Iterate) -> tuple[Answer, tl.tensor]:
    """Submit Θ with the dual point W + R, for the subgradient R of minimum norm."""
    offset = pin_and_clip(now.covariance - fetch(block, S), now.precision, fetch(block, PENALTY))
    unknown = constant(-INF, now.logdet)
    return submit(block, goal, answer, now.precision, now.logdet, offset, unknown)
