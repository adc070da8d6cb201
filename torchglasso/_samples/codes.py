"""Numbers such as −99 and 999, with which survey files mark an answer that is missing."""

import itertools

import numpy as np
import torch
from torch import Tensor

from .._foundations.arrays import is_tracked
from .._foundations.errors import Labels, warn

_LONG = {
    sign * code
    for digits in range(2, 8)
    for code in (*(int(digit * digits) for digit in "6789"), 10**digits - 2, 10**digits - 3)
    for sign in (1, -1)
}
_CODES = frozenset({9, -7, -8, -9} | _LONG)
_GLANCE = 64  # So many rows clear most columns that merely end at such a number.
_NAMED = 5


def warn_of_codes(
    samples: Tensor, labels: Labels, ends: tuple[Tensor, Tensor] | None = None, gaps: bool = False
) -> None:
    """Name a code that lies far from all else in its columns. ``ends`` are their extremes."""
    if is_tracked(samples) or not samples.numel():
        return
    samples = samples.detach()
    least, greatest = ends or range_of(samples, gaps)
    if samples.ndim > 2:
        samples = samples.flatten(0, -2)
        least, greatest = least.flatten(0, -2).amin(0), greatest.flatten(0, -2).amax(0)
    low, high = least.flatten().tolist(), greatest.flatten().tolist()
    if _CODES.isdisjoint(low + high):
        return
    columns: dict[float, list[int]] = {}
    is_sure = set()
    for k, first_rows in enumerate(samples[:_GLANCE].T.cpu().numpy()):
        if _may_have_a_code(first_rows, low[k], high[k]):
            for code, is_clear in _codes_in(samples[:, k].cpu().numpy()):
                columns.setdefault(code, []).append(k)
                if is_clear:
                    is_sure.add(code)
    if is_sure:
        found = sorted({k for code in is_sure for k in columns[code]})
        more = f" and {len(found) - _NAMED} more" * (len(found) > _NAMED)
        codes = [int(code) for code in sorted(is_sure)]
        warn(
            f"X has {' and '.join(map(str, codes))} far from the other values of "
            f"{', '.join(map(labels.variable, found[:_NAMED]))}{more}. If that marks a missing "
            f"answer, it will make false edges. Put NaN there, as X.replace({codes}, np.nan) does "
            "in pandas, and pass missing= to correlation.",
            UserWarning,
        )


def range_of(samples: Tensor, gaps: bool = True) -> tuple[Tensor, Tensor]:
    """Return each column's least and greatest value, as ``(..., 1, p)``."""
    if not gaps:
        return samples.amin(-2, keepdim=True), samples.amax(-2, keepdim=True)
    least = samples.nan_to_num(torch.inf).amin(-2, keepdim=True)
    return least, samples.nan_to_num(-torch.inf).amax(-2, keepdim=True)


def _may_have_a_code(values: np.ndarray, low: float, high: float) -> bool:
    """With a code at one end, that half of the range is empty."""
    if (low in _CODES) == (high in _CODES):
        return low in _CODES
    side, middle = (1 if high in _CODES else -1), (low + high) / 2
    return not any(side * (x - middle) > 0 and x not in _CODES for x in values.tolist())


def _codes_in(column: np.ndarray) -> list[tuple[float, bool]]:
    """Return the codes at a column's ends, and for each whether chance could hardly explain it."""
    values, counts = np.unique(column[column == column], return_counts=True)
    for below, above in sorted(itertools.product(range(4), repeat=2), key=sum, reverse=True):
        inner = slice(below, len(values) - above)
        rest, outside = values[inner], [*range(below), *range(inner.stop, len(values))]
        if len(values) < below + above + 2 or not _CODES.issuperset(values[outside].tolist()):
            continue
        width = rest[-1] - rest[0]
        distances = np.maximum(rest[0] - values[outside], values[outside] - rest[-1])
        if (distances >= max(width, 3)).all() and 2 * counts[inner].sum() > counts.sum():
            is_spread = 4 * counts[inner].max() <= 3 * counts[inner].sum()
            return [
                (
                    float(values[k]),
                    counts[k] >= (2 if values[k] in _LONG else 3)
                    or (is_spread and distance >= 10 * width),
                )
                for k, distance in zip(outside, distances, strict=True)
            ]
    return []
