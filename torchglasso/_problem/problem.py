"""Check the arguments' values: a flat batch comes in, and leaves as valid problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.host import every, some, to_device, to_host
from .._foundations.linalg import diagonal, symmetric_part
from .._kernels.native import survey
from .arguments import Arguments, read_arguments
from .faults import (
    Members,
    bad_entry,
    bad_penalty,
    diagonal_fault,
    relative_asymmetry,
    usable_diagonal,
)
from .settings import Settings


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

    def cold_start(self) -> Tensor:
        """Return diag(S + Λ)⁻¹, which is the answer for every variable that is in no block."""
        precision = memory.zeros(self.S.shape, self.S.dtype, self.S.device)
        diagonal(precision).copy_(to_device(1 / self.diagonal, self.S.device, self.S.dtype))
        return precision

    def objective(self, change: np.ndarray) -> np.ndarray:
        """Return each member's objective, from what its blocks have added to the cold start's."""
        return (1 + np.log(self.diagonal)).sum(axis=1) + change


def as_problem(S: ArrayLike, alpha: ArrayLike, settings: Settings, native: bool = False) -> Problem:
    """Read and check a solver's arguments: in C++ on the CPU, if ``native``."""
    return checked(read_arguments(S, alpha, settings, native), settings, native)


def as_finite_problem(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Problem:
    """Do all that ``as_problem`` does, but let through a diagonal that rules out a solution."""
    return checked_entries(read_arguments(S, alpha, settings), settings, native=False)


def checked(arguments: Arguments, settings: Settings, native: bool = False) -> Problem:
    """Check the values, which waits for the device."""
    problem = checked_entries(arguments, settings, native)
    check_diagonal(problem)
    return problem


def checked_entries(arguments: Arguments, settings: Settings, native: bool) -> Problem:
    S, given = arguments.S, arguments.alpha
    side, penalty = given.shape[-1], given
    if side > 1:  # ΣΛ∘|Θ| sees no other part. One matrix for the whole batch stays one.
        penalty = symmetric_part(given[:1] if given.stride(0) == 0 else given).expand_as(given)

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
        labels=arguments.labels,
        on_error=settings.on_error,
        home=arguments.home,
    )
    allowed = arguments.asymmetry
    if not every((asymmetry <= allowed) & (least >= 0)):
        problem.reject(
            ~(asymmetry <= allowed), lambda member: bad_entry(S[member], problem.labels, member)
        )
        problem.reject(~(least >= 0), lambda member: bad_penalty(given, problem.labels, member))
    if settings.penalize_diagonal:  # By now any NaN or inf in S has been replaced.
        problem.diagonal += own
    # C++ reads either triangle, so they must agree as closely as its certificate assumes.
    if native and some(asymmetry > 2 * torch.finfo(S.dtype).eps):
        problem.S = symmetric_part(S)
    return problem


def check_diagonal(problem: Problem) -> None:
    usable, labels = usable_diagonal(problem.diagonal, problem.S.dtype), problem.labels

    def explain(member: int) -> ValueError:
        i = int(usable[member].argmin())
        subject = labels.variable(i) + labels.in_member(member)
        variance = float(problem.S[member, i, i])
        return diagonal_fault(subject, variance, problem.diagonal[member, i], problem.S.dtype)

    if not every(usable):
        problem.reject(np.asarray(~usable.all(axis=1)), explain)
