"""The C++ operators, behind the few calls that use them safely. Tensors are on the CPU."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import build

PADDING = 16  # kPadding in simd.h.
SLICE_SECONDS = 0.1  # C++ hands control back this often, which is when Python sees Ctrl-C.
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
    _ops.survey.default(S.contiguous(), _compact(penalty), *outputs)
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


class Solved(NamedTuple):
    """A batch's answers, in its own shape. A member that is not ``converged`` has garbage."""

    precision: Tensor
    dual: Tensor
    gap: Tensor  # Per variable.
    converged: Tensor
    n_iter: Tensor
    linear: Tensor


def solve(
    S: Tensor,
    penalty: Tensor,
    precision: Tensor | None,
    covariance: Tensor | None,
    *,
    trusted: bool,
    shape: tuple[int, ...],
    penalize_diagonal: bool,
    asymmetry: float,
    screen: bool,
    tol: float,
    max_sweeps: int,
    patience: int,
    narrow: range,
) -> tuple[Solved, int, bool]:
    """Check, screen and solve a flat batch by GLASSO.

    Return too a handle, and whether every member converged. If the handle is not 0, the work has
    only paused, and the caller must ``finish`` it.

    ``precision`` and ``covariance`` are each member's start. A precision that comes alone is
    inverted. If it is not positive definite, it is ignored if ``trusted``, and is else a fault.
    Blocks whose size is in ``narrow`` are first swept in float32.
    """
    build.load()
    *outputs, paused, complete = _ops.solve.default(
        S.contiguous(),
        _compact(penalty),
        None if precision is None else precision.contiguous(),
        None if covariance is None else covariance.contiguous(),
        trusted,
        shape,
        penalize_diagonal,
        asymmetry,
        screen,
        tol,
        max_sweeps,
        patience,
        narrow.start,
        narrow.stop - 1,
        SLICE_SECONDS,
    )
    return Solved(*outputs), paused, complete


class Accuracy(NamedTuple):
    """The relative errors to which the adjoint takes Θ and then V."""

    narrow_from: int  # Blocks of this size and more are tried in float32 first.
    narrow: float  # In float32.
    wide: float  # In float64.
    slack: float  # If rounding stops float64 short of that, this many times as much will do.


def adjoint(
    S: Tensor,
    penalty: Tensor,
    precision: Tensor,
    dual: Tensor,
    gap: Tensor,
    upstream: Tensor,
    *,
    penalize_diagonal: bool,
    accuracy: Accuracy,
    max_gap: float,
    max_sweeps: int,
    patience: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a flat batch's V from (WVW)_A = G_A, the optimum's signs, and which are solved.

    A member is not if its gap is above ``max_gap``, or if its sweeps fall short.
    """
    build.load()
    solution, sign, solved, paused = _ops.adjoint.default(
        S.contiguous(),
        _compact(penalty),
        *(x.contiguous() for x in (precision, dual, gap, upstream)),
        penalize_diagonal,
        *accuracy,
        max_gap,
        max_sweeps,
        patience,
        SLICE_SECONDS,
    )
    if paused:
        finish(paused)
    return solution, sign, solved


def _compact(penalty: Tensor) -> Tensor:
    """One penalty for the whole batch stays one."""
    return (penalty if penalty.stride(0) else penalty[:1]).contiguous()


def finish(batch: int, on_pause: Callable[[], object] = lambda: None) -> None:
    """Run a paused batch to its end, and free it."""
    try:
        while not _ops.resume.default(batch, SLICE_SECONDS):
            on_pause()
    finally:
        _ops.close_batch.default(batch)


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
            _compact(penalty),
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
