"""Correlations of ordinal items, each taken for a Gaussian that has been cut at thresholds.

This is the two-step estimate of Olsson (1979), and for an item and a continuous variable that of
Olsson, Drasgow and Dorans (1982). The thresholds come from each item's own frequencies. Each pair's
likelihood is then maximised over θ = asin ρ, for all the pairs of a batch at once.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import CPU, moved
from .._foundations.progress import tick
from .ordinal import MOST_LEVELS

_FAR = 10  # A threshold that stands for infinity.
_LARGEST = math.asin(0.999)
_TOL, _MAX_STEPS = 1e-5, 60  # Newton's last step leaves an error near the square of its length.
_FLAT = 1e-9  # A smaller slope is rounding error, as that of a constant item is.
_LEAST = 1e-13  # A smaller probability is lost in the rounding of the differences that give it.
_ENTRIES = 2**17  # Pairs are taken so many terms at a time, which stay in the cache.

# Takes the pairs that are still open and their θ. Returns the log-likelihood's two derivatives.
Slopes: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def polychoric(samples: Tensor, ordinal: Tensor, pearson: Tensor, weights: Tensor | None) -> Tensor:
    """Return the correlations of ``(..., n, p)`` samples, in which NaN is a gap.

    ``pearson`` has the start for each pair, and the answer for two continuous variables.
    """
    X, weights = _flat(samples, weights)
    S = moved(pearson.detach(), CPU, torch.float64).reshape(len(X), X.shape[2], -1).clone()
    (items,), (others,) = ordinal.nonzero(as_tuple=True), (~ordinal).nonzero(as_tuple=True)
    if len(items):
        levels = _levels(X[..., items])
        _fill_items_(S, levels, items, weights)
        _fill_mixed_(S, levels, items, X[..., others], others, weights)
    return moved(S, pearson.device, pearson.dtype).view_as(pearson)


def thresholds_of(samples: Tensor, weights: Tensor | None) -> Tensor:
    """Return the ``(..., items, levels + 1)`` thresholds of ordinal columns."""
    X, weights = _flat(samples, weights)
    cuts = _thresholds(_one_hot(_levels(X), weights).sum(1))
    return cuts.view(*samples.shape[:-2], *cuts.shape[1:])


def _flat(samples: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    X = moved(samples.detach(), CPU, torch.float64).reshape(-1, *samples.shape[-2:])
    if weights is None:
        return X, None
    weights = moved(weights.detach(), CPU, torch.float64).expand(*samples.shape[:-1], 1)
    return X, weights.reshape(len(X), -1, 1)


def _levels(X: Tensor) -> Tensor:
    """Number each column's values from 0, with −1 for a gap."""
    least = X.nan_to_num(torch.inf).amin((0, 1))
    steps = (X - least).nan_to_num_(-1)
    # A value that nobody chose does no harm, and this saves a sort.
    if steps.max() < MOST_LEVELS and not steps.frac().any():
        return steps.long()
    ranks = [own.unique(return_inverse=True)[1] - int(own.min() < 0) for own in steps.unbind(-1)]
    return torch.stack(ranks, -1)


def _one_hot(levels: Tensor, weights: Tensor | None) -> Tensor:
    """float32 counts exactly up to 16 million rows."""
    marks = levels.unsqueeze(-1) == torch.arange(max(2, int(levels.max()) + 1), device=CPU)
    if weights is not None:
        return marks * weights.unsqueeze(-1)
    return marks.to(torch.float32 if levels.shape[1] < 2**24 else torch.float64)


def _thresholds(counts: Tensor) -> Tensor:
    below = torch.nn.functional.pad(counts.double().cumsum(-1), (1, 0))
    return torch.special.ndtri(below / below[..., -1:]).clamp_(-_FAR, _FAR)


