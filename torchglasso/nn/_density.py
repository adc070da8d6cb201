"""The density of a mixture's components. Nothing here holds state."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions

from .._core.result import Result
from .._foundations.gaussian import Factor, log_density
from .._foundations.linalg import factorise, invert_unchecked
from ._fused import Kernels, fused
from ._moments import Moments

# log det Θ has the gradient Θ⁻¹. The dual point itself will not do: the rest of the gradient has
# Θ's own error, and nearly cancels this part. Each step of Newton's method squares the difference.
_REFINEMENTS = 2


class Output(enum.IntEnum):
    """What a density gives for n points. It is mirrored in density.h."""

    DISTANCES = 0  # (K, n), and squared.
    JOINT = 1  # (K, n)
    MIXTURE = 2  # (n,)


class Components(NamedTuple):
    weights: Tensor  # Exactly 0 for a component that has been dropped.
    means: Tensor
    factor: Factor  # Of K precisions, or of the one that they share.
    df: float | None = None

    def distances(self, X: Tensor) -> Tensor:
        """Return the ``(K, n)`` squared distances."""
        return self.factor.squared_distances(X, self.means.to(X.dtype))

    def joint(self, X: Tensor, distances: Tensor | None = None) -> Tensor:
        """Return log πₖ + log f(x | μₖ, Θₖ), as ``(K, n)``."""
        distances, dropped = (
            self.distances(X) if distances is None else distances,
            self.weights == 0,
        )
        # The logarithm of 0 would make the gradient NaN.
        prior = self.weights.masked_fill(dropped, 1).log().masked_fill(dropped, -torch.inf)
        return log_density(distances, self.factor.logdet + 2 * prior, X.shape[-1], self.df)

    def score(self, X: Tensor, output: Output) -> Tensor:
        if output == Output.DISTANCES:
            return self.distances(X)
        return self.joint(X) if output == Output.JOINT else self.joint(X).logsumexp(0)

    def sample(self, n: int) -> Tensor:
        labels = torch.multinomial(self.weights, n, replacement=True)
        points = self.means.new_empty(n, self.means.shape[1]).normal_()
        for k, upper in enumerate(
            self.factor.upper.to(points.dtype).expand(len(self.means), -1, -1)
        ):
            noise = points[labels == k]
            points[labels == k] = torch.linalg.solve_triangular(
                upper, noise, upper=True, left=False
            )
        if self.df is not None:
            spread = distributions.Chi2(points.new_tensor(self.df)).sample((n, 1)) / self.df
            points *= spread.rsqrt()
        return points + self.means[labels]


def score(
    X: Tensor, stats: Moments, result: Result, df: float | None, output: Output, kernels: Kernels
) -> Tensor:
    """Score points under the components that a step has just solved for.

    X is ``(n, p)`` for them all, or ``(..., n, p)`` with a set for each.
    """
    given, precisions = (X, stats.weights, stats.means), result.precision
    shape = *stats.means.shape, X.shape[-1]
    is_tied = len(shape) == 3 and precisions.shape == (1, *shape[1:]) != shape
    are_alike = X.dtype == stats.means.dtype == precisions.dtype
    if kernels is None or not (are_alike and (is_tied or precisions.shape == shape)):
        return _in_torch((*given, precisions), df, output)
    logdets, duals = _from_certificate(result)
    if is_tied:
        precisions, logdets = precisions.expand(shape), logdets.expand(shape[0]).contiguous()
        duals = None if duals is None else duals.expand(shape).contiguous()
    return fused(FusedDensity(kernels, output, df or 0.0, logdets, duals), *given, precisions)[0]


def _in_torch(inputs: Sequence[Tensor], df: float | None, output: Output) -> Tensor:
    X, weights, means, precisions = inputs
    return Components(weights, means, Factor.of(precisions), df).score(X, output)


def _from_certificate(result: Result) -> tuple[Tensor, Tensor | None]:
    """Return each log det Θ, and the dual points if those are known to be near Θ⁻¹."""
    start = result._start
    if start is None or start.logdets is None:
        logdets = factorise(result.precision.detach().double())[1]
        return logdets.where(logdets.isfinite(), torch.nan), None
    return start.logdets, start.dual if start.is_near_inverse else None


class FusedDensity:
    """It takes the points, weights, means and precisions. Any dimensions may stand for K."""

    def __init__(
        self, kernels: Kernels, output: Output, df: float, logdets: Tensor, duals: Tensor | None
    ) -> None:
        self.kernels, self._kind = kernels, (output, df)
        self._logdets, self._duals = logdets, duals

    def plain(self, inputs: Sequence[Any]) -> Sequence[Tensor]:
        output, df = self._kind
        return (_in_torch(inputs, df or None, output),)

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Any]]:
        duals, self._duals = self._duals, None  # A checkpoint frees only what autograd has saved.
        scores, *kept = self.kernels.density(*inputs, self._logdets, *self._kind)
        return (scores,), (*kept, duals)

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        *others, inverses = saved
        precisions, refinements = saved[3], _REFINEMENTS
        if self._kind[0] == Output.DISTANCES:  # They owe nothing to log det Θ.
            inverses, refinements = precisions, 0
        elif inverses is None:
            inverses, refinements = invert_unchecked(precisions.double()).to(precisions.dtype), 0
        return self.kernels.density_backward(*others, inverses, *upstream, *self._kind, refinements)
