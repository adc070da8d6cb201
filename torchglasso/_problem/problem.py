"""Check and normalise the input: whatever came in leaves as a flat batch of valid problems."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, column_names, placement
from .._foundations.errors import Labels
from .._foundations.host import CPU, every, some, to_host
from .._foundations.linalg import diagonal, symmetric_part
from .._kernels.native import survey
from .faults import (
    Members,
    bad_entry,
    bad_penalty,
    diagonal_fault,
    relative_asymmetry,
    usable_diagonal,
)
from .settings import Settings

# |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ) up to this is taken for rounding, even if S has since left float32.
_ROUNDING_ASYMMETRY = 1e-4


@dataclass
class Problem(Members):
    """B problems of size p.

    Θᵢᵢ is positive, so the diagonal's penalty is linear and merely adds to S. From here on only
    ``diagonal`` describes the diagonal: those of ``S`` and ``penalty`` are ignored.
    """

    S: Tensor  # (B, p, p), symmetric to rounding. May be the user's memory.
    penalty: Tensor  # (B, 1, 1) or (B, p, p), symmetric. May hold inf.
    alpha: np.ndarray | None  # (B,): the penalty again, on the host, if it is a scalar.
    diagonal: np.ndarray  # (B, p): Sᵢᵢ + Λᵢᵢ, which is also the optimal covariance's diagonal.
    components: np.ndarray | None  # (B, p): screening's labels, if the checks found them.
    home: torch.device  # Where the result goes.

    def reject(self, faulty: np.ndarray, explain: Callable[[int], ValueError]) -> None:
        if some(faulty):
            super().reject(faulty, explain)
            self.diagonal[faulty] = 1


def as_problem(S: ArrayLike, alpha: ArrayLike, settings: Settings, native: bool = False) -> Problem:
    """Convert, broadcast and check a solver's arguments: in C++ on the CPU, if ``native``."""
    problem = as_finite_problem(S, alpha, settings, native)
    _check_diagonal(problem)
    return problem


def as_finite_problem(
    S: ArrayLike, alpha: ArrayLike, settings: Settings, native: bool = False
) -> Problem:
    """Do all that ``as_problem`` does, but let through a diagonal that rules out a solution."""
    names = column_names(S)
    if names is not None:
        _check_order(names, column_names(alpha))
    S = as_tensor(S, "S")
    rounding = torch.finfo(S.dtype).eps if S.is_floating_point() else 0.0
    home, dtype = placement(S, settings.device, settings.dtype)
    device = CPU if native else home
    penalty = as_tensor(alpha, "alpha")
    batch_shape = broadcast_batch(S.shape, penalty.shape)
    p = S.shape[-1]
    side = 1 if math.prod(penalty.shape[-2:]) == 1 else p
    entries = math.prod(batch_shape) * p * p
    if entries > memory.TRIFLE // 64:
        in_place = S.is_contiguous() and (S.numel(), S.device, S.dtype) == (entries, device, dtype)
        copies = 1 + (not in_place) + (not native) + 3 * (side > 1)
        memory.require(
            copies * entries * dtype.itemsize,
            device,
            f"A problem of shape {(*batch_shape, p, p)}",
            "Solve a part of the batch at a time." if entries > p * p else memory.USE_STING,
        )
    penalty = _plain(penalty, device, dtype)
    S = _flat_batch(_plain(S, device, dtype), batch_shape, p)
    given = _flat_batch(penalty, batch_shape, side)
    if side > 1:  # ΣΛ∘|Θ| sees no other part.
        penalty = symmetric_part(penalty.expand(*penalty.shape[:-2], p, p))
    penalty = _flat_batch(penalty, batch_shape, side) if side > 1 else given

    labels = None
    if native:
        S = S.contiguous()
        asymmetry, labels = survey(S, penalty)
        variance, own = (m.numpy().diagonal(0, 1, 2).astype(np.float64) for m in (S, penalty))
        least = own[:, 0] if side == 1 else given.numpy().min(axis=(1, 2))
    else:
        asymmetry, variance, own, least = to_host(
            relative_asymmetry(S).amax((-2, -1)),
            diagonal(S),
            diagonal(penalty),
            given.amin((-2, -1)),
        )
    problem = Problem(
        S=S,
        penalty=penalty,
        alpha=own[:, 0] if side == 1 else None,
        diagonal=variance,
        components=labels,
        valid=~np.zeros(len(variance), dtype=bool),
        labels=Labels(batch_shape, names),
        on_error=settings.on_error,
        home=home,
    )
    allowed = max(_ROUNDING_ASYMMETRY, 4 * rounding)
    if not every((asymmetry <= allowed) & (least >= 0)):
        problem.reject(
            ~(asymmetry <= allowed), lambda member: bad_entry(S[member], problem.labels, member)
        )
        problem.reject(~(least >= 0), lambda member: bad_penalty(given, problem.labels, member))
    if settings.penalize_diagonal:  # By now any NaN or inf in S has been replaced.
        problem.diagonal += own
    # C++ reads either triangle, so they must agree as closely as its certificate assumes.
    if native and some(asymmetry > 2 * torch.finfo(dtype).eps):
        problem.S = symmetric_part(S)
    return problem


