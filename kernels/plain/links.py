"""The penalties that tie K classes together, and their proximal step, in plain torch.

For one entry of the K precisions, h(θ) = Σₖαₖ|θₖ| + c·P(θ). Given a metric d, ``split`` writes a
vector v as d∘θ + u, where θ minimises ½Σdθ² − vᵀθ + h(θ) and u is a subgradient of h at θ. So θ is
the proximal point, u is the projection of v on the dual's feasible set, and h(θ) = uᵀθ.

The fused links are solved exactly, by division. At any level τ, the classes with θₖ > τ are the
set A that minimises Σ_A (dₖτ − vₖ ± αₖ) + c·(links that leave A). Two such cuts at τ = 0 give the
signs. Then each group of classes is cut at its own mean, until none comes apart.

Matrices are ``(b, K, p, p)``. α may have one class for all, and c always has.
"""

import enum

import torch
from torch import Tensor

from ..common.rules import NEWTON_STEPS
from .reference import outer


class Link(enum.IntEnum):
    GROUP = 0  # P = ‖θ‖₂
    FUSED = 1  # P = Σₖ<ₘ|θₖ − θₘ|
    SEQUENCE = 2  # P = Σₖ|θₖ₊₁ − θₖ|


def value(link: Link, theta: Tensor) -> Tensor:
    """Return P, for classes on the second axis, which is kept."""
    if link == Link.GROUP:
        return torch.linalg.vector_norm(theta, dim=1, keepdim=True)
    if link == Link.SEQUENCE:
        return theta.diff(dim=1).abs().sum(1, keepdim=True)
    below = _numbers(theta)[:, 1:]
    return (theta.sort(1).values.diff(dim=1) * (below * (theta.shape[1] - below))).sum(1, True)


def slope(link: Link, theta: Tensor) -> Tensor:
    """Return a subgradient of P."""
    if link == Link.GROUP:
        norm = value(link, theta)
        return theta / norm.where(norm > 0, 1)
    if link == Link.SEQUENCE:
        return _net(theta.diff(dim=1).sign())
    return (2 * theta.argsort(1).argsort(1) - (theta.shape[1] - 1)).to(theta.dtype)


def ties(link: Link, theta: Tensor) -> Tensor:
    """Number the groups of classes that a fused link has made equal, each below K."""
    if link == Link.SEQUENCE:
        return _runs(theta)
    ranked, order = theta.sort(1)
    return torch.empty_like(order).scatter_(1, order, _runs(ranked))


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """Give each class the sum over its group."""
    return torch.zeros_like(values).scatter_add_(1, groups, values).gather(1, groups)


def split(
    link: Link, offset: Tensor, inverse: Tensor, root: Tensor, alpha: Tensor, coupling: Tensor
) -> tuple[Tensor, Tensor]:
    """Return θ and u for v = U + d∘Θ, with dᵢⱼ = rᵢrⱼ from the ``(b, K, p)`` root r."""
    rows, columns = torch.triu_indices(*offset.shape[-2:], device=offset.device)
    offset_, inverse, metric, alpha, coupling = (
        x[..., rows, columns] for x in (offset, inverse, outer(root), alpha, coupling)
    )
    parts = offset_ + metric * inverse, metric, alpha, coupling
    results = torch.empty_like(offset), torch.empty_like(offset)
    found = _shrink(*parts) if link == Link.GROUP else _fuse(link, *parts)
    for matrix, entries in zip(results, found, strict=True):
        matrix[..., rows, columns] = matrix[..., columns, rows] = entries
    return results


