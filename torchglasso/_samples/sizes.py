"""How many rows each pair of variables is worth.

Gaps, uneven weights and rare answers all make a correlation noisier than the table's length says.
"""

import math
import numbers
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.errors import Labels, warn
from .._foundations.linalg import diagonal
from .._foundations.matching import as_matrix
from .._kernels.plain.reference import outer
from .gaps import is_known, mean_over_pairs
from .origin import Origin

_ALIKE = 1.15  # Pairs whose numbers of rows are within this factor of the mean count as the mean.
# Cutting two Gaussians into levels multiplies their correlation's variance: by 2.5 for even yes/no
# items. By custom EBIC ignores that, and can afford to up to this factor.
_USUAL_LOSS = 3.0
_THIN = 2  # A pair that is worth so many times fewer rows needs a penalty of its own.


class Sizes(NamedTuple):
    n: float
    overlaps: Tensor | None = None  # (..., p, p): the rows that each pair has, if they differ.
    # (p, p), on the CPU: the factor by which each pair is worth fewer than n rows, if any is. It is
    # inf for a pair that nothing is known of.
    ratios: Tensor | None = None
    whole_ratios: Tensor | None = None  # The same with the usual loss of cutting into levels too.


def sizes_of(S: ArrayLike, n_samples: ArrayLike = None) -> Sizes:
    """By default, take what ``correlation`` or ``empirical_covariance`` noted on S."""
    n: Any = getattr(S, "n_samples", None) if n_samples is None else n_samples
    if isinstance(n, list | tuple) or len(getattr(n, "shape", ())) > 0:
        overlaps = _checked_overlaps(n, S)
        ratios = _ratios(n := mean_over_pairs(overlaps), overlaps, None)
        return Sizes(n, overlaps, ratios, ratios)
    if not (isinstance(n, numbers.Real) and 1 < float(n) < math.inf):
        raise ValueError(f"n_samples is {n!r}: use the number of samples behind S.")
    return Sizes(float(n), Origin.of(S).overlaps, noise_ratios(S), noise_ratios(S, usual_loss=1))


def noise_ratios(S: ArrayLike, usual_loss: float = _USUAL_LOSS) -> Tensor | None:
    """Return the ratios that the notes on one matrix give."""
    origin, n = Origin.of(S), getattr(S, "n_samples", None)
    if n is None or S.ndim != 2:
        return None
    return _ratios(n, origin.overlaps, _for_rare_answers(origin, usual_loss))


def _ratios(n: float, overlaps: Tensor | None, ratios: Tensor | None) -> Tensor | None:
    if overlaps is not None:
        overlaps = overlaps.cpu().double()
        own = (n / overlaps).where(is_known(overlaps), torch.inf)
        own = own.where((own > _ALIKE) | (own < 1 / _ALIKE), 1)
        ratios = own if ratios is None else ratios * own
    if ratios is None:
        return None
    diagonal(ratios).fill_(1)
    return None if (ratios == 1).all() else ratios


def _for_rare_answers(origin: Origin, usual_loss: float) -> Tensor | None:
    """Between independent items, a polychoric correlation has the variance 1 / (n·Iᵢ·Iⱼ).

    I is the share of an item's Gaussian that its levels explain. Beyond the usual loss, the ratio
    rises without a jump until it is the whole loss.
    """
    if origin.ordinal is None or (cuts := origin.thresholds) is None:
        return None
    densities = (-cuts.square() / 2).exp() / math.sqrt(2 * math.pi)
    shares = torch.special.ndtr(cuts).diff()
    explained = (densities.diff().square() / shares).where(shares > 0, 0).sum(-1)
    information = cuts.new_ones(len(origin.ordinal))
    information[origin.ordinal] = explained.where(explained > 1e-12, 1)  # A constant has no edges.
    loss = 1 / outer(information)
    return loss.minimum((loss / usual_loss).square()).clamp_min(1)


def _checked_overlaps(n_samples: ArrayLike, S: ArrayLike) -> Tensor:
    overlaps = as_tensor(as_matrix(n_samples, "n_samples", column_names(S)), "n_samples")
    overlaps, p = overlaps.detach().cpu().double(), as_tensor(S, "S").shape[-1]
    if overlaps.shape != (p, p):
        raise ValueError(
            f"n_samples has shape {tuple(overlaps.shape)}: use one number, or a ({p}, {p}) matrix "
            "of the rows that each pair has."
        )
    is_valid = ((overlaps >= 0) & overlaps.isfinite()).all() and overlaps.allclose(overlaps.T)
    if not (is_valid and mean_over_pairs(overlaps) > 1):
        raise ValueError(
            "n_samples must be symmetric, finite, at least 0, and above 1 on average: use the "
            "number of rows that each pair has."
        )
    overlaps = (overlaps + overlaps.T) / 2
    diagonal(overlaps).copy_(overlaps.amax(1))
    return overlaps


def warn_of_thin_pairs(S: ArrayLike, subject: str) -> None:
    """For a method with one penalty for all pairs, name the pair that is worth the fewest rows."""
    ratios = noise_ratios(S)
    if ratios is None or ratios.max() <= _THIN:
        return
    labels, n, overlaps = Labels((), column_names(S)), S.n_samples, Origin.of(S).overlaps
    i = int(ratios.sum(1).argmax())
    j = int(ratios[i].argmax())
    pair = f"{labels.variable(i)} and {labels.variable(j)}"
    if overlaps is not None and _THIN * overlaps[i, j] < n:
        cause = f"Only {overlaps[i, j]:.0f} rows have both {pair}, where the mean is {n:.0f}"
    else:
        cause = f"Rare answers make {pair} worth only {n / ratios[i, j]:.0f} rows of {n:.0f}"
    warn(
        f"{cause}. {subject} penalises every pair alike, so such pairs will get false edges. Drop "
        "the column, or use select.ebic, which allows for each pair's own number of rows.",
        UserWarning,
    )
