"""The density of Gaussians, and of Student's t, that are given by their precisions."""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, distributions

from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.plain.reference import wide_dtype
from .arithmetic import full_precision
from .arrays import can_read_values
from .linalg import diagonal

# The plain product xᵀΘx is trusted while its diagonal terms are at most this many times its value.
_CANCELLATION = {torch.float32: 100, torch.float64: 1e6}
_PROBES = 4
_CPU_PIECE = 2**19  # Entries of centred points that stay in the CPU's cache.


class Factor(NamedTuple):
    """Θ = UUᵀ for ``(..., p, p)`` precisions, in the widest type.

    A float32 precision can be positive definite, and yet too ill-conditioned to factorise in
    float32. U is upper triangular, so that U⁻ᵀ is the covariance's own Cholesky factor.
    """

    upper: Tensor  # The identity for a problem that is invalid, which then spoils no gradient.
    logdet: Tensor  # NaN for such a problem.

    @classmethod
    def of(cls, precision: Tensor) -> "Factor":
        wide = precision.to(wide_dtype(precision))
        identity = torch.eye(wide.shape[-1], dtype=wide.dtype, device=wide.device)
        valid = ~wide[..., :1, :1].isnan()
        lower, info = torch.linalg.cholesky_ex(wide.where(valid, identity).flip(-2, -1))
        logdet = 2 * diagonal(lower).log().sum(-1)
        return cls(lower.flip(-2, -1), logdet.where(valid[..., 0, 0] & (info == 0), torch.nan))

    def squared_distances(self, points: Tensor, means: Tensor | None) -> Tensor:
        """Return ‖Uᵀ(x − mean)‖² for ``(..., n, p)`` points: a sum with nothing to cancel."""
        upper = self.upper.to(points.dtype)
        with full_precision(upper):
            if means is not None and is_shared(points, means, upper):
                squares = _between(points, means, upper)
            else:
                squares = in_pieces(lambda x: _squares(x @ upper), points, _as_centres(means))
        return squares.masked_fill(self.logdet.isnan().unsqueeze(-1), torch.nan)

    def distribution(self, mean: Tensor, precision: Tensor) -> distributions.MultivariateNormal:
        """Return the Gaussians with ``(..., p)`` means, in the type of those."""
        upper = self.upper
        identity = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
        scale = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        scale = scale.masked_fill(self.logdet.isnan()[..., None, None], torch.nan)
        # torch's checks would wait for the device, and refuse a batch with one invalid problem.
        normal = distributions.MultivariateNormal(
            mean, scale_tril=scale.to(mean.dtype), validate_args=False
        )
        # torch would compute this from the factor, and lose the exact zeros.
        vars(normal)["precision_matrix"] = precision.to(mean.dtype).expand_as(normal.scale_tril)
        return normal


def is_shared(points: Tensor, means: Tensor, matrix: Tensor) -> bool:
    """Say whether the last dimension of the batch has several means, and nothing else varies."""
    alike = all(x.ndim < 3 or x.shape[-3] == 1 for x in (points, matrix))
    return alike and means.ndim > 1 and means.shape[-2] > 1


def may_look_at(tensor: Tensor) -> bool:
    """Say whether Python can branch on a tensor's values without making a GPU wait."""
    return can_read_values() and takes_cpu_route(tensor.device)


