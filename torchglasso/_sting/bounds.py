"""Bounds on covariances from a few coordinates of each variable (Section 4.2).

With x̃ᵢ a variable's coordinates in any orthonormal basis, and rᵢ the norm of what they miss,

    |Sᵢⱼ − x̃ᵢ·x̃ⱼ| ≤ rᵢrⱼ.

The paper's (4) and (5) come to (rᵢ² + rⱼ²) / 2 on the right, which is never less. Here rᵢ² also
holds an allowance γ‖xᵢ‖² for rounding, and so, by Cauchy–Schwarz, rᵢrⱼ holds γ‖xᵢ‖‖xⱼ‖.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.host import moved
from .._foundations.tiles import bands_of
from .columns import Columns

_SAMPLE = 2048  # The variables from which the basis is found, and the cost foreseen.
_MAX_RANK = 256
# In multiply–adds of a dense product, as measured on a CPU: a pair's bound, each term of a
# covariance that is computed on its own, and reading an entry of the sample.
_BOUND_COST = 40
_SINGLE_COST = 100
_READ_COST = 400


class Sketch(NamedTuple):
    coordinates: Tensor  # (p, rank)
    residuals: Tensor  # (p,)


def allowance(terms: int, dtype: torch.dtype) -> float:
    """Return γ for a sum of products, with its inputs and its comparison, in any order."""
    return (terms + 16) * torch.finfo(dtype).eps


def sketch(columns: Columns, rank: int | None, threshold: float) -> Sketch | None:
    """Return a sketch of that rank, or for None of the cheapest rank, if it beats having none."""
    n, p = columns.n, columns.p
    # Trying the bounds out must cost under a tenth of the plain product that they may not replace.
    affordable = (p * p // (20 * _SAMPLE) - _READ_COST) // 8
    most = min(n // 4, affordable, _MAX_RANK) if rank is None else min(rank, n, p)
    if rank is None and (most < 8 or n < 8 * _BOUND_COST):
        return None
    generator = torch.Generator("cpu").manual_seed(0)
    chosen = torch.randperm(p, generator=generator, device="cpu")[: max(_SAMPLE, 2 * most)]
    chosen = chosen[: max(most, 2**25 // n)].sort().values.to(columns.device)
    sample = columns.vectors(chosen).to(columns.wide)
    basis = _leading_directions(sample, most, generator)
    if rank is None:
        # Variables that took no part in the basis show what it is worth to the rest.
        others = (
            torch.randperm(p, generator=generator, device="cpu")[:512]
            .sort()
            .values.to(columns.device)
        )
        rank = _cheapest_rank(columns.vectors(others).to(columns.wide), basis, threshold)
        if rank is None:
            return None
    basis = basis[:, :rank]
    bands = bands_of(p, columns.width)
    parts = [_project(columns.vectors(rows).to(columns.wide), basis) for rows in bands]
    coordinates, missed = (torch.cat(part) for part in zip(*parts, strict=True))
    # The second term is for the projection, and for the basis not being quite orthonormal.
    gamma = allowance(rank, columns.narrow) + 4 * rank**0.5 * allowance(n, columns.wide)
    residuals = (missed + gamma * columns.norms.square()).sqrt()
    return Sketch(coordinates.to(columns.narrow), residuals.to(columns.narrow))


def _leading_directions(sample: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    """Return ``(n, rank)`` singular vectors, by Halko's method with one power iteration."""
    mixing = torch.randn(
        len(sample), min(rank + 8, *sample.shape), generator=generator, device="cpu"
    )
    basis = torch.linalg.qr(sample.T @ moved(mixing, sample.device, sample.dtype)).Q
    basis = torch.linalg.qr(sample.T @ (sample @ basis)).Q
    coordinates = sample @ basis
    rotation = torch.linalg.eigh((coordinates.T @ coordinates).cpu()).eigenvectors
    return basis @ rotation.flip(1)[:, :rank].to(basis)


def _project(vectors: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Return x̃ and r²."""
    coordinates = vectors @ basis
    return coordinates, (vectors.square().sum(1) - coordinates.square().sum(1)).clamp_min(0)


def _cheapest_rank(sample: Tensor, basis: Tensor, threshold: float) -> int | None:
    n, rank = basis.shape
    costs: dict[int | None, float] = {None: 0.8 * n}  # A foreseen gain must be a clear one.
    while rank >= 4:
        coordinates, missed = _project(sample, basis[:, :rank])
        distance = ((coordinates @ coordinates.T).abs() - threshold).square()
        undecided = (distance < missed.outer(missed)).fill_diagonal_(False).float().mean()
        costs[rank] = rank + _BOUND_COST + float(undecided) * n * _SINGLE_COST
        rank //= 2
    return min(costs, key=costs.__getitem__)
