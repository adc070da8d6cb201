"""The extended Bayesian information criterion of Foygel and Drton (2010), for batches."""

import copy
import math
import numbers

import numpy as np
import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.linalg import diagonal, eigh, factorise
from .._foundations.matching import as_matrix
from .._kernels.plain.reference import outer, total, wide_dtype
from .search import fit_of

# EBIC can rise for a long way and then fall below its first minimum, as the edges that have entered
# lose their shrinkage. Without it they would gain about n·ΣΛᵢⱼ²ΘᵢᵢΘⱼⱼ. On real and synthetic data,
# no rise of more than this share of that was made good.
HOPELESS = 0.4
PATIENCE = 0.8  # α must also have fallen to this share of the best.
_HIGHEST_FLOOR = 0.15  # Of a correlation's eigenvalues. A higher one would erase real edges too.


def check_gamma(gamma: float) -> None:
    if not (isinstance(gamma, numbers.Real) and 0 <= gamma < math.inf):
        raise ValueError(f"gamma is {gamma!r}: use a number, at least 0, such as 0.5.")


def charges_of(n: Tensor | float, gamma: float, p: int, ratios: Tensor | None) -> Tensor:
    """Return what an edge costs: log n + 4γ log p.

    The likelihood is that of n rows. A pair that has only n / r of them seems to gain r times what
    it does, so it is charged r times as much.
    """
    charge = torch.as_tensor(n, dtype=torch.float64, device="cpu").log() + 4 * gamma * math.log(p)
    return charge if ratios is None else ratios * charge


def weights_for(weights: ArrayLike, S: Tensor, ratios: Tensor | None) -> ArrayLike:
    """Make each pair's penalty follow its standard error, or the noisiest would enter first."""
    if ratios is None:
        return weights
    own = 1.0 if weights is None else as_matrix(weights, "penalty_weights", column_names(S))
    return (as_tensor(own, "penalty_weights").cpu() * ratios.sqrt()).where(
        ratios.isfinite(), ratios
    )


class Ebic:
    """EBIC for ``(..., p, p)`` matrices, from as many samples each as a tensor on the CPU says."""

    def __init__(self, S: Tensor, n: Tensor, gamma: float, ratios: Tensor | None = None) -> None:
        self.n, self.scored_on, self.ratios = n, credible(S), ratios
        self.per_edge = charges_of(n, gamma, S.shape[-1], None)

    def of(self, members: np.ndarray) -> "Ebic":
        """Return the criterion of some of a batch."""
        own = copy.copy(self)
        own.n, own.scored_on, own.per_edge = (
            x[members] for x in (self.n, self.scored_on, self.per_edge)
        )
        return own

    def charge(self, precision: Tensor) -> Tensor:
        if self.ratios is not None:
            return self.per_edge * self.ratios.where(precision.triu(1).cpu() != 0, 0).sum((-2, -1))
        edges = (precision.count_nonzero((-2, -1)).cpu().double() - precision.shape[-1]) / 2
        return self.per_edge * edges

    def misfit(self, precision: Tensor) -> Tensor:
        return -self.n * fit_of(self.scored_on, precision)

    def score(self, precision: Tensor) -> Tensor:
        return self.charge(precision) + self.misfit(precision)

    def is_hopeless(
        self, rise: Tensor, fall: Tensor, span: float, precision: Tensor, penalty: Tensor
    ) -> Tensor:
        """Can a score that has risen so, as α fell to a share of its best, no longer recover?

        ``span`` is the ratio of the grid's ends.
        """
        # With a singular S, some n / 2 edges for each variable gain n·log(1 / α) between them.
        # If edges are cheap enough, the far end of the grid can then win.
        unbounded = (self.n <= precision.shape[-1]) & (self.per_edge < 2 * math.log(span))
        if not (due := ~unbounded & (fall <= PATIENCE)).any():
            return due
        gains = (penalty * outer(diagonal(precision).sqrt())).square_().where(precision != 0, 0)
        shrinkage = self.n * total(gains.triu_(1)).cpu().double()
        return due & (rise > HOPELESS * shrinkage)


def credible(S: Tensor) -> Tensor:
    """Return the matrices to score a fit on: S, unless that is indefinite.

    A wild Θ would then seem to fit without limit. The most negative eigenvalue shows how far the
    others can be out, so none is taken to be smaller than that is large.
    """
    scale = outer(diagonal(S).where(diagonal(S) > 0, 1).sqrt()).to(wide_dtype(S))
    unit = (S / scale).nan_to_num_(0)
    diagonal(unit).add_(S.shape[-1] * 8 * torch.finfo(S.dtype).eps)
    if (definite := factorise(unit)[1].isfinite()).all():
        return S
    values, vectors = eigh(unit)
    values = values.maximum(values[..., :1].neg().clamp_max(_HIGHEST_FLOOR)).unsqueeze(-2)
    return S.where(definite[..., None, None], vectors * values @ vectors.mT * scale)