def _fill_items_(S: Tensor, levels: Tensor, items: Tensor, weights: Tensor | None) -> None:
    marks = _one_hot(levels, weights)
    size, cuts, flat = marks.shape[-1], _thresholds(marks.sum(1)), marks.flatten(-2)
    with full_precision(flat):
        other = flat if weights is None else flat.sign()
        tables = (flat.mT @ other).view(len(S), len(items), size, len(items), size)
    pairs = torch.triu_indices(len(items), len(items), 1, device=CPU)
    for member, i, j in _in_parts(len(S), pairs, size * size):
        table = _without_empty_corner(tables[member, i, :, j].double())
        start = S[member, items[i], items[j]]
        slopes = _TableSlopes(table, cuts[member, i], cuts[member, j])
        _write_(S, member, items[i], items[j], start, slopes)


def _fill_mixed_(
    S: Tensor, levels: Tensor, items: Tensor, X: Tensor, others: Tensor, weights: Tensor | None
) -> None:
    if not len(others):
        return
    cuts, levels = _thresholds(_one_hot(levels, weights).sum(1)), levels.mT
    weights = torch.ones_like(X[..., :1]) if weights is None else weights
    shares = weights / (weights * ~X.isnan()).sum(1, keepdim=True)
    X = X - X.nan_to_num(torch.inf).amin(1, keepdim=True)  # A constant becomes exactly zero.
    centred = X - (shares * X).nansum(1, keepdim=True)
    scores = (centred / (shares * centred.square()).nansum(1, keepdim=True).sqrt()).mT
    pairs = torch.cartesian_prod(*(torch.arange(len(x), device=CPU) for x in (items, others))).T
    for member, i, j in _in_parts(len(S), pairs, 2 * X.shape[1]):
        own, z = levels[member, i], scores[member, j]
        ends = torch.stack([cuts[member, i].gather(1, own.clamp_min(0) + k) for k in (0, 1)])
        counts = weights[member, :, 0] * ((own >= 0) & z.isfinite())
        slopes = functools.partial(_serial_slopes, ends, z.nan_to_num(0), counts)
        _write_(S, member, items[i], others[j], S[member, items[i], others[j]], slopes)


