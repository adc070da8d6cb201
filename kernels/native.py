"""The C++ operators, behind the few calls that use them safely. Tensors are on the CPU."""

import enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import build

PADDING = 16  # kPadding in simd.h.
_ops = torch.ops.torchglasso


class Algorithm(enum.IntEnum):
    GLASSO = 0
    CAUTIOUS_GLASSO = 1
    PGLASSO = 2
    DPGLASSO = 3


RUNNING, CONVERGED, STALLED = range(3)


class Reports(NamedTuple):
    """Each block's state, as ``Report`` in task.h describes it."""

    status: np.ndarray
    sweeps: np.ndarray
    estimate: np.ndarray
    gap: np.ndarray
    linear: np.ndarray
    passes: np.ndarray
    updates: np.ndarray


def survey(S: Tensor, penalty: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's relative asymmetry, NaN if it is not finite, and its components."""
    build.load()
    asymmetry, labels = np.empty(len(S)), np.empty(S.shape[:2], dtype=np.int64)
    outputs = torch.from_numpy(asymmetry), torch.from_numpy(labels)
    _ops.survey.default(S.contiguous(), penalty.contiguous(), *outputs)
    return asymmetry, labels


def joining_edges(values: Tensor, threshold: float, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the flat places in a float32 tile where |value| > threshold and the labels differ."""
    build.load()
    places = torch.empty(values.numel(), dtype=torch.int32, device=values.device)
    labels = (part.int().contiguous() for part in (rows, columns))
    return places[: _ops.joining_edges.default(values.contiguous(), threshold, *labels, places)]


def paste_covariances(
    blocks: Tensor, layout: np.ndarray, scale: np.ndarray, matrices: Tensor
) -> None:
    """Write rescaled blocks, laid out as a ``Job``'s, into ``(B, p, p)`` in the user's units."""
    build.load()
    _ops.paste.default(blocks.contiguous(), _shared(layout), _shared(scale), matrices)


def _shared(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array))


class Start(NamedTuple):
    """A precision and a covariance, of the type of S. NaN in them counts as no information."""

    precision: Tensor
    covariance: Tensor
    is_cut: bool  # Are they rescaled (b, m, m) blocks, and not (B, p, p) in the user's units?


class Job:
    """Coordinate descent on b blocks of at most m variables, read in place from a batch.

    Parameters
    ----------
    S, penalty : Tensor
        ``(B, p, p)``, and that or ``(B, 1, 1)``. Their diagonals are ignored.
    layout : int64 array, ``(b, 2 + m)``
        Each block's member, its size, and its variables in ascending order.
    scale : float64 array, ``(b, m)``
        The factors that give the dual a unit diagonal.
    start : Start or None
    dtype
        The type of the sweeps.
    """

    def __init__(
        self,
        S: Tensor,
        penalty: Tensor,
        layout: np.ndarray,
        scale: np.ndarray,
        start: Start | None,
        dtype: torch.dtype,
        algorithm: Algorithm,
        tol: float,
        patience: int,
    ) -> None:
        build.load()
        count, m = scale.shape
        rows = -(-m // PADDING) * PADDING
        # The sweeps' own storage. What lies beyond a block's size is garbage.
        self.dual = dual = torch.empty(count, rows, rows | PADDING, dtype=dtype, device=S.device)
        warm = [None, None] if start is None else [part.contiguous() for part in start[:2]]
        self._handle = _ops.open_job.default(
            S.contiguous(),
            penalty.contiguous(),
            _shared(layout),
            _shared(scale),
            dual,
            *warm,
            start is not None and start.is_cut,
            int(algorithm),
            tol,
            patience,
        )
        self._close = _ops.close_job.default

    def __del__(self) -> None:
        if hasattr(self, "_close"):
            self._close(self._handle)

    def advance(self, max_sweeps: np.ndarray, seconds: float) -> Reports:
        """Sweep each block until it converges, stalls or has made its sweeps, or time is up."""
        reports = np.empty((len(Reports._fields), len(max_sweeps)))
        _ops.advance.default(
            self._handle, torch.from_numpy(max_sweeps), seconds, torch.from_numpy(reports)
        )
        return Reports._make(reports)

    def write_blocks(self, chosen: np.ndarray, blocks: Tensor) -> None:
        """Write the rescaled precisions of a mask's blocks into as many identity matrices."""
        _ops.write_blocks.default(self._handle, torch.from_numpy(chosen), blocks)

    def write_solutions(self, chosen: np.ndarray, matrices: Tensor) -> None:
        """Write the non-zeros of a mask's blocks, in the user's units, into ``(B, p, p)``."""
        _ops.write_solutions.default(self._handle, torch.from_numpy(chosen), matrices)
