"""Check a problem and its start, and rescale them to a unit diagonal.

With D = diag(S + Λ)^(−1/2), the solution for (DSD, DΛD) is D⁻¹ΘD⁻¹, and its gap is that of Θ. The
checks only say whether a problem is valid: the package's own then find the words.
"""

import triton
import triton.language as tl

from ..common import rules
from ..fused.formulas import INF, constant, not_a_number, usable_variance
from .block import (
    OFFSET,
    PENALTY,
    PRECISION,
    UNITS,
    Block,
    S,
    diagonal,
    fetch,
    invert,
    keep,
    largest,
    outer,
    somewhere,
    symmetric_part,
)
from .certificate import Answer
from .primal import evaluate

_FORCED_ZERO = tl.constexpr(rules.FORCED_ZERO)


@triton.jit
def penalty_from(block: Block, alpha: tl.tensor, penalize_diagonal: tl.tensor) -> tl.tensor:
    """Return Λ. ΣΛ∘|Θ| sees only the symmetric part."""
    own = tl.where(penalize_diagonal != 0, alpha, 0.0)
    return tl.where(block.on_diagonal, own, symmetric_part(alpha))


@triton.jit
def finite_penalty(penalty: tl.tensor) -> tl.tensor:
    return tl.minimum(penalty, constant(_FORCED_ZERO, penalty))


@triton.jit
def enter_problem(
    block: Block,
    given: tl.tensor,
    alpha: tl.tensor,
    penalize_diagonal: tl.tensor,
    asymmetry: tl.tensor,
) -> tl.tensor:
    """Fill the slots S, PENALTY and UNITS, which is ddᵀ. Say whether the problem is valid."""
    penalty = penalty_from(block, alpha, penalize_diagonal)
    keep(block, S, given)
    keep(block, PENALTY, penalty)
    variance = diagonal(block, S)
    # Θᵢᵢ is positive, so the diagonal's penalty is linear and merely adds to S.
    own = variance.to(tl.float64) + diagonal(block, PENALTY).to(tl.float64)
    unusable = ~usable_variance(own, given.dtype)

    # A constant variable has no scale of its own, so its asymmetry is measured on the largest.
    spread = tl.sqrt(tl.where(variance != 0, tl.abs(variance), largest(tl.abs(variance))))
    symmetric = tl.abs(given - tl.trans(given)) <= outer(block, spread) * asymmetry.to(given.dtype)
    faulty = unusable[:, None] | ~(symmetric & (tl.abs(given) < INF) & (alpha >= 0))

    units = outer(block, (1 / tl.sqrt(own)).to(given.dtype))
    keep(block, UNITS, units)
    keep(block, S, tl.where(block.on_diagonal, 1.0, symmetric_part(given * units)))
    keep(block, PENALTY, tl.where(block.on_diagonal, 0.0, finite_penalty(penalty * units)))
    return ~somewhere(faulty & block.inside)


@triton.jit
def start_cold(block: Block) -> Answer:
    """Enter the identity as the first answer, with no dual point."""
    identity = block.on_diagonal.to(block.workspace.dtype.element_ty)
    keep(block, PRECISION, identity)
    keep(block, OFFSET, identity * not_a_number(identity))
    size = block.p.to(tl.float64)
    return Answer(size, size, constant(INF, size), size < 0)


@triton.jit
def start_warm(
    block: Block, answer: Answer, precision: tl.tensor, trusted: tl.tensor
) -> tuple[Answer, tl.tensor]:
    """Enter a rescaled precision if it beats the cold start. Say too whether it is valid."""
    precision = symmetric_part(precision)
    valid = trusted != 0
    if ~valid:
        valid = invert(block, precision)[1] > -INF
    forced = fetch(block, PENALTY) >= constant(_FORCED_ZERO, precision)
    start = evaluate(block, tl.where(forced, 0.0, precision))
    if start.objective < answer.objective:
        keep(block, PRECISION, start.precision)
        linear = start.objective + start.logdet
        answer = Answer(linear, start.objective, answer.gap, answer.unbounded)
    return answer, valid
