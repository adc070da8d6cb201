"""The sparse C++ engine: GLASSO with a W that holds only its entries above a drop tolerance.

Where the graph's degree is low, W decays with distance, and memory and time grow only as p.
Where it does not, the engine finds that out within a sweep, and leaves the block to a dense one.
"""

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array, diags, triu, vstack
from torch import Tensor

from ..._core.answers import Answers, Outcome
from ..._core.engine import Engine
from ..._core.layout import Layout, batches_of
from ..._core.problem import Problem
from ..._foundations import memory
from ..._foundations.host import CPU, every, some
from ..._foundations.progress import progress_bar
from ..._foundations.tiles import bands_of
from ..._kernels.operators import large
from ..dual_point import LassoBlocks

SMALLEST = 2048  # A smaller block is solved sooner in dense storage, if it fits there.
_BREAK_EVEN = 50  # So is one whose rows of W would hold more than 1 / this of its variables.
_LONGEST_ROW = 1024  # On average. A block that needs more would take hours.
_ENTRY_BYTES, _ROW_BYTES = 72, 400  # Two copies of W with spare room, and the answer's.
_SLICE = 2**11  # The columns between two checks of the clock and the keyboard.
_PATIENCE = 30  # Sweeps in which the change must halve.
_NEARLY = 1e-4  # A run that runs out of room within this gap per variable still gives its answer.


class SparseBlock(NamedTuple):
    """A connected block of m variables, with one penalty for all its edges."""

    data: Callable[[], Tensor]  # Returns S, or a vector for each variable. It is called only once.
    are_vectors: bool
    variables: np.ndarray  # (m,): their rows of the data.
    scale: np.ndarray  # (m,): 1 / √(Sᵢᵢ + Λᵢᵢ)
    alpha: float
    links: csr_array  # (m, m), symmetric. It has at least the pairs with |S| > α.


class SparseAnswer(NamedTuple):
    """A positive definite precision, in the user's units."""

    precision: csr_array
    dual: csr_array  # Without its diagonal.
    linear: float
    gap: float  # Of the whole block.
    n_iter: int


def is_large(size: int, dense_fits: bool) -> bool:
    return size >= SMALLEST or not dense_fits


def longest_row(size: int, degree: float, dense_fits: bool) -> float:
    """Return how many entries the mean row of W may have: 0 if it is not worth a try.

    ``degree`` is the mean number of a variable's pairs with |S| > α. W reaches several steps.
    """
    if not is_large(size, dense_fits) or (dense_fits and degree**3 > size / _BREAK_EVEN):
        return 0
    row = min((memory.available(CPU) / size - _ROW_BYTES) / _ENTRY_BYTES, _LONGEST_ROW)
    row = min(row, size / _BREAK_EVEN) if dense_fits else row
    return row if row > degree and large.is_available() else 0


class SparseRun:
    """One block's sweeps. Iterate over it for the estimated gap, and then read ``answer``.

    Attributes
    ----------
    answer : SparseAnswer or None
        None if W's rows grew too long, too soon. It may be short of the tolerance.
    """

    def __init__(
        self,
        block: SparseBlock,
        tol: float,
        max_iter: int,
        row: float,
        start: csr_array | None = None,
    ) -> None:
        self.block, self.tol, self.max_iter, self.row, self.start = block, tol, max_iter, row, start
        self.answer: SparseAnswer | None = None
        self.order = large.local_order(block.links)
        # W's entries below this are dropped. It is lowered if the gap then cannot reach tol.
        self.drop = min(max(math.sqrt(tol) / 3, 1e-5), 0.03)
        self.sweeps, self.estimate = 0, math.inf

    def __iter__(self) -> Iterator[float]:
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
            yield from self._iterate(job)
        finally:
            job.close()

    def _first_dual(self) -> csr_array:
        """Zeros, which C++ moves into the box, or else the start. SciPy would drop a true zero."""
        guess = self.block.links.astype(np.float64) * 1e-300
        if self.start is not None:
            guess = guess + _scaled(self.start, self.block.scale)
        return guess[self.order][:, self.order]

    def _iterate(self, job: large.Job) -> Iterator[float]:
        target, finest = self.tol * job.size, 4 * torch.finfo(job.dtype).eps
        # The share of a step that is taken, and the ratio of the gap to a sweep's squared move.
        share, ratio = 1.0, 0.3
        last = halved = math.inf
        idle = 0
        while self.sweeps < self.max_iter and idle < _PATIENCE:
            if (sweep := (yield from self._sweep(job))) is None:
                if self.estimate > _NEARLY:
                    return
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
                    self.answer = self._answer(job, linear, gap)
                    return
                ratio, finer = 2 * ratio, 0.7
            elif sweep.dropped > max(target, sweep.moved / 100) and self.drop > finest:
                finer, halved = max(0.2, math.sqrt(0.7 * target / sweep.dropped)), math.inf
            self.drop = max(finer * self.drop, finest)
        gap, linear = job.bound()
        self.answer = self._answer(job, linear, gap) if job.prove() else self._no_edges()

    def _sweep(self, job: large.Job) -> Generator[float, None, large.Step | None]:
        """Step every column. Return their sums, or None as soon as the rows are too long."""
        sums = large.Step(0, 0, 0, 0)
        for band in bands_of(job.size, _SLICE):
            # A long row may be a hub's, so the first columns may overspend.
            room = self.row * min(job.size, 4 * band.stop) - sums.entries
            step = job.step(range(job.size)[band], self.drop, room)
            if step.entries > room:
                return None
            sums = large.Step(*np.add(sums, step))
            yield self.estimate
        return sums

    def _answer(self, job: large.Job, linear: float, gap: float) -> SparseAnswer:
        (edges, own), back = job.precision(), np.argsort(self.order)
        precision = _scaled(csr_array(edges + diags(own))[back][:, back], self.block.scale)
        dual = _scaled(job.dual()[back][:, back], 1 / self.block.scale)
        return SparseAnswer(precision, dual, linear, gap, self.sweeps)

    def _no_edges(self) -> SparseAnswer:
        precision, size = csr_array(diags(self.block.scale**2)), len(self.order)
        return SparseAnswer(precision, csr_array((size, size)), size, math.inf, self.sweeps)


