"""Find the blocks, a tile of S at a time: lines 2–10 of Algorithm 1.

Rounding may join two blocks that are apart, which changes no answer. It never parts one.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._foundations.team import Team
from .._foundations.tiles import Tile, label_components, pairs_above, upper_tiles
from .._kernels import native
from .bounds import Sketch, allowance
from .columns import PIECE, Columns


class Screen:
    """The components of |S| > α among the tiles seen so far.

    Attributes
    ----------
    n_covariances : int
        The pairs whose covariance has been computed from all n samples.
    """

    def __init__(
        self, columns: Columns, threshold: float, sketch: Sketch | None, compiled: bool
    ) -> None:
        self.columns, self.sketch = columns, sketch
        self._fused = compiled and columns.device.type == "cpu" and columns.narrow == torch.float32
        self.n_covariances = 0
        self.largest = 1  # The size of the largest component, as of the last merge.
        self._threshold = threshold * (1 - 1e-6) - 1e-30  # Below it, products may underflow.
        self._rounding = (allowance(columns.n, columns.narrow) ** 0.5 * columns.norms).to(
            columns.narrow
        )
        self._even = bool(((columns.norms == 1) | columns.constant).all())
        self._labels = torch.arange(columns.p, device=columns.device)
        self._links: list[Tensor] = []
        self._waiting = 0

    def scan(self, team: Team) -> Iterator[int]:
        """Take in this rank's tiles, and yield the area of each."""
        columns = self.columns
        tiles = itertools.islice(upper_tiles(columns.p, columns.width), team.rank, None, team.size)
        for tile, values in products(columns, tiles, self.sketch):
            if self.sketch is None:
                self._take_exact(tile, values)
            else:
                self._take_bounded(tile, values, self.sketch.residuals)
            yield values.numel()

    def labels(self) -> np.ndarray:
        self._merge()
        return self._labels.cpu().numpy()

    def _take_exact(self, tile: Tile, values: Tensor) -> None:
        rows, others = tile
        height, width = values.shape
        self.n_covariances += height * (height - 1) // 2 if rows == others else height * width
        threshold = self._threshold - allowance(self.columns.n, values.dtype)
        if not (self._even and threshold > 0):  # Each pair needs an allowance of its own.
            threshold = self._threshold
            values.abs_().addr_(self._rounding[rows], self._rounding[others])
        threshold = max(threshold, 0)
        if not self._fused:
            self._link(*pairs_above(values.abs_(), threshold, tile)[:2])
            return
        places = native.joining_edges(values, threshold, self._labels[rows], self._labels[others])
        if len(places):
            self._link(places // width + rows.start, places % width + others.start)

    def _take_bounded(self, tile: Tile, values: Tensor, residuals: Tensor) -> None:
        # Lemma 2 rules out the pairs whose upper bound is small. The lower bound rules others in.
        values.abs_().addr_(residuals[tile[0]], residuals[tile[1]])
        first, second, upper = pairs_above(values, max(self._threshold, 0), tile)
        certain = upper - 2 * residuals[first] * residuals[second] > self._threshold
        self._link(first[certain], second[certain])
        pairs = torch.stack([first, second])[:, ~certain]
        for part in pairs.split(max(1, 2 * PIECE // self.columns.n), dim=1):
            first, second = part[:, self._labels[part[0]] != self._labels[part[1]]]
            if len(first):
                self.n_covariances += len(first)
                exact = torch.linalg.vecdot(*map(self.columns.vectors, (first, second))).abs_()
                found = exact + self._rounding[first] * self._rounding[second] > self._threshold
                self._link(first[found], second[found])

    def _link(self, first: Tensor, second: Tensor) -> None:
        ends = self._labels[torch.stack([first, second])]
        ends = ends[:, ends[0] != ends[1]]
        if ends.numel():
            self._links.append(ends)
            self._waiting += ends.shape[1]
        if self._waiting >= self.columns.p // 4:  # A merge takes time in proportion to p.
            self._merge()

    def _merge(self) -> None:
        if self._links:
            merged = label_components(self.columns.p, *torch.cat(self._links, 1).cpu().numpy())
            self._labels = torch.from_numpy(merged).to(self._labels.device)[self._labels]
            self.largest = int(self._labels.bincount().max())
            self._links, self._waiting = [], 0


def products(
    columns: Columns, tiles: Iterator[Tile], sketch: Sketch | None = None
) -> Iterator[tuple[Tile, Tensor]]:
    """Yield each tile of S / ``unit``, or the sketch's estimate of it, in one reused buffer."""
    read = columns.vectors if sketch is None else sketch.coordinates.__getitem__
    side = min(columns.p, columns.width)
    buffer = torch.empty(side * side, dtype=columns.narrow, device=columns.device)
    for rows, band in itertools.groupby(tiles, key=lambda tile: tile[0]):
        left = read(rows)
        for tile in band:
            right = read(tile[1])
            values = buffer[: len(left) * len(right)].view(len(left), len(right))
            yield tile, torch.mm(left, right.T, out=values)


def join(labellings: list[np.ndarray]) -> np.ndarray:
    """Return the components that several ranks' components make together."""
    p = len(labellings[0])
    leaders = []
    for labels in labellings:
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        leaders.append(first[inverse])
    return label_components(p, np.tile(np.arange(p), len(leaders)), np.concatenate(leaders))
