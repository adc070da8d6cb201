"""What can be wrong with S or α, and the error that says so."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations.errors import Labels, UnboundedError
from .._foundations.host import some
from .._foundations.linalg import diagonal
from .._kernels.plain.reference import outer


@dataclass(eq=False, repr=False)
class Validity:
    """Which problems of a flat batch are still valid."""

    valid: np.ndarray  # (B,): False for those that on_error="nan" let through.
    labels: Labels
    on_error: str

    def reject(self, faulty: np.ndarray, explain: Callable[[int], ValueError]) -> None:
        """Raise the error of the first faulty problem, or mark all of them invalid."""
        if some(faulty) and self.on_error == "raise":
            error = explain(int(faulty.argmax()))
            if len(faulty) > 1:
                error.args = (f"{error} To solve the other members, pass on_error='nan'.",)
            raise error
        self.valid &= ~faulty


def bad_penalty(penalty: Tensor, labels: Labels, member: int, name: str = "alpha") -> ValueError:
    i, j = _largest(~(penalty[member] >= 0))
    name = name if penalty.shape[-1] == 1 else labels.entry(name, i, j)
    return ValueError(
        f"{name} is {penalty[member, i, j]:g}{labels.in_member(member)}: a penalty must be 0 or "
        "more (inf forces a zero)."
    )


def bad_entry(matrix: Tensor, labels: Labels, member: int) -> ValueError:
    if not matrix.isfinite().all():
        i, j = _largest(~matrix.isfinite())
        return ValueError(
            f"{labels.entry('S', i, j)} is {matrix[i, j]:g}{labels.in_member(member)}: S must be "
            f"finite in {matrix.dtype}. Look for missing values, constant columns or overflow."
        )
    i, j = _largest(relative_asymmetry(matrix))
    return ValueError(
        f"S is not symmetric{labels.in_member(member)}: {labels.entry('S', i, j)} and S[{j}, {i}] "
        f"differ by {abs(matrix[i, j] - matrix[j, i]):.3g}. If that is noise, pass (S + S.mT) / 2."
    )


def relative_asymmetry(S: Tensor) -> Tensor:
    """Return |Sᵢⱼ − Sⱼᵢ| / √(SᵢᵢSⱼⱼ), which is finite only where S is."""
    variance = diagonal(S).abs()
    # A constant variable has no scale of its own, so it is measured on the largest.
    variance = variance.where(variance > 0, variance.amax(-1, keepdim=True))
    weight = variance.clamp_min(torch.finfo(S.dtype).tiny).rsqrt()
    return (S - S.mT).abs_().mul_(outer(weight))


def _largest(matrix: Tensor) -> tuple[int, int]:
    """Return the row and column of a matrix's first largest entry."""
    return divmod(int(matrix.float().argmax()), matrix.shape[-1])


def diagonal_fault(subject: str, variance: float, total: float, dtype: torch.dtype) -> ValueError:
    """Explain a variable that ``usable_diagonal`` turned down."""
    if total == np.inf and variance < np.inf:
        return ValueError(
            f"alpha is inf on the diagonal, at {subject}, but a precision's diagonal cannot "
            "be zero. Make it finite there, or pass penalize_diagonal=False."
        )
    if total > 0:
        return ValueError(
            f"The variance plus penalty of {subject} is {total:g}, too near the limits of {dtype}. "
            "Rescale the data and alpha."
        )
    return UnboundedError(
        f"The problem has no solution: {subject} has variance {variance:g}, so its "
        "precision grows without bound. Drop the variable, or use penalize_diagonal=True "
        f"with alpha above {abs(variance):g}."
    )