def _check_order(names: tuple[Hashable, ...], theirs: tuple[Hashable, ...] | None) -> None:
    if theirs is not None and theirs != names and set(theirs) == set(names):
        raise ValueError(
            "The penalty names the variables in another order than S does. Reorder it: "
            "penalty.loc[names, names]."
        )


def _plain(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    if tensor.requires_grad:
        tensor = tensor.detach()
    return tensor if (tensor.device, tensor.dtype) == (device, dtype) else tensor.to(device, dtype)


def _flat_batch(matrices: Tensor, batch_shape: tuple[int, ...], side: int) -> Tensor:
    if matrices.numel() != math.prod(batch_shape) * side * side:
        matrices = matrices.expand(*batch_shape, side, side)
    return matrices.reshape((-1, side, side))


def broadcast_batch(S: torch.Size, alpha: torch.Size) -> tuple[int, ...]:
    """Return the batch's shape, from the shapes of the two arguments."""
    if len(S) < 2 or S[-1] != S[-2] or S[-1] == 0:
        raise ValueError(
            f"S has shape {tuple(S)}, but must be a square (..., p, p) with p ≥ 1. For samples X, "
            "pass torchglasso.empirical_covariance(X) or torchglasso.correlation(X)."
        )
    p = S[-1]
    if len(alpha) == 0:
        return tuple(S[:-2])
    if len(alpha) == 1:
        raise ValueError(
            "A 1-D alpha is ambiguous. For one value per problem write alpha[:, None, None]; for "
            f"one per edge pass a ({p}, {p}) matrix."
        )
    rank = max(len(S), len(alpha))
    pairs = list(
        zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in (S, alpha)), strict=True)
    )
    shape = tuple(theirs if ours == 1 else ours for ours, theirs in pairs)
    if shape[-2:] != (p, p) or any(
        theirs not in (1, size) for (_, theirs), size in zip(pairs, shape, strict=True)
    ):
        raise ValueError(
            f"alpha has shape {tuple(alpha)}, which does not broadcast against S of shape "
            f"{tuple(S)}. Use a number, ({p}, {p}) per edge, or (B, 1, 1) per problem."
        )
    return shape[:-2]


def _check_diagonal(problem: Problem) -> None:
    usable, labels = usable_diagonal(problem.diagonal, problem.S.dtype), problem.labels

    def explain(member: int) -> ValueError:
        i = int(usable[member].argmin())
        subject = labels.variable(i) + labels.in_member(member)
        variance = float(problem.S[member, i, i])
        return diagonal_fault(subject, variance, problem.diagonal[member, i], problem.S.dtype)

    if not every(usable):
        problem.reject(np.asarray(~usable.all(axis=1)), explain)
