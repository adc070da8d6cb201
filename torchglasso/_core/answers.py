"""What an engine finds for a group of blocks, and the best answer so far for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import Batch, every, put, rows_of, some
from .blocks import Blocks
from .layout import Layout
from .settings import Settings
from .warm_start import WarmStart


@dataclass
class Outcome(Batch):
    """What any engine has found for some blocks: matrices on their device, numbers on the host."""

    # An engine that keeps converged answers in a sparse form of its own gives a function instead,
    # which writes their non-zeros, in the user's units, into the ``(B, p, p)`` result.
    precision: Tensor | Callable[[Tensor], None]
    dual: Tensor | None
    linear: np.ndarray  # tr(SΘ) + ΣΛ∘|Θ|
    objective: np.ndarray
    gap: np.ndarray  # Of the whole block; inf where there is no bound.
    rounding: np.ndarray  # The objective's allowance for it.
    unbounded: np.ndarray
    culprit: np.ndarray | None = None  # The unbounded variable, if the precision does not show it.
    ratio: np.ndarray | None = None  # ‖subgradient‖₁ / ‖Θ‖₁, if that is the stopping rule.

    @classmethod
    def final(
        cls, linear: Any, gap: Any, write: Callable[..., None], dual: Any = None
    ) -> "Outcome":
        """Describe converged answers that stay with their engine."""
        return cls(write, dual, linear, linear * np.nan, gap, 0 * gap, gap < 0)


class Answers:
    """Keeps each block's best precision, and judges it by the stopping rule."""

    def __init__(self, blocks: Blocks, settings: Settings, default_max_iter: int) -> None:
        self.blocks, self.settings = blocks, settings
        self.tol = settings.tolerance(blocks.problem.S.dtype)
        self.max_iter = settings.budget(default_max_iter)  # For each block, over all its engines.
        count = len(blocks)
        self._precision: Tensor | None = None  # The identity, until something better is recorded.
        self.dual: Tensor | None = None  # NaN for the blocks that have none.
        self.linear = np.zeros(count) + blocks.size
        self.objective, self.gap = self.linear.copy(), self.linear + np.inf
        self.n_iter = np.zeros(count, dtype=np.int64)
        self.converged, self.unbounded = np.zeros((2, count), dtype=bool)
        self.solvers: list[str] = []  # Those that worked on any block, in order.
        self.given: WarmStart | None = None  # The user's start, if an engine takes it uncertified.
        self._culprits = np.full(count, -1)
        self._writers: list[Callable[[Tensor], None]] = []
        self._pieces: list[tuple[Layout, np.ndarray, Tensor]] = []

    @property
    def precision(self) -> Tensor:
        if self._precision is None:
            self._precision = self.blocks.identity()
        return self._precision

    @property
    def open(self) -> np.ndarray:
        return ~(self.converged | self.unbounded)

    def start(self, mask: np.ndarray) -> WarmStart | None:
        """Return what is known about the selected blocks, for a solver to go on from."""
        if self._precision is None and self.dual is None:
            return None
        return WarmStart(self.precision, self.dual).take(mask)

    def passes(self, index: np.ndarray, found: Outcome) -> np.ndarray:
        if found.ratio is not None:
            return (found.ratio < self.tol) & np.isfinite(found.objective)
        return found.gap <= self.tol * self.blocks.layout.size[index]

    def submit(self, index: np.ndarray, blocks: Blocks, start: WarmStart) -> None:
        """Certify and record precisions that come without a solver's state."""
        self.record(index, blocks.certify(start, self.tol).read(blocks)[0])

    def record(self, index: np.ndarray, found: Outcome) -> None:
        """Keep whichever is better for each block at the index: this answer or the last."""
        if not isinstance(found.precision, Tensor):
            return self._record_final(index, found, found.precision)
        passes = self.passes(index, found)
        self.converged[index] |= passes
        self.unbounded[index] |= found.unbounded & ~passes
        if found.culprit is not None:
            self._culprits[index] = found.culprit
        if found.dual is not None:
            if self.dual is None and len(index) < len(self.blocks):
                self.dual = torch.full_like(self.blocks.S, torch.nan)
            self.dual = found.dual if self.dual is None else put(self.dual, index, found.dual)

        # Compare objectives, or gaps where rounding hides which objective is lower.
        gain = self.objective[index] - found.objective
        tied = np.abs(gain) <= 2 * found.rounding
        better = np.where(tied, found.gap <= self.gap[index], gain > 0) & np.isfinite(gain)
        better |= passes | found.unbounded
        # The bound for a precision also holds for a better one.
        self.gap[index] = np.fmin(self.gap[index], np.where(tied, np.inf, found.gap))
        if some(better):
            index, precision = index[better], rows_of(found.precision, better)
            self.linear[index], self.objective[index] = (
                found.linear[better],
                found.objective[better],
            )
            self.gap[index] = found.gap[better]
            whole = len(index) == len(self.blocks)
            self._precision = precision if whole else put(self.precision, index, precision)

    def _record_final(self, index: np.ndarray, found: Outcome, write: Callable[..., None]) -> None:
        self._writers.append(write)
        self.converged[index], self.gap[index], self.linear[index] = True, found.gap, found.linear
        chosen = np.zeros_like(self.converged)
        chosen[index] = True
        if found.dual is not None:
            layout, factor = self.blocks.layout.take(chosen), self.blocks.factor[index]
            self._pieces.append((layout, factor, found.dual))
        # A writer puts in only the non-zeros, so an earlier dense answer must not show through.
        if every(chosen):
            self._precision = self.dual = None
        elif self._precision is not None:
            put(self._precision, index, self.blocks.take(chosen).identity())

    def culprit(self, block: int) -> int:
        """Return the variable of an unbounded block whose precision grows the most."""
        if (slot := self._culprits[block]) < 0:
            slot = int(self.blocks.growth(self.precision)[block].argmax())
        return int(self.blocks.layout.variables[block, slot])

    def write(self, matrices: Tensor) -> Tensor:
        """Put the precisions, in the user's units, into ``(B, p, p)`` diagonal matrices."""
        if self._precision is not None:
            precision = self.blocks.unscale_precision(self._precision)
            matrices = self.blocks.layout.paste(precision, matrices)
        for write in self._writers:
            write(matrices)
        return matrices

    def dual_pieces(self) -> list[tuple[Layout, np.ndarray, Tensor]]:
        """Return the dual points. Where two cover a block, the later is the one that counts."""
        dense = [] if self.dual is None else [(self.blocks.layout, self.blocks.factor, self.dual)]
        return dense + self._pieces