def plain_distances(points: Tensor, means: Tensor | None, precision: Tensor) -> Tensor | None:
    """Return xᵀΘx with no factorisation, unless a few of the points show that its terms cancel."""
    if not (may_look_at(precision) and points.numel()):
        return None
    precision = precision.to(points.dtype)
    if means is not None and is_shared(points, means, precision):
        return _plain_between(points, means, precision)

    def product(centred: Tensor) -> Tensor:
        return torch.linalg.vecdot(centred @ precision, centred)

    with full_precision(precision):
        squares = in_pieces(product, points, _as_centres(means))
        step = -(-points.shape[-2] // _PROBES)
        with torch.no_grad():
            few = points[..., ::step, :] - (0 if means is None else means.unsqueeze(-2))
            terms = (few.square() * diagonal(precision).unsqueeze(-2)).sum(-1)
            is_sound = terms <= _CANCELLATION[terms.dtype] * squares[..., ::step]
    return squares.relu() if is_sound.all() else None


def plain_logdet(precision: Tensor) -> Tensor | None:
    """Return logdet Θ from a factorisation in its own type, unless that has a small pivot."""
    lower, info = torch.linalg.cholesky_ex(precision)
    pivots = diagonal(lower).square()
    is_sound = diagonal(precision) <= _CANCELLATION[pivots.dtype] * pivots
    return pivots.log().sum(-1, dtype=torch.float64) if is_sound.all() and not info.any() else None


def _squares(vectors: Tensor) -> Tensor:
    return torch.linalg.vecdot(vectors, vectors)


def in_pieces(score: Callable[[Tensor], Tensor], points: Tensor, centres: Tensor | None) -> Tensor:
    """Score ``(..., n, p)`` points less their ``(..., 1, p)`` centres."""
    if centres is None:
        return score(points)
    rows = max(256, _CPU_PIECE // max(1, centres.numel()))
    if not points.is_cpu or torch.compiler.is_compiling() or points.shape[-2] <= 2 * rows:
        return score(points - centres)
    return torch.cat([score(part - centres) for part in points.split(rows, -2)], -1)


def _as_centres(means: Tensor | None) -> Tensor | None:
    return None if means is None else means.unsqueeze(-2)


def _between(points: Tensor, means: Tensor, upper: Tensor) -> Tensor:
    """Return ``(..., K, n)`` distances under one precision, with no ``(K, n, p)`` tensor.

    ‖z − m‖² = ‖z‖² − 2z·m + ‖m‖² cancels for a point near its mean, so it is summed in float64.
    """
    points, upper = (x.squeeze(-3) if x.ndim > 2 else x for x in (points, upper))
    origin, wide = means.detach().nan_to_num(0, 0, 0).mean(-2, keepdim=True), wide_dtype(upper)
    z, m = (((x - origin) @ upper).to(wide) for x in (points, means))
    squares = (_squares(m).unsqueeze(-1) + _squares(z).unsqueeze(-2)).sub(m @ z.mT, alpha=2)
    return squares.to(upper.dtype).relu()


def _plain_between(points: Tensor, means: Tensor, precision: Tensor) -> Tensor | None:
    """Return the same from Θ itself, in its own type, unless a few points show cancellation."""
    points, precision = (x.squeeze(-3) if x.ndim > 2 else x for x in (points, precision))
    origin, step = means.detach().mean(-2, keepdim=True), -(-points.shape[-2] // _PROBES)
    x, m = points - origin, means - origin
    with full_precision(precision):
        pulls = m @ precision
        own, theirs = torch.linalg.vecdot(x @ precision, x), torch.linalg.vecdot(pulls, m)
        squares = ((-2 * pulls) @ x.mT + own.unsqueeze(-2)).add_(theirs.unsqueeze(-1))
        terms = x.detach()[..., ::step, :].square() @ diagonal(precision.detach()).unsqueeze(-1)
    nearest = squares.detach()[..., ::step].amin(-2) + x.shape[-1]
    is_sound = terms.squeeze(-1) <= _CANCELLATION[terms.dtype] * nearest
    return squares.relu_() if is_sound.all() else None


def check_df(df: object) -> None:
    if not (df is None or (isinstance(df, numbers.Real) and 0 < float(df) < math.inf)):
        raise ValueError(f"df is {df!r}: use a number above 0, or None for a Gaussian")


def refuse_student(df: float | None) -> None:
    if df is not None:
        raise ValueError("torch has no multivariate Student's t: call log_prob, or drop df.")


def log_density(squared_distances: Tensor, logdet: Tensor, p: int, df: float | None) -> Tensor:
    """Return the log-densities of ``(..., n)`` points, from ``(...)`` log-determinants."""
    if df is None:
        constant, terms, weight = -p * math.log(2 * math.pi) / 2, squared_distances, 0.5
    else:
        terms, weight = (squared_distances / df).log1p(), (df + p) / 2
        constant = math.lgamma(weight) - math.lgamma(df / 2) - p * math.log(df * math.pi) / 2
    return (logdet / 2 + constant).to(terms.dtype).unsqueeze(-1).sub(terms, alpha=weight)
