"""The largest block that fits, and an α that keeps the blocks within it."""

import math

import torch

from .._foundations import memory
from .._foundations.tiles import round_up, splitting_threshold, upper_tiles
from .bounds import allowance
from .columns import Columns
from .screen import products

# A pass of more multiply–adds than this would keep a CPU's user waiting too long for a refusal.
_QUICK = 3e11
_SAMPLE = 1024
_LINKS, _LINK_BYTES = 128, 100  # For each variable, and at the peak of sorting them into blocks.


class Capacity:
    """Room for one block at a time, with its S, its dense answer and the solver's copies."""

    def __init__(self, columns: Columns, copies: int, device: torch.device) -> None:
        self._columns, self._device = columns, device
        self._per_entry = (copies + 3) * columns.dtype.itemsize
        small = self._per_entry * columns.p**2 <= memory.TRIFLE
        self._room = memory.TRIFLE if small else memory.available(device)
        self.entries = self._room / self._per_entry

    def fits(self, size: int) -> bool:
        return size**2 <= self.entries

    def most_links(self) -> int:
        """Return how many pairs to keep. With more, no W would be sparse."""
        return int(min(_LINKS * self._columns.p, self._room / _LINK_BYTES))

    def check(self, size: int, threshold: float) -> None:
        """Refuse a block that is known to have this many variables or more."""
        if self.fits(size):
            return
        limit = max(1, int(0.9 * math.sqrt(self.entries)))  # The free memory drifts.
        columns = self._columns
        level = self._splitting(limit, threshold) + 3 * allowance(columns.n, columns.narrow)
        raise memory.refusal(
            size**2 * self._per_entry,
            self._room,
            self._device,
            f"A block of at least {size:,} variables, in dense storage,",
            f"alpha={round_up(level * columns.unit)} splits it into blocks that fit.",
        )

    def _splitting(self, limit: int, threshold: float) -> float:
        columns = self._columns
        p = columns.p
        if p * p * columns.n / 2 <= _QUICK:
            tiles = products(columns, upper_tiles(p, columns.width))
            return splitting_threshold(tiles, p, threshold, lambda sizes: sizes.max() <= limit)

        # Judge from a sample the level at which fewer than `limit` variables have any edge at all.
        generator = torch.Generator("cpu").manual_seed(0)
        chosen = torch.randperm(p, generator=generator, device="cpu")[:_SAMPLE]
        chosen = chosen.sort().values.to(columns.device)
        sample, everyone = columns.vectors(chosen), torch.arange(p, device=columns.device)
        strongest = sample.new_zeros(len(sample))
        for band in everyone.split(columns.width):
            values = (sample @ columns.vectors(band).T).abs_()
            strongest = strongest.maximum(values.masked_fill_(chosen[:, None] == band, 0).amax(1))
        expected = len(sample) * limit / p
        allowed = max(0, int(expected - 4 * math.sqrt(expected)))
        return float(strongest.sort(descending=True).values[allowed])
