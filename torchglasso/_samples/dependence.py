"""Variables that determine each other: a total and its parts, a copy, or shares of a whole.

The graph of such variables shows their arithmetic, and hides what else links them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, as_tensor, column_names, is_tracked
from .._foundations.errors import Labels, warn
from .._foundations.host import CPU, moved
from .._foundations.linalg import diagonal, eigh
from .._kernels.plain.reference import outer
from .origin import Origin
from .sizes import warn_of_thin_pairs

# A correlation's eigenvalue counts as zero below this, which is far above float32's rounding. The
# next must be so many times larger, or the spectrum only decays, as that of smooth signals does.
_ZERO, _GAP = 3e-5, 30
_SPARE_ROWS = 3  # Wide data is singular by nature.
_INVOLVED = 1e-2  # Of the dependent variable's coefficient.
_NAMED = 3


class Dependence(NamedTuple):
    member: int
    variable: int
    others: list[int]  # Those that determine it.
    n_dependences: int
    is_closure: bool  # Whether all the variables add up to a constant.


def find_dependence(matrices: Tensor, n: float) -> Dependence | None:
    """Look in covariances or correlations of n rows. An indefinite one shows nothing."""
    p = matrices.shape[-1]
    if p < 2 or n < p + _SPARE_ROWS:
        return None
    unit = moved(matrices.detach(), CPU, torch.float64).reshape(-1, p, p)
    variances = diagonal(unit)
    unit = (unit * outer(variances.where(variances > 0, 1).rsqrt())).nan_to_num_(0, 0, 0)
    zero = _ZERO * (1 - math.sqrt(p / n)) ** 2  # Chance alone shrinks the least one so much.
    diagonal(unit).fill_(1 - zero)
    for member in torch.linalg.cholesky_ex(unit).info.nonzero().flatten().tolist():
        values, vectors = eigh(unit[member])
        count = int((values < 0).sum())
        if count and values[0] > -_ZERO - zero and values[count] > _GAP * zero:
            linked = int((unit[member].count_nonzero(1) > 1).sum())
            found = _described(member, vectors[:, :count], linked)
            # Repeated rows can hide that data is wide. Each variable then needs all the others.
            if 4 * count <= p or len(found.others) < p - count or count == 1:
                return found
    return None


def _described(member: int, null: Tensor, linked: int) -> Dependence:
    """A total has the largest coefficient. Of two that tie, the later is taken for the copy."""
    shares = null.square().sum(1)
    variable = int((shares > 0.999 * shares.max()).nonzero()[-1])
    coefficients = null @ null[variable] / shares[variable]
    involved = (coefficients.abs() > _INVOLVED).nonzero().flatten()
    is_closure = len(involved) == linked > 2 and bool((coefficients[involved] > 0).all())
    others = [k for k in involved.tolist() if k != variable]
    return Dependence(member, variable, others, null.shape[1], is_closure)


def with_dependence(S: Tensor, samples: Tensor) -> Tensor:
    """Polychoric and pairwise estimates blur a dependence, so note any that the whole rows show."""
    origin = Origin.of(S)
    if S.ndim == 2 and len(S) > 1 and (origin.ordinal is not None or origin.overlaps is not None):
        rows = moved(samples.detach(), CPU, torch.float64)
        rows = rows if origin.overlaps is None else rows[~rows.isnan().any(1)]
        # Among a few whole rows, two rare answers could coincide by chance.
        if 2 * len(rows) >= len(samples) > 2 and (
            found := find_dependence(rows.T.cov(), len(rows))
        ):
            vars(S)["_origin"]["dependence"] = tuple(found)
    return S


def dependence_in(S: ArrayLike, n: float) -> Dependence | None:
    """A sum to a constant may show even in wide data, by the method or by the units."""
    origin, matrix = Origin.of(S), as_tensor(S, "S")
    if origin.method == "clr" or _sums_to_constant(matrix, origin.spread):
        return Dependence(0, 0, [], 1, is_closure=True)
    return Dependence(*origin.dependence) if origin.dependence else find_dependence(matrix, n)


def _sums_to_constant(matrix: Tensor, spread: Tensor | None) -> bool:
    if matrix.shape[-1] < 3 or not matrix.is_floating_point():
        return False
    spread = torch.ones_like(diagonal(matrix)) if spread is None else spread.to(matrix)
    sums, size = (matrix @ spread.unsqueeze(-1)).abs(), diagonal(matrix) * spread
    limit = 100 * torch.finfo(matrix.dtype).eps * size.sum(-1)
    return bool((sums.amax((-2, -1)) < limit).any())


def warn_of_dependence(S: ArrayLike, n: float, precision: Tensor | None = None) -> None:
    """A sum to a constant correlates each pair by −1 / (p − 1), which only enough samples show."""
    if (found := dependence_in(S, n)) is None:
        return
    *batch, p, _ = as_tensor(S, "S").shape
    if not found.is_closure:
        labels = Labels(tuple(batch), column_names(S))
        others = ", ".join(map(labels.variable, found.others[:_NAMED]))
        more = f" and {len(found.others) - _NAMED} more" * (len(found.others) > _NAMED)
        rest = f" There are {found.n_dependences} such columns." * (found.n_dependences > 1)
        warn(
            f"The data's {labels.variable(found.variable)}{labels.in_member(found.member)} is a "
            f"linear function of {others}{more}, as a total or a copy is. The edges will show "
            f"that, and hide the true ones. Drop the column.{rest}",
            UserWarning,
        )
    elif 4 * n > p * p or (precision is not None and 2 * precision.count_nonzero() > p * p):
        warn(
            f"These {p} variables sum to a constant, as log-ratios do, which by itself links every "
            "pair negatively. With so few variables for the number of samples, many edges are due "
            "to that. Trust only positive edges and the strongest negative ones.",
            UserWarning,
        )


def warn_of_tables(S: ArrayLike, wait: bool) -> None:
    """For a model, look at the matrices that come straight from tables, outside any training."""
    for matrix in S if isinstance(S, list | tuple) else [S]:
        is_noted = wait and isinstance(matrix, Tensor) and not is_tracked(matrix)
        if is_noted and Origin.of(matrix).method and (n := getattr(matrix, "n_samples", None)):
            warn_of_thin_pairs(matrix, "This model")
            warn_of_dependence(matrix, n)
