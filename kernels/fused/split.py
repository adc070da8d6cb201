"""The proximal step of the joint models. ``links`` has the algorithm, and its definition.

One program takes a run of entries of one family, and holds all their classes in a tile of classes ×
entries. The fused links read that tile a class at a time, so their work grows as K².
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.launching import launching_on
from ..plain.links import Link
from .formulas import INF, clip, constant, epsilon, sign_of

MOST_CLASSES = 256  # Also the size of a tile, in classes × entries.
_GROUP, _SEQUENCE = tl.constexpr(int(Link.GROUP)), tl.constexpr(int(Link.SEQUENCE))
_NEWTON_STEPS = tl.constexpr(rules.NEWTON_STEPS)
_TINY = tl.constexpr(2.0**-126)


@triton.jit
def of_class(tile: tl.tensor, classes: tl.tensor, k: tl.tensor) -> tl.tensor:
    """Return one class's row of a tile, or zeros if there is no such class."""
    return tl.sum(tl.where(classes == k, tile, 0), axis=0)[None, :]


@triton.jit
def shrink(v: tl.tensor, d: tl.tensor, alpha: tl.tensor, c: tl.tensor) -> tuple[tl.tensor, ...]:
    boxed = clip(v, alpha)
    excess = v - boxed
    beyond = tl.sqrt(tl.sum(excess * excess, axis=0))[None, :] - c
    outside = beyond > 0
    heaviest = tl.max(tl.where(excess != 0, d, 0.0), axis=0)[None, :]
    radius = tl.maximum(beyond / heaviest, tl.max((tl.abs(excess) - c) / d, axis=0)[None, :])
    direction, norm = tl.zeros_like(v), tl.zeros_like(radius)
    steps = tl.full((), 0, tl.int32)
    while steps < _NEWTON_STEPS:
        stiffness = d * radius + c
        direction = excess / stiffness
        squares = direction * direction
        norm = tl.sqrt(tl.sum(squares, axis=0))[None, :]
        # A finished entry stays put, so that it ends as its mirror image does in another program.
        moving = outside & (norm - 1 > 4 * constant(epsilon(v.dtype), v))
        rate = tl.sum(squares * d / stiffness, axis=0)[None, :]
        radius = tl.where(moving, radius + (norm - 1) * norm * norm / rate, radius)
        steps = tl.where(tl.max(moving.to(tl.int32)) > 0, steps + 1, _NEWTON_STEPS)
    theta = tl.where(outside, radius * direction, 0.0)
    return theta, tl.where(outside, boxed + c * direction / norm, v)


@triton.jit
def cut_chain(
    cost: tl.tensor, groups: tl.tensor, c: tl.tensor, classes: tl.tensor, count: tl.tensor
) -> tl.tensor:
    messages, bounds, message = tl.zeros_like(cost), tl.zeros_like(cost), tl.zeros_like(c)
    for k in range(count):
        message += of_class(cost, classes, k)
        bound = tl.where(of_class(groups, classes, k + 1) == of_class(groups, classes, k), c, 0.0)
        bound = tl.where(k + 1 < count, bound, 0.0)
        messages = tl.where(classes == k, message, messages)
        bounds = tl.where(classes == k, bound, bounds)
        message = clip(message, bound)
    side, chosen = tl.zeros_like(cost), tl.zeros_like(c)
    for back in range(count):
        k = count - 1 - back
        message, bound = of_class(messages, classes, k), of_class(bounds, classes, k)
        chosen = tl.where(message < -bound, 1.0, tl.where(message < bound, chosen, 0.0))
        side = tl.where(classes == k, chosen, side)
    return side


@triton.jit
def cut_all(
    cost: tl.tensor, groups: tl.tensor, c: tl.tensor, classes: tl.tensor, count: tl.tensor
) -> tl.tensor:
    cost = clip(cost, c * count + constant(_TINY, c))
    place, size, sums = tl.zeros_like(cost), tl.zeros_like(cost), tl.zeros_like(cost)
    for k in range(count):
        mate, other = groups == of_class(groups, classes, k), of_class(cost, classes, k)
        cheaper = mate & ((other < cost) | ((other == cost) & (classes >= k)))
        place += cheaper.to(cost.dtype)
        size += mate.to(cost.dtype)
        sums += tl.where(cheaper, other, 0.0)
    total = tl.where(classes < count, sums + c * (place * (size - place)), INF)
    least, taken = tl.zeros_like(cost), tl.zeros_like(cost)
    for k in range(count):
        other = of_class(total, classes, k)
        better = (groups == of_class(groups, classes, k)) & (other < least)
        least = tl.where(better, other, least)
        taken = tl.where(better, of_class(place, classes, k), taken)
    return (place <= taken).to(cost.dtype)


@triton.jit
def cut(
    cost: tl.tensor,
    groups: tl.tensor,
    c: tl.tensor,
    classes: tl.tensor,
    count: tl.tensor,
    LINK: tl.constexpr,
) -> tl.tensor:
    if LINK == _SEQUENCE:
        side = cut_chain(cost, groups, c, classes, count)
    else:
        side = cut_all(cost, groups, c, classes, count)
    return tl.where(classes < count, side, 0.0)


