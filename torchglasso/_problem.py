"""Check and normalise the input: whatever came in leaves as a flat batch of valid problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ._arrays import ArrayLike, as_tensor, column_names, placement
from ._errors import Labels, UnboundedError
from ._host import to_host
from ._kernels.reference import outer
from ._linalg import diagonal, symmetric_part
from ._settings import Settings

# |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ) up to this is taken for rounding, even if S has since left float32.
_ROUNDING_ASYMMETRY = 1e-4


@dataclass
class Problem:
    """B problems of size p.

    Θᵢᵢ is positive, so the diagonal's penalty is linear and merely adds to S. From here on only
    ``diagonal`` describes the diagonal: those of ``S`` and ``penalty`` are ignored.
    """

    S: Tensor  # (B, p, p), symmetric to rounding. May be the user's memory.
    penalty: Tensor  # (B, 1, 1) or (B, p, p), symmetric. May hold inf.
    alpha: np.ndarray | None  # (B,): the penalty again, on the host, if it is a scalar.
    diagonal: np.ndarray  # (B, p): Sᵢᵢ + Λᵢᵢ, which is also the optimal covariance's diagonal.
    valid: np.ndarray  # (B,): False for the members that on_error="nan" let through.
    labels: Labels
    on_error: str

    def reject(self, faulty: np.ndarray, explain: Callable[[int], ValueError]) -> None:
        """Raise the error of the first faulty member, or mark all of them invalid."""
        if not faulty.any():
            return
        if self.on_error == "raise":
            error = explain(int(faulty.argmax()))
            if len(faulty) > 1:
                error.args = (f"{error} To solve the other members, pass on_error='nan'.",)
            raise error
        self.valid &= ~faulty
        self.diagonal[faulty] = 1


def as_problem(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Problem:
    """Convert, broadcast and check the arguments of a solver."""
    names = column_names(S)
    S = as_tensor(S, "S").detach()
    if S.ndim < 2 or S.shape[-1] != S.shape[-2] or S.shape[-1] == 0:
        raise ValueError(
            f"S has shape {tuple(S.shape)}, but must be a square (..., p, p) with p ≥ 1. For "
            "samples X, pass torchglasso.empirical_covariance(X) or torchglasso.correlation(X)."
        )
    rounding = torch.finfo(S.dtype).eps if S.is_floating_point() else 0.0
    device, dtype = placement(S, settings.device, settings.dtype)
    penalty = as_tensor(alpha, "alpha").detach().to(device, dtype)
    batch_shape = _batch_shape(S, penalty)
    p = S.shape[-1]
    side = 1 if penalty.shape[-2:].numel() == 1 else p
    S = S.to(device, dtype).expand(*batch_shape, p, p).reshape(-1, p, p)
    penalty = penalty.expand(*batch_shape, side, side).reshape(-1, side, side)

    variance, own_penalty = to_host(diagonal(S), diagonal(penalty).expand(len(S), p))
    with np.errstate(invalid="ignore", over="ignore"):
        total = variance + own_penalty if settings.penalize_diagonal else variance.copy()
    problem = Problem(
        S=S,
        penalty=penalty,
        alpha=own_penalty[:, 0] if side == 1 else None,
        diagonal=total,
        valid=np.ones(len(S), dtype=bool),
        labels=Labels(batch_shape, names),
        on_error=settings.on_error,
    )
    _check_entries(problem, max(_ROUNDING_ASYMMETRY, 4 * rounding))
    _check_diagonal(problem, variance)
    if side > 1:
        problem.penalty = symmetric_part(penalty)  # ΣΛ∘|Θ| sees no other part.
    return problem


def _batch_shape(S: Tensor, penalty: Tensor) -> tuple[int, ...]:
    p = S.shape[-1]
    if penalty.ndim == 1:
        raise ValueError(
            "A 1-D alpha is ambiguous. For one value per problem write alpha[:, None, None]; for "
            f"one per edge pass a ({p}, {p}) matrix."
        )
    try:
        shape = np.broadcast_shapes(tuple(S.shape), tuple(penalty.shape))
    except ValueError:
        shape = ()
    if shape[-2:] != (p, p):
        raise ValueError(
            f"alpha has shape {tuple(penalty.shape)}, which does not broadcast against S of shape "
            f"{tuple(S.shape)}. Use a number, ({p}, {p}) per edge, or (B, 1, 1) per problem."
        )
    return shape[:-2]


def _check_entries(problem: Problem, allowed_asymmetry: float) -> None:
    S, penalty, labels = problem.S, problem.penalty, problem.labels
    # Any NaN or inf in S also makes its asymmetry NaN or inf.
    asymmetry, least_penalty = to_host(_asymmetry(S).amax((-2, -1)), penalty.amin((-2, -1)))

    def bad_penalty(member: int) -> ValueError:
        i, j = _largest(~(penalty[member] >= 0))
        name = "alpha" if penalty.shape[-1] == 1 else labels.entry("alpha", i, j)
        return ValueError(
            f"{name} is {penalty[member, i, j]:g}{labels.in_member(member)}: a penalty must be "
            "0 or more (inf forces a zero)."
        )

    def bad_entry(member: int) -> ValueError:
        matrix, where = S[member], labels.in_member(member)
        if not matrix.isfinite().all():
            i, j = _largest(~matrix.isfinite())
            return ValueError(
                f"{labels.entry('S', i, j)} is {matrix[i, j]:g}{where}: S must be finite in "
                f"{S.dtype}. Look for missing values, constant columns or overflow in the data."
            )
        i, j = _largest(_asymmetry(matrix))
        return ValueError(
            f"S is not symmetric{where}: {labels.entry('S', i, j)} and S[{j}, {i}] differ by "
            f"{abs(matrix[i, j] - matrix[j, i]):.3g}. If that is noise, pass (S + S.mT) / 2."
        )

    problem.reject(~(least_penalty >= 0), bad_penalty)
    problem.reject(~(asymmetry <= allowed_asymmetry), bad_entry)


def _asymmetry(S: Tensor) -> Tensor:
    variance = diagonal(S).abs()
    # A constant variable has no scale of its own, so it is measured on the largest.
    variance = variance.where(variance > 0, variance.amax(-1, keepdim=True))
    weight = variance.clamp_min(torch.finfo(S.dtype).tiny).rsqrt()
    return (S - S.mT).abs_().mul_(outer(weight))


def _largest(matrix: Tensor) -> tuple[int, int]:
    """Return the row and column of a matrix's first largest entry."""
    return divmod(int(matrix.float().argmax()), matrix.shape[-1])


