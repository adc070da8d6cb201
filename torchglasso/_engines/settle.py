"""Settle the weakest edges of a nearly optimal precision, for the backward pass.

A gap of ε leaves it open whether an entry near √ε is an edge. That hardly moves Θ, but each wrong
edge puts a whole entry of the gradient wrong. Near the optimum, the primal–dual active set method
decides them in two or three steps: take a Newton step with the signs held, then drop the entries
that crossed zero and admit those whose dual left the box. Dropped entries are taken to zero by the
next step, so that the others make up for them. Clipping them diverges on correlated data.
"""

import torch
from torch import Tensor

from .._foundations.host import some, to_host
from .._foundations.linalg import invert_definite, symmetric_part
from .._kernels import rules
from .._kernels.reference import total
from .._solvers.hessian import solve_on_support


def settle(precision: Tensor, S: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Return the optimum and its signs, for a ``(b, p, p)`` batch with finite penalties.

    A member that is too far from its optimum for Newton's method keeps its own.
    """
    point, sign = precision, precision.sign()
    penalised = penalty > 0
    near = torch.ones(len(S), 1, 1, dtype=torch.bool, device=S.device)
    for _ in range(rules.SETTLE_ROUNDS):
        W, _ = invert_definite(point)
        support = sign.abs().where(penalised, 1)
        dropped = point * (support - 1)
        rhs = symmetric_part(W - S - penalty * sign - W @ dropped @ W).mul_(support)
        move, _ = solve_on_support(point, W, support, rhs, rules.SETTLE_RTOL, rules.SETTLE_STEPS)
        move += dropped
        change = symmetric_part(W @ move @ W)
        # A step shorter than 1 in the Hessian's norm keeps Θ positive definite.
        near = near & (total(move * change) < 0.5).view(-1, 1, 1)
        offset = W - change - S
        point = (point + move).where(near, precision)
        held = sign * (point * sign > 0)
        before, sign = sign, held.where(support > 0, offset.sign() * (offset.abs() > penalty))
        sign = sign.where(near & penalised, point.sign())
        if not some(to_host(((sign != before) & penalised & near).any(-1).any(-1))[0]):
            break
    return point, sign
