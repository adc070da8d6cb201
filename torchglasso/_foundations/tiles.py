"""Walk the pairs of p variables in tiles, and follow the graph that they make."""

import bisect
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

Tile: TypeAlias = tuple[slice, slice]

_STRONGEST = 2**20  # The edges that a search for a splitting α keeps.


def tile_width(device: torch.device) -> int:
    """Return a width at which products run at full speed: on a CPU, within its cache."""
    return 1024 if device.type == "cpu" else 8192


def bands_of(p: int, width: int) -> list[slice]:
    return [slice(first, min(first + width, p)) for first in range(0, p, width)]


def upper_tiles(p: int, width: int) -> Iterator[Tile]:
    """Cover the upper triangle, row by row."""
    bands = bands_of(p, width)
    return ((rows, columns) for i, rows in enumerate(bands) for columns in bands[i:])


def pairs_above(values: Tensor, threshold: float, tile: Tile) -> tuple[Tensor, Tensor, Tensor]:
    """Return the pairs i < j of a tile whose values exceed the threshold, and those values."""
    rows, columns = tile
    if values.is_cpu:  # NumPy finds a few entries several times faster than torch.
        places = torch.from_numpy(np.flatnonzero(values.numpy() > threshold))
    else:
        places = (values > threshold).flatten().nonzero().squeeze(1)
    width = values.shape[1]
    if rows == columns:
        places = places[places // width < places % width]
    row, column = places // width, places % width
    return row + rows.start, column + columns.start, values[row, column]


def label_components(p: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label p nodes by the components that some links make, in the order of their first nodes."""
    links = csr_array((np.ones(len(first), dtype=bool), (first, second)), shape=(p, p))
    return connected_components(links, directed=False)[1].astype(np.int64)


def splitting_threshold(
    tiles: Iterable[tuple[Tile, Tensor]], p: int, floor: float, fits: Callable[[np.ndarray], bool]
) -> float:
    """Return a threshold on the tiles' magnitudes at which the components' sizes pass ``fits``.

    It is the least such, unless that would leave more than a million edges.
    """
    kept: list[tuple[Tensor, ...]] = []
    for tile, values in tiles:
        kept.append(pairs_above(values.abs_(), floor, tile))
        if sum(len(part[0]) for part in kept) > 2 * _STRONGEST:
            edges = [torch.cat(column) for column in zip(*kept, strict=True)]
            floor = float(edges[2].cpu().kthvalue(len(edges[2]) - _STRONGEST).values)
            kept = [tuple(column[edges[2] > floor] for column in edges)]
    first, second, strength = (torch.cat(x).cpu().numpy() for x in zip(*kept, strict=True))

    def splits(level: float) -> bool:
        strong = strength > level
        return fits(np.bincount(label_components(p, first[strong], second[strong])))

    levels = np.append(floor, np.quantile(strength, np.linspace(0, 1, 257)) if len(first) else [])
    return float(levels[bisect.bisect_left(levels, True, hi=len(levels) - 1, key=splits)])


def round_up(value: float) -> str:
    """Print a threshold to three digits, with room to spare for rounding."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value * 1.002 / unit) * unit:.3g}"
