"""The density of a mixture's components. Nothing here holds state."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions

from .._core.result import Result
from .._foundations.gaussian import Factor, log_density
from .._foundations.linalg import invert_definite
from ._fused import fused, operators
from ._moments import Moments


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
    X: Tensor, stats: Moments, result: Result, df: float | None, output: Output, in_cpp: bool
) -> Tensor:
    """Score points under the components that a step has just solved for.

    X is ``(n, p)`` for them all, or ``(..., n, p)`` with a set for each.
    """
    given, precisions = (X, stats.weights, stats.means), result.precision
    shape = *stats.means.shape, X.shape[-1]
    is_tied = len(shape) == 3 and precisions.shape == (1, *shape[1:]) != shape
    are_alike = X.dtype == stats.means.dtype == precisions.dtype
    if not (in_cpp and are_alike and (is_tied or precisions.shape == shape)):
        return _in_torch((*given, precisions), df, output)
    if (known := _inverses(result)) is None:
        return _in_torch((*given, precisions), df, output)
    if is_tied:
        precisions = precisions.expand(shape)
        known = known[0].expand(shape).contiguous(), known[1].expand(shape[0]).contiguous()
    return fused(_DensityInCpp(output, df, *known), *given, precisions)[0]


def _in_torch(inputs: Sequence[Tensor], df: float | None, output: Output) -> Tensor:
    X, weights, means, precisions = inputs
    return Components(weights, means, Factor.of(precisions), df).score(X, output)


def _inverses(result: Result) -> tuple[Tensor, Tensor] | None:
    """Return each near Θ⁻¹ and log det Θ, from the certificate if it can. None if Θ is invalid."""
    start, precisions = result._start, result.precision
    if start is not None and getattr(start, "logdets", None) is not None:
        duals: Any = start.dense_dual()
        return duals, torch.from_numpy(start.logdets)
    inverses, logdets = invert_definite(precisions.detach().double())
    return (
        (inverses.to(precisions.dtype).contiguous(), logdets) if logdets.isfinite().all() else None
    )


class _DensityInCpp:
    """It takes the points, weights, means and precisions. Any dimensions may stand for K."""

    def __init__(self, output: Output, df: float | None, inverses: Tensor, logdets: Tensor) -> None:
        self._output, self._df, self._known = output, df, [inverses, logdets]

    def plain(self, inputs: Sequence[Any]) -> Sequence[Tensor]:
        return (_in_torch(inputs, self._df, self._output),)

    def forward(self, inputs: Sequence[Any]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        inverses, logdets = self._known
        self._known.clear()  # A checkpoint can free only what is saved through autograd.
        scores, *kept = operators.density.default(*inputs, logdets, self._output, self._df or 0.0)
        return (scores,), (inverses, *kept)

    def backward(
        self, saved: Sequence[Any], upstream: Sequence[Any], needs: Sequence[bool]
    ) -> Sequence[Tensor | None]:
        return operators.density_backward.default(*saved, *upstream, self._output, self._df or 0.0)
