"""The sparse C++ engine: GLASSO with a W that holds only its entries above a drop tolerance.

Where the graph's degree is low, W decays with distance, and memory and time grow only as p.
Where it does not, the engine finds that out within a sweep, and leaves the block to a dense one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, diags
from torch import Tensor

from ..._core.engine import Engine, follow
from ..._core.posed import Posed
from ..._core.state import State
from ..._foundations import memory
from ..._foundations.host import CPU
from ..._foundations.libraries import has_operators
from ..._foundations.progress import tick
from ..._foundations.tiles import bands_of
from ..._kernels.common.exchange import Status
from ..._kernels.operators import large

SMALLEST = 2048  # A smaller block is solved sooner in dense storage, if it fits there.
_BREAK_EVEN = 50  # So is one whose rows of W would hold more than 1 / this of its variables.
_LONGEST_ROW = 1024  # On average. A block that needs more would take hours.
_ENTRY_BYTES, _ROW_BYTES = 72, 400  # Two copies of W with spare room, and the answer's.
_SLICE = 2**11  # The columns between two checks of the clock and the keyboard.
_PATIENCE = 30  # Sweeps in which the change must halve.
_NEARLY = 1e-4  # A run that runs out of room within this gap per variable still gives its answer.


@dataclass
class SparseBlock(Posed):
    """One connected block of m variables, with one penalty for all its edges."""

    data: Callable[[], Tensor]  # Returns S, or a vector for each variable. It is called only once.
    are_vectors: bool
    variables: np.ndarray  # (m,): their rows of the data.
    scale: np.ndarray  # (m,): 1 / √(Sᵢᵢ + Λᵢᵢ)
    alpha: float
    links: Callable[[], csr_array]  # Returns at least the pairs with |S| > α, symmetrically.
    degree: float  # About the mean number of a variable's links.
    dense_fits: bool

    def longest_row(self) -> float:
        """Return how many entries the mean row of W may have."""
        row = min((memory.available(CPU) / self.size - _ROW_BYTES) / _ENTRY_BYTES, _LONGEST_ROW)
        return min(row, self.size / _BREAK_EVEN) if self.dense_fits else row


class SparsePoint(NamedTuple):
    """A positive definite precision and its dual point, in the user's units."""

    precision: csr_array | None  # A start needs none.
    dual: csr_array  # Without its diagonal.


def is_large(size: int, dense_fits: bool) -> bool:
    return size >= SMALLEST or not dense_fits


class Sparse(Engine):
    """Its state has no point if W's rows grew too long, too soon."""

    name = "glasso"
    title = "sparse glasso in C++"

    def declines(self, block: SparseBlock) -> str | None:
        # W reaches several steps along the graph.
        reaches_far = block.dense_fits and block.degree**3 > block.size / _BREAK_EVEN
        if reaches_far or block.longest_row() <= block.degree:
            return f"a variable has about {block.degree:.0f} links"
        return None if has_operators("sparse") else "its C++ is not built"

    def run(self, block: SparseBlock, state: State) -> Iterator[State]:
        yield SparseRun(block, state).finish()


def solve_sparsely(block: SparseBlock, dual: csr_array | None) -> State | None:
    """Offer a block to the engine, and return its answer if it has one."""
    state = State.new(block, None if dual is None else SparsePoint(None, dual))
    for _ in follow([Sparse()], block, state):
        pass
    return None if state.is_new or state.point is None else state