def _in_parts(count: int, pairs: Tensor, terms: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    for part in torch.arange(count * pairs.shape[1], device=CPU).split(max(1, _ENTRIES // terms)):
        tick()
        if len(part):
            i, j = pairs[:, part % pairs.shape[1]]
            yield part // pairs.shape[1], i, j


def _write_(S: Tensor, member: Tensor, i: Tensor, j: Tensor, start: Tensor, slopes: Slopes) -> None:
    """A pair with too few rows in common stays NaN."""
    found = _maximise(slopes, start.nan_to_num(0).clamp(-0.8, 0.8).asin()).sin()
    S[member, i, j] = S[member, j, i] = found.where(start == start, start)


def _without_empty_corner(tables: Tensor) -> Tensor:
    """One empty cell of a 2 × 2 table would give ρ = ±1 from however few rows.

    As in lavaan, half a count moves into that cell, in the way that keeps the margins.
    """
    rows, columns = tables.sum(2, keepdim=True) > 0, tables.sum(1, keepdim=True) > 0
    empty = (tables == 0) & rows & columns
    lone = (rows.sum((1, 2)) == 2) & (columns.sum((1, 2)) == 2) & (empty.sum((1, 2)) == 1)
    down, across = 2 * empty.any(2, keepdim=True) - 1, 2 * empty.any(1, keepdim=True) - 1
    moves = lone.view(-1, 1, 1) * (down * rows) * (across * columns)
    least = tables.where(moves < 0, 1).amin((1, 2), keepdim=True)  # A weight can be below 1.
    return tables + 0.5 * least.clamp_max(1) * moves


def _maximise(slopes: Slopes, angles: Tensor) -> Tensor:
    """Take Newton steps, or bisect where one would leave the bracket or come too near ±π/2."""
    found, index = angles.clone(), torch.arange(len(angles), device=CPU)
    low, high = torch.full_like(angles, -_LARGEST), torch.full_like(angles, _LARGEST)
    for _ in range(_MAX_STEPS):
        first, second = slopes(index, angles)
        first = first.where(first.abs() > _FLAT, 0)
        low, high = angles.where(first > 0, low), angles.where(first < 0, high)
        newton = angles - first / second
        is_safe = (second < 0) & (newton >= low) & (newton <= high)
        room = (math.pi / 2 - angles.abs()) / 2
        step = (newton.where(is_safe, (low + high) / 2) - angles).clamp(-room, room)
        found[index] = angles = angles + step.where(first != 0, 0)
        is_open = (step.abs() > _TOL) & (first != 0)
        index, angles, low, high = (x[is_open] for x in (index, angles, low, high))
        if not len(index):
            break
    return found


class _TableSlopes:
    """The probability below thresholds h and k is Φ(h)Φ(k) + ∫f from 0 to θ, where

        f(θ) = exp(−(h² + k² − 2hk sin θ) / 2cos²θ) / 2π.

    A step in θ is short, so a few Gauss–Legendre nodes carry the integral along.
    """

    def __init__(self, tables: Tensor, down: Tensor, across: Tensor) -> None:
        self.tables, self.angles = tables, tables.new_zeros(len(tables))
        shares = [torch.special.ndtr(cuts).diff() for cuts in (down, across)]
        self.cells = shares[0].unsqueeze(2) * shares[1].unsqueeze(1)
        h, k = down[:, 1:-1, None], across[:, None, 1:-1]
        self.squares, self.products = (h * h + k * k) / 2, h * k

    def __call__(self, index: Tensor, angles: Tensor) -> tuple[Tensor, Tensor]:
        squares, products, before = self.squares[index], self.products[index], self.angles[index]

        def density(angles: Tensor) -> Tensor:
            sine, cosine = angles.sin().view(-1, 1, 1), angles.cos().view(-1, 1, 1)
            return (products * sine).sub_(squares).div_(cosine.square()).clamp_min_(-200).exp_()

        half, integral = (angles - before) / 2, torch.zeros_like(squares)
        nodes = _NODES[0 if half.abs().max() > 0.02 else 1]
        for node, weight in zip(*nodes, strict=True):
            integral.add_(density(before + half * (1 + node)), alpha=weight)
        cells = self.cells[index] + _over_cells(integral * half.view(-1, 1, 1))
        self.cells[index], self.angles[index] = cells, angles

        sine, cosine, f = angles.sin().view(-1, 1, 1), angles.cos().view(-1, 1, 1), density(angles)
        bend = f * (products * (1 + sine.square()) - 2 * sine * squares) / cosine**3
        return _of_logs(self.tables[index], cells, _over_cells(f), _over_cells(bend), angles)


_NODES = [[x.tolist() for x in np.polynomial.legendre.leggauss(count)] for count in (10, 4)]


def _over_cells(corners: Tensor) -> Tensor:
    """Turn values at the inner thresholds, times 2π, into each cell's."""
    return torch.nn.functional.pad(corners / (2 * math.pi), (1, 1, 1, 1)).diff(dim=1).diff(dim=2)


def _serial_slopes(
    ends: Tensor, scores: Tensor, counts: Tensor, index: Tensor, angles: Tensor
) -> tuple[Tensor, Tensor]:
    """Given a score z, an item lies below τ with the chance Φ(u), for u = (τ − z sin θ) / cos θ."""
    cuts, z, sine, cosine = (
        ends[:, index],
        scores[index],
        angles.sin()[:, None],
        angles.cos()[:, None],
    )
    u, rate = (cuts - z * sine) / cosine, (cuts * sine - z) / cosine.square()
    density = (-u.square() / 2).exp() / math.sqrt(2 * math.pi)
    bend = density * ((cuts + 2 * sine * rate) / cosine - u * rate.square())
    chances, first, second = (x[1] - x[0] for x in (torch.special.ndtr(u), density * rate, bend))
    return _of_logs(counts[index], chances, first, second, angles)


def _of_logs(
    counts: Tensor, chances: Tensor, first: Tensor, second: Tensor, angles: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the two derivatives of Σ count · log chance, from those of the chances.

    If something that was seen has become impossible, |θ| is too large, and the slope says so.
    """
    is_lost = ((chances < _LEAST) & (counts > 0)).flatten(1).any(1)
    chances = chances.clamp_min(_LEAST)
    first, second = first / chances, second / chances
    slope, bend = ((counts * x).flatten(1).sum(1) for x in (first, second - first.square()))
    return slope.where(~is_lost, -angles.sign()), bend.where(~is_lost, 0)
