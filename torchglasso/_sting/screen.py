"""Find the blocks, a tile of S at a time: lines 2–10 of Algorithm 1.

Rounding may join two blocks that are apart, which changes no answer. It never parts one.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._foundations.libraries import has_operators
from .._foundations.team import Team
from .._foundations.tiles import Tile, bands_of, label_components, pairs_above, upper_tiles
from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.operators import large, native
from .bounds import Sketch, allowance
from .columns import PIECE, Columns

_NARROW_FROM = 4096  # Variables. Fewer are not worth building the C++ for.
_STRIP = 32  # Tiles.
_MOST_IN_DOUBT = 1 / 32  # Of a strip. Checking more, one by one, costs more than a product.


class Links(NamedTuple):
    """Pairs i < j, on the host, with a bound on each |Sᵢⱼ| / ``unit``."""

    ends: np.ndarray  # (2, k)
    sizes: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Links]") -> "Links":
        parts = [cls(np.empty((2, 0), np.int32), np.empty(0, np.float32)), *parts]
        return cls(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))

    def above(self, threshold: float) -> np.ndarray:
        return self.ends[:, self.sizes > np.float64(threshold) * (1 - 1e-6) - 1e-30]


class Screen:
    """The components of |S| > α among the tiles seen so far.

    Attributes
    ----------
    n_covariances : int
        The pairs whose covariance has been computed from all n samples.
    found : list of Links, or None
        All the pairs that may exceed the threshold, unless they are more than ``most_links``.
    """

    def __init__(
        self,
        columns: Columns,
        threshold: float,
        sketch: Sketch | None,
        compiled: bool,
        most_links: int = 0,
    ) -> None:
        self.columns, self.sketch = columns, sketch
        narrow = columns.narrow == torch.float32
        self._fused = compiled and takes_cpu_route(columns.device) and narrow
        self.n_covariances = 0
        self.largest = 1  # The size of the largest component, as of the last merge.
        self._threshold = threshold * (1 - 1e-6) - 1e-30  # Below it, products may underflow.
        self._rounding = (allowance(columns.n, columns.narrow) ** 0.5 * columns.norms).to(
            columns.narrow
        )
        self._even = bool(((columns.norms == 1) | columns.constant).all())
        self._labels = self._own_labels = torch.arange(columns.p, device=columns.device)
        self._links: list[Tensor] = []
        self._waiting = 0
        self.found: list[Links] | None = [] if most_links else None
        self._room = most_links

    def scan(self, team: Team) -> Iterator[int]:
        """Take in this rank's tiles, and yield the area of each."""
        columns = self.columns
        if (narrow := self._narrow_screen()) is None:
            tiles = upper_tiles(columns.p, columns.width)
            yield from self._scan_tiles(itertools.islice(tiles, team.rank, None, team.size))
            return
        # Bytes serve while they decide most strips. They do not with many samples, or a low α.
        credit, slack = 3, allowance(columns.n, torch.float32)
        for rows, others in itertools.islice(
            _strips(columns.p, columns.width), team.rank, None, team.size
        ):
            height, width = rows.stop - rows.start, others.stop - others.start
            most = max(1024, int(height * width * _MOST_IN_DOUBT))
            passed = narrow.scan(rows, others, self._threshold - slack, most) if credit else None
            if passed is None:
                credit, bands = max(0, credit - 1), bands_of(width, columns.width)
                shifted = (slice(x.start + others.start, x.stop + others.start) for x in bands)
                yield from self._scan_tiles((rows, band) for band in shifted)
                continue
            area = height * width - (
                height * (height + 1) // 2 if rows.start == others.start else 0
            )
            credit, self.n_covariances = credit + 1, self.n_covariances + area
            (first, second), sizes = passed
            self._link(first, second, sizes + slack)
            yield area

    def _narrow_screen(self) -> large.NarrowScreen | None:
        columns = self.columns
        wanted = self._fused and self.sketch is None and columns.p >= _NARROW_FROM
        if not (wanted and columns.is_kept and has_operators("sparse")):
            return None
        narrow = large.NarrowScreen(columns.vectors(slice(None)))
        return narrow if narrow.works else None

    def _scan_tiles(self, tiles: Iterator[Tile]) -> Iterator[int]:
        for tile, values in products(self.columns, tiles, self.sketch):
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
        slack = allowance(self.columns.n, values.dtype)
        if not (self._even and self._threshold > slack):  # Each pair needs an allowance of its own.
            slack = 0
            values.abs_().addr_(self._rounding[rows], self._rounding[others])
        threshold = max(self._threshold - slack, 0)
        if not self._fused:
            first, second, sizes = pairs_above(values.abs_(), threshold, tile)
            self._link(first, second, sizes + slack)
            return
        # Once the links are not kept, those within a component are of no interest.
        labels = self._labels if self.found is None else self._own_labels
        places = native.joining_edges(values, threshold, labels[rows], labels[others]).long()
        if rows == others:
            places = places[places // width < places % width]
        if len(places):
            ends = places // width + rows.start, places % width + others.start
            self._link(*ends, values.take(places).abs() + slack)

    def _take_bounded(self, tile: Tile, values: Tensor, residuals: Tensor) -> None:
        # Lemma 2 rules out the pairs whose upper bound is small. The lower bound rules others in.
        values.abs_().addr_(residuals[tile[0]], residuals[tile[1]])
        first, second, upper = pairs_above(values, max(self._threshold, 0), tile)
        certain = upper - 2 * residuals[first] * residuals[second] > self._threshold
        self._link(first[certain], second[certain], upper[certain])
        pairs = torch.stack([first, second])[:, ~certain]
        for part in pairs.split(max(1, 2 * PIECE // self.columns.n), dim=1):
            labels = self._labels if self.found is None else self._own_labels
            first, second = part[:, labels[part[0]] != labels[part[1]]]
            if len(first):
                self.n_covariances += len(first)
                exact = torch.linalg.vecdot(*map(self.columns.vectors, (first, second))).abs_()
                exact += self._rounding[first] * self._rounding[second]
                found = exact > self._threshold
                self._link(first[found], second[found], exact[found])

    def _link(self, first: Tensor, second: Tensor, sizes: Tensor) -> None:
        pairs = torch.stack([first, second])
        self._room -= len(sizes)
        if self._room < 0:
            self.found = None
        elif self.found is not None and len(sizes):
            self.found.append(Links(pairs.int().cpu().numpy(), sizes.cpu().float().numpy()))
        ends = self._labels[pairs]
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


def _strips(p: int, height: int) -> Iterator[Tile]:
    """Cover the upper triangle with runs of tiles."""
    for rows in bands_of(p, height):
        for left in range(rows.start, p, _STRIP * height):
            yield rows, slice(left, min(left + _STRIP * height, p))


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