def _check_diagonal(problem: Problem, variance: np.ndarray) -> None:
    limits = torch.finfo(problem.S.dtype)
    total, labels = problem.diagonal, problem.labels
    # Θᵢᵢ is between 1 and 1 / eps times the reciprocal of this, and must be representable.
    usable = (total >= limits.tiny / limits.eps) & (total <= limits.eps / limits.tiny)

    def explain(member: int) -> ValueError:
        i = int(usable[member].argmin())
        subject = labels.variable(i) + labels.in_member(member)
        if total[member, i] == np.inf:
            return ValueError(
                f"alpha is inf on the diagonal, at {subject}, but a precision's diagonal cannot "
                "be zero. Make it finite there, or pass penalize_diagonal=False."
            )
        if total[member, i] > 0:
            return ValueError(
                f"The variance plus penalty of {subject} is {total[member, i]:g}, too near the "
                f"limits of {problem.S.dtype}. Rescale the data and alpha."
            )
        return UnboundedError(
            f"The problem has no solution: {subject} has variance {variance[member, i]:g}, so its "
            "precision grows without bound. Drop the variable, or use penalize_diagonal=True "
            f"with alpha above {abs(variance[member, i]):g}."
        )

    problem.reject(np.asarray(~usable.all(axis=1)), explain)