class SparseRun:
    """One block's sweeps."""

    def __init__(self, block: SparseBlock, state: State) -> None:
        self.block, self.links, self.row = block, block.links(), block.longest_row()
        self.start = None if state.point is None else state.point.dual
        self.order = large.local_order(self.links)
        # W's entries below this are dropped. It is lowered if the gap then cannot reach tol.
        self.drop = min(max(math.sqrt(block.tol) / 3, 1e-5), 0.03)
        self.sweeps, self.estimate = 0, math.inf

    def finish(self) -> State:
        block, order = self.block, self.order
        job = large.Job(
            block.data(),
            block.are_vectors,
            block.variables[order],
            block.scale[order],
            block.alpha,
            self._first_dual(),
        )
        try:
            return self._iterate(job)
        finally:
            job.close()

    def _first_dual(self) -> csr_array:
        """Zeros, which C++ moves into the box, or else the start. SciPy would drop a true zero."""
        guess = self.links.astype(np.float64) * 1e-300
        if self.start is not None:
            guess = guess + _scaled(self.start, self.block.scale)
        return guess[self.order][:, self.order]

    def _iterate(self, job: large.Job) -> State:
        target, finest = self.block.tol * job.size, 4 * torch.finfo(job.dtype).eps
        # The share of a step that is taken, and the ratio of the gap to a sweep's squared move.
        share, ratio = 1.0, 0.3
        last = halved = math.inf
        idle = 0
        while self.sweeps < self.block.max_iter and idle < _PATIENCE:
            if (sweep := self._sweep(job)) is None:
                if self.estimate > _NEARLY:
                    return self._state(None, Status.TOO_DENSE, job.size, math.inf)
                break
            if sweep.moved > last and self.sweeps > 2 and share > 0.3:
                share *= 0.7  # Columns that step at once can overshoot together.
            job.advance(share)
            self.sweeps, last = self.sweeps + 1, sweep.moved
            halved, idle = (last, 0) if last < halved / 2 else (halved, idle + 1)
            predicted = ratio * sweep.moved + sweep.dropped / 2
            self.estimate, finer = predicted / job.size, 1.0
            if predicted <= target and not sweep.failures:
                gap, linear = job.bound()
                if gap <= target and job.prove():
                    return self._state(self._point(job), Status.CONVERGED, linear, gap)
                ratio, finer = 2 * ratio, 0.7
            elif sweep.dropped > max(target, sweep.moved / 100) and self.drop > finest:
                finer, halved = max(0.2, math.sqrt(0.7 * target / sweep.dropped)), math.inf
            self.drop = max(finer * self.drop, finest)
        gap, linear = job.bound()
        point = self._point(job)
        if job.prove():
            status = Status.CONVERGED if gap <= target else Status.RUNNING
            return self._state(point, status, linear, gap)
        no_edges = point._replace(precision=csr_array(diags(self.block.scale**2)))
        return self._state(no_edges, Status.RUNNING, job.size, math.inf)

    def _sweep(self, job: large.Job) -> large.Step | None:
        """Step every column. Return their sums, or None as soon as the rows are too long."""
        sums = large.Step(0, 0, 0, 0)
        for band in bands_of(job.size, _SLICE):
            # A long row may be a hub's, so the first columns may overspend.
            room = self.row * min(job.size, 4 * band.stop) - sums.entries
            step = job.step(range(job.size)[band], self.drop, room)
            if step.entries > room:
                return None
            sums = large.Step(*np.add(sums, step))
            tick(f"sweep {self.sweeps + 1}, gap ≈ {self.estimate:.1e}")
        return sums

    def _point(self, job: large.Job) -> SparsePoint:
        edges, on_diagonal = job.precision()
        back = np.argsort(self.order)
        precision = _scaled(csr_array(edges + diags(on_diagonal))[back][:, back], self.block.scale)
        return SparsePoint(precision, _scaled(job.dual()[back][:, back], 1 / self.block.scale))

    def _state(self, point: SparsePoint | None, status: Status, linear: float, gap: float) -> State:
        numbers = status, gap / self.block.size, linear, math.nan, self.sweeps, 0, 0
        return State(point, np.array(numbers)[:, None])


def embedded(matrix: csr_array, variables: np.ndarray, p: int) -> csr_array:
    """Return the ``(p, p)`` matrix that has a block's at its variables, which are in order."""
    counts = np.zeros(p + 1, matrix.indptr.dtype)
    counts[variables + 1] = np.diff(matrix.indptr)
    index = variables.astype(matrix.indices.dtype)[matrix.indices]
    return csr_array((matrix.data, index, counts.cumsum(dtype=counts.dtype)), (p, p))


def _scaled(matrix: csr_array, scale: np.ndarray) -> csr_array:
    """Return DMD, exactly symmetric if M is."""
    units = np.repeat(scale, np.diff(matrix.indptr))
    units *= scale[matrix.indices]
    units *= matrix.data
    return csr_array((units, matrix.indices, matrix.indptr), matrix.shape)
