"""The best answer so far for each block of a group."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from .._foundations.host import members_of, put, to_host
from .._foundations.linalg import invert_definite
from .._kernels import native
from .._kernels.dispatch import kernels_for
from .._kernels.reference import outer, total
from .._problem.blocks import Blocks
from .._problem.certificate import Certificate, Reading
from .._problem.dual_point import Start
from .._problem.result import DualBlocks
from .._problem.settings import Stop


class Answers:
    """Keeps each block's best precision, and judges it by the stopping rule."""

    def __init__(self, blocks: Blocks, tol: float, stop: Stop) -> None:
        self.blocks = blocks
        self.tol = tol
        self.stop = stop
        count, m = len(blocks), blocks.size
        self._precision: Tensor | None = None  # The identity, until something better is recorded.
        self.dual: Tensor | None = None  # NaN for the blocks that have none.
        self.linear = np.zeros(count) + m
        self.objective = self.linear.copy()
        self.gap = self.linear + np.inf
        self.n_iter = np.zeros(count, dtype=np.int64)
        self.converged = np.zeros(count, dtype=bool)
        self.unbounded = np.zeros(count, dtype=bool)
        # Where an engine kept no precision to show it, the slot of the variable that is unbounded.
        self._culprits: dict[int, int] = {}
        self.hint: native.Start | None = None  # Unchecked, for a solver that repairs its start.
        # Blocks that C++ has solved stay there, sparse: the job, its blocks here, and which to use.
        self.native: list[tuple[native.Job, np.ndarray, np.ndarray]] = []
        self.sparse: csr_array | None = None  # A lone block's precision, in the user's units.
        self.solvers: set[str] = set()  # Those that worked on any block.

    @property
    def precision(self) -> Tensor:
        if self._precision is None:
            self._precision = self.blocks.identity()
        return self._precision

    @property
    def open(self) -> np.ndarray:
        return ~(self.converged | self.unbounded)

    def start(self, mask: np.ndarray) -> Start | None:
        """Return what is known about the selected blocks, for a solver to go on from."""
        if self._precision is None and self.dual is None:
            return None
        return Start(self.precision, self.dual).take(mask)

    def read(
        self, blocks: Blocks, certificate: Certificate, *others: Tensor
    ) -> tuple[Reading, list[np.ndarray]]:
        """Bring a certificate to the host, and any other tensors in the same transfer."""
        if self.stop == "subgradient":
            certificate.ratio = _subgradient_ratio(blocks, certificate)
        numbers = to_host(*others, *certificate.sums())
        return certificate.read(*numbers[len(others) :]), numbers[: len(others)]

    def passes(self, index: np.ndarray, reading: Reading) -> np.ndarray:
        if reading.ratio is not None:
            return (reading.ratio < self.tol) & np.isfinite(reading.objective)
        return reading.gap <= self.tol * self.blocks.layout.size[index]

    def submit(self, index: np.ndarray, blocks: Blocks, certificate: Certificate) -> None:
        """Read and record a certificate for the blocks at the index."""
        reading, _ = self.read(blocks, certificate)
        self.record(index, Start(*certificate.answer), reading)

    def record(self, index: np.ndarray, found: Start, reading: Reading) -> None:
        """Keep whichever is better for each block at the index: this answer or the last."""
        passes = self.passes(index, reading)
        self.converged[index] |= passes
        self.unbounded[index] |= reading.unbounded & ~passes
        if found.dual is not None:
            if self.dual is None and len(index) < len(self.blocks):
                self.dual = torch.full_like(self.blocks.S, torch.nan)
            self.dual = found.dual if self.dual is None else put(self.dual, index, found.dual)

        # Compare objectives, or gaps where rounding hides which objective is lower.
        gain = self.objective[index] - reading.objective
        tied = np.abs(gain) <= 2 * reading.rounding
        better = np.where(tied, reading.gap <= self.gap[index], gain > 0) & np.isfinite(gain)
        better |= passes | reading.unbounded
        # The bound for a precision also holds for a better one.
        self.gap[index] = np.fmin(self.gap[index], np.where(tied, np.inf, reading.gap))
        if better.any():
            index, reading = index[better], reading.take(better)
            self.linear[index], self.objective[index] = reading.linear, reading.objective
            self.gap[index] = reading.gap
            precision = members_of(found.precision, better)
            whole = len(index) == len(self.blocks)
            self._precision = precision if whole else put(self.precision, index, precision)

    def blame(self, index: np.ndarray, slots: np.ndarray) -> None:
        """Mark as unbounded the blocks at the index for which a variable's slot is not −1."""
        self.unbounded[index] |= slots >= 0
        self._culprits.update(
            zip(index[slots >= 0].tolist(), slots[slots >= 0].tolist(), strict=True)
        )

    def culprit(self, block: int) -> int:
        """Return the variable of an unbounded block whose precision grows the most."""
        slot = self._culprits.get(block)
        if slot is None:
            slot = int(self.blocks.growth(self.precision)[block].argmax())
        return int(self.blocks.layout.variables[block, slot])

    def record_native(
        self, job: native.Job, index: np.ndarray, converged: np.ndarray, reports: native.Reports
    ) -> None:
        """Record the converged blocks of a job, whose blocks are those at the index."""
        self.native.append((job, index, converged))
        index = index[converged]
        self.converged[index] = True
        self.gap[index] = reports.gap[converged]
        padding = self.blocks.size - self.blocks.layout.size[index]  # C++ sums over no padding.
        self.linear[index] = reports.linear[converged] + padding
        # C++ writes only the non-zeros, so an earlier dense answer must not show through.
        if self._precision is not None:
            identity = torch.eye(self.blocks.size, dtype=self._precision.dtype, device="cpu")
            self._precision[torch.from_numpy(index)] = identity

    def record_sparse(self, precision: csr_array, linear: float, gap: float, n_iter: int) -> None:
        """Record the converged answer of a group of one block."""
        self.sparse = precision
        self.linear[0], self.gap[0], self.n_iter[0], self.converged[0] = linear, gap, n_iter, True

    def write(self, matrices: Tensor) -> Tensor:
        """Put the precisions, in the user's units, into ``(B, p, p)`` diagonal matrices."""
        blocks = self.blocks
        if self._precision is not None:
            matrices = blocks.layout.paste(blocks.unscale_precision(self._precision), matrices)
        if self.sparse is not None:
            entries, (variables,) = self.sparse.tocoo(), blocks.layout.variables
            matrix = matrices[int(blocks.layout.member[0])].numpy()
            matrix[variables[entries.row], variables[entries.col]] = entries.data
        for job, _, converged in self.native:
            job.write_solutions(converged, matrices)
        return matrices

    def duals(self) -> list[DualBlocks]:
        """Return the dual points. Where two cover a block, the later is the one that counts."""
        layout, factor = self.blocks.layout, self.blocks.factor
        duals = [] if self.dual is None else [DualBlocks(layout, factor, self.dual)]
        for job, index, converged in self.native:
            if len(index) == len(factor):
                duals.append(DualBlocks(layout, factor, job.dual).take(converged))
            else:
                ran = np.isin(np.arange(len(factor)), index)
                duals.append(DualBlocks(layout.take(ran), factor[ran], job.dual).take(converged))
        return duals


def _subgradient_ratio(blocks: Blocks, certificate: Certificate) -> Tensor:
    """Return ‖minimum-norm subgradient‖₁ / ‖Θ‖₁ in the user's units, on which it depends."""
    precision, subgradient = certificate.precision, certificate.subgradient
    if subgradient is None:
        covariance, _ = invert_definite(precision)
        kernels = kernels_for(precision.device)
        subgradient, _ = kernels.subgradient(precision, covariance, blocks.S, blocks.penalty)
    units = outer(blocks.scale)
    return total(subgradient.abs().div_(units)) / total(units.mul_(precision).abs_())