def _shrink(v: Tensor, d: Tensor, alpha: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """θ = ρn, for the ρ at which n = soft(v, α) / (dρ + c) has norm 1.

    1 / ‖n‖ is concave in ρ, so Newton's method rises to that root from any point below it.
    """
    boxed = v.clamp(-alpha, alpha)
    excess = v - boxed
    beyond = value(Link.GROUP, excess) - c
    outside = beyond > 0
    radius = torch.maximum(beyond / d.amax(1, True), ((excess.abs() - c) / d).amax(1, True))
    for _ in range(NEWTON_STEPS):
        stiffness = d * radius + c
        direction = excess / stiffness
        squares = direction.square()
        norm = squares.sum(1, True).sqrt()
        if not (outside & (norm > 1 + 4 * torch.finfo(v.dtype).eps)).any():
            break
        radius = radius + (norm - 1) * norm.square() / (squares * d / stiffness).sum(1, True)
    return (radius * direction).where(outside, 0), (boxed + c * direction / norm).where(outside, v)


def _fuse(link: Link, v: Tensor, d: Tensor, alpha: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    cut, divide = (_cut_chain, _divide_chain) if link == Link.SEQUENCE else (_cut_all, _divide_all)
    groups = torch.zeros_like(v, dtype=torch.int64)
    side = sign = cut(alpha - v, groups, c) - cut(alpha + v, groups, c)
    force = alpha * sign  # The part of u that the signs and the order of the groups fix.
    for _ in range(v.shape[1]):
        groups, pull = divide(groups, side)
        force = force + c * pull
        mass = group_sums(d, groups)
        level = group_sums(v - force, groups) / mass
        gradient = d * level - (v - force)
        # Its sum is zero but for rounding, which in a heavy class could outweigh a light one.
        gradient -= d * (group_sums(gradient, groups) / mass)
        side = cut(gradient, groups, c) * sign.abs()
        if not (group_sums(1 - side, groups) * side).any():
            break
    return level.where(level * sign > 0, 0), (force - gradient).where(sign != 0, v)


def _cut_chain(cost: Tensor, groups: Tensor, c: Tensor) -> Tensor:
    """Return 1 on the cheapest set, by dynamic programming along the classes."""
    bounds = (c * (groups.diff(dim=1) == 0)).unbind(1)
    messages = [cost[:, 0]]
    for own, bound in zip(cost.unbind(1)[1:], bounds, strict=True):
        messages.append(own + messages[-1].clamp(-bound, bound))
    chosen = [messages.pop() < 0]
    for message, bound in zip(messages[::-1], bounds[::-1], strict=True):
        chosen.append((message < -bound) | (chosen[-1] & (message < bound)))
    return torch.stack(chosen[::-1], 1).to(cost.dtype)


def _divide_chain(groups: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    """Return the new groups, and each class's broken links downwards less those upwards."""
    steps = side.diff(dim=1).sign() * (groups.diff(dim=1) == 0)
    return _runs(3 * groups + side.long()), _net(steps)


def _cut_all(cost: Tensor, groups: Tensor, c: Tensor) -> Tensor:
    """Return 1 on the cheapest set. Any j of n classes break j(n − j) links: take the cheapest."""
    bound = c * cost.shape[1] + torch.finfo(cost.dtype).tiny  # A larger cost only spoils the sums.
    order = cost.argsort(1)
    groups, by_group = groups.gather(1, order).sort(dim=1, stable=True)
    order = order.gather(1, by_group)
    cost, first = cost.gather(1, order).clamp(-bound, bound), _runs(groups)
    count, sums = _numbers(cost) + 1 - first, cost.cumsum(1)
    broken = count * (group_sums(torch.ones_like(count), groups) - count)
    total = sums - (sums - cost).gather(1, first) + c * broken
    least = torch.zeros_like(total).scatter_reduce_(1, groups, total, "amin").gather(1, groups)
    best = count * ((total == least) & (least < 0))
    taken = torch.zeros_like(count).scatter_reduce_(1, groups, best, "amax").gather(1, groups)
    return torch.empty_like(cost).scatter_(1, order, (count <= taken).to(cost.dtype))


def _divide_all(groups: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
    pull = torch.zeros_like(side)
    for other in (-1, 0, 1):
        pull += (side - other).sign() * group_sums((side == other).to(side.dtype), groups)
    return ties(Link.FUSED, 3 * groups + side.long()), pull


def _numbers(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device).view(1, -1, *[1] * (like.ndim - 2))


def _runs(values: Tensor) -> Tensor:
    """Return where each class's run of equal values begins."""
    return (_numbers(values) * (values != values.roll(1, 1))).cummax(1).values


def _net(steps: Tensor) -> Tensor:
    """Return the step into each class, less the step out of it."""
    edge = steps.new_zeros(len(steps), 1, *steps.shape[2:])
    return -torch.cat([edge, steps, edge], 1).diff(dim=1)