def _scaled(matrix: csr_array, scale: np.ndarray) -> csr_array:
    """Return DMD, exactly symmetric if M is."""
    units = np.repeat(scale, np.diff(matrix.indptr))
    units *= scale[matrix.indices]
    units *= matrix.data
    return csr_array((units, matrix.indices, matrix.indptr), matrix.shape)


def solve_sparsely(
    problem: Problem, layouts: list[Layout], copies: int
) -> tuple[list[Answers], list[Layout]]:
    """Try the large blocks of a dense S, before dense storage is set aside for them.

    Return the answers that have been certified, and the blocks that are left.
    """
    S, solved, left = problem.S, [], []
    for layout in layouts:
        m, rest = layout.variables.shape[1], np.ones(len(layout.size), dtype=bool)
        fits = memory.fits(S.nbytes + copies * m * m * S.element_size(), S.device)
        if problem.alpha is not None and is_large(m, fits):
            for index, alone in enumerate(batches_of([layout], 0)):
                answers = Answers(
                    LassoBlocks(problem, alone), problem.settings, Engine.default_max_iter
                )
                _solve_block(answers, float(problem.alpha[alone.owner[0]]), fits)
                solved += [answers] * every(answers.converged)
                rest[index] = not answers.converged[0]
        left += [layout.take(rest)] if some(rest) else []
    return solved, left


def _solve_block(answers: Answers, alpha: float, dense_fits: bool) -> None:
    """Judge a lone block by a sample of its rows. Record its answer only if that converges."""
    blocks = answers.blocks
    (owner,), (variables,), m = blocks.layout.owner, blocks.layout.variables, blocks.size
    S = blocks.problem.S[owner]
    degree = float((np.abs(S.numpy()[variables[:: max(1, m // 32)]]) > alpha).sum(1).mean()) - 1
    if not (row := longest_row(m, max(degree, 0), dense_fits)):
        return
    bands = (np.abs(S.numpy()[variables[band]]) > alpha for band in bands_of(m, 64))
    above = csr_array(vstack(list(map(csr_array, bands))))[:, variables]
    # Rounding can leave the two triangles of S on opposite sides of α.
    upper = triu(above + above.T, 1)
    block = SparseBlock(
        lambda: S, False, variables, blocks.factor[0], alpha, csr_array(upper + upper.T)
    )
    run = SparseRun(block, answers.tol, answers.max_iter, row)
    with progress_bar("glasso", None, "", answers.settings.progress) as bar:
        for estimate in run:
            bar.update(0, f"gap ≈ {estimate:.1e}")
    if (found := run.answer) is not None and found.gap <= answers.tol * m:
        entries, answers.n_iter[0] = found.precision.tocoo(), found.n_iter

        def write(matrices: Tensor) -> None:
            matrices[owner].numpy()[variables[entries.row], variables[entries.col]] = entries.data

        answers.record(np.arange(1), Outcome.final(found.linear, found.gap, write))