@triton.jit
def divide(
    groups: tl.tensor, side: tl.tensor, classes: tl.tensor, count: tl.tensor, LINK: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return the new groups, each named for its last class, and the pull of the broken links."""
    parts, pull = groups, tl.zeros_like(side)
    for k in range(count):
        mate, other = groups == of_class(groups, classes, k), of_class(side, classes, k)
        parts = tl.where(mate & (side == other), k, parts)
        if LINK == _SEQUENCE:
            mate = mate & (tl.abs(classes - k) == 1)
        pull += tl.where(mate, sign_of(side - other), 0.0)
    return parts, pull


@triton.jit
def group_sums(
    values: tl.tensor, groups: tl.tensor, classes: tl.tensor, count: tl.tensor
) -> tl.tensor:
    sums = tl.zeros_like(values)
    for k in range(count):
        sums += tl.where(groups == of_class(groups, classes, k), of_class(values, classes, k), 0.0)
    return sums


@triton.jit
def fuse(
    v: tl.tensor,
    d: tl.tensor,
    alpha: tl.tensor,
    c: tl.tensor,
    classes: tl.tensor,
    count: tl.tensor,
    LINK: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    groups = tl.zeros(v.shape, tl.int32)
    sign = cut(alpha - v, groups, c, classes, count, LINK)
    sign -= cut(alpha + v, groups, c, classes, count, LINK)
    side, force, level, gradient = sign, alpha * sign, tl.zeros_like(v), tl.zeros_like(v)
    rounds = tl.full((), 0, tl.int32)
    while rounds < count:
        groups, pull = divide(groups, side, classes, count, LINK)
        force += c * pull
        mass = group_sums(d, groups, classes, count)
        level = group_sums(v - force, groups, classes, count) / mass
        gradient = d * level - (v - force)
        gradient -= d * (group_sums(gradient, groups, classes, count) / mass)
        side = cut(gradient, groups, c, classes, count, LINK) * tl.abs(sign)
        parted = tl.max(group_sums(1 - side, groups, classes, count) * side) > 0
        rounds = tl.where(parted, rounds + 1, count)
    return tl.where(level * sign > 0, level, 0.0), tl.where(sign != 0, force - gradient, v)


@triton.jit(do_not_specialize=["p", "count", "penalties"])
def kernel(
    offset_ptr: tl.tensor,
    inverse_ptr: tl.tensor,
    root_ptr: tl.tensor,
    alpha_ptr: tl.tensor,
    coupling_ptr: tl.tensor,
    theta_ptr: tl.tensor,
    dual_ptr: tl.tensor,
    p: tl.int32,
    count: tl.int32,
    penalties: tl.int32,
    LINK: tl.constexpr,
    CLASSES: tl.constexpr,
    ENTRIES: tl.constexpr,
) -> None:
    area = p.to(tl.int64) * p
    runs = tl.cdiv(area, ENTRIES)
    family = tl.program_id(0) // runs
    classes = tl.arange(0, CLASSES)[:, None]
    entries = (tl.program_id(0) % runs * ENTRIES + tl.arange(0, ENTRIES))[None, :]
    inside = (classes < count) & (entries < area)
    member = family * count + classes
    at = member * area + entries

    d = tl.load(root_ptr + member * p + entries // p, mask=inside, other=1.0)
    d *= tl.load(root_ptr + member * p + entries % p, mask=inside, other=1.0)
    v = tl.load(offset_ptr + at, mask=inside, other=0.0)
    v += d * tl.load(inverse_ptr + at, mask=inside, other=0.0)
    own = (family * penalties + classes % penalties) * area + entries
    alpha = tl.load(alpha_ptr + own, mask=inside, other=0.0)
    c = tl.load(coupling_ptr + family * area + entries, mask=entries < area, other=0.0)
    if LINK == _GROUP:
        theta, dual = shrink(v, d, alpha, c)
    else:
        theta, dual = fuse(v, d, alpha, c, classes, count, LINK)
    tl.store(theta_ptr + at, theta, mask=inside)
    tl.store(dual_ptr + at, dual, mask=inside)


def split(
    link: Link, offset: Tensor, inverse: Tensor, root: Tensor, alpha: Tensor, coupling: Tensor
) -> tuple[Tensor, Tensor]:
    """See ``links.split``."""
    inputs = [x.contiguous() for x in (offset, inverse, root, alpha, coupling)]
    families, count, p, _ = offset.shape
    outputs = torch.empty_like(inputs[0]), torch.empty_like(inputs[0])
    classes = max(2, triton.next_power_of_2(count))
    entries = MOST_CLASSES // classes
    with launching_on(offset.device):
        kernel[(families * triton.cdiv(p * p, entries),)](
            *inputs,
            *outputs,
            p,
            count,
            alpha.shape[1],
            LINK=int(link),
            CLASSES=classes,
            ENTRIES=entries,
            num_warps=4,
            **({} if torch.version.hip else {"maxnreg": 128}),  # Or the assembler spills by choice.
            enable_fp_fusion=False,
        )
    return outputs
