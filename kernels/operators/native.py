"""The C++ operators, behind the few calls that use them safely. Tensors are on the CPU."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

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


def survey(S: Tensor, penalty: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return each problem's relative asymmetry, NaN if it is not finite, and its components."""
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
) -> tuple[Any, ...]:
    """Check, screen and solve a flat batch by GLASSO.

    Return, in the batch's shape, the precisions, dual points, gaps per variable, convergence,
    sweeps and linear terms. A problem that has not converged has garbage. Then come a handle, and
    whether all converged. If the handle is not 0, the work has only paused, and must be given to
    ``finish``.

    ``precision`` and ``covariance`` are each problem's start. A precision that comes alone is
    inverted. If it is not positive definite, it is ignored if ``trusted``, and is else a fault.
    Blocks whose size is in ``narrow`` are first swept in float32.
    """
    build.load()
    return _ops.solve.default(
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


def adjoint(
    S: Tensor,
    penalty: Tensor,
    matrices: Sequence[Tensor],
    *,
    penalize_diagonal: bool,
    accuracy: tuple[int, float, float],
    max_gap: float,
    max_sweeps: int,
    patience: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a flat batch's V from (WVW)_A = G_A, the optimum's signs, and which are solved.

    The matrices are the precisions, dual points, gaps and G. A problem is not solved if its gap is
    above ``max_gap``, or if its sweeps fall short. ``accuracy`` holds the size from which blocks
    are tried in float32 first, and the relative errors to aim for in float32 and in float64.
    """
    build.load()
    solution, sign, solved, paused = _ops.adjoint.default(
        S.contiguous(),
        _compact(penalty),
        *(x.contiguous() for x in matrices),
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


class Job:
    """Coordinate descent on b blocks of at most m variables, read in place from a batch.

    Parameters
    ----------
    S, penalty : Tensor
        ``(B, p, p)``, and that or ``(B, 1, 1)``. Their diagonals are ignored.
    layout : int64 array, ``(b, 2 + m)``
        Each block's problem, its size, and its variables.
    scale : float64 array, ``(b, m)``
        The factors that give the dual a unit diagonal.
    start : a precision and a covariance, or None
        Of the type of S. NaN in them counts as no information.
    is_cut : bool
        Whether those are rescaled ``(b, m, m)`` blocks, and not ``(B, p, p)`` in the user's units.
    dtype
        The type of the sweeps.
    """

    def __init__(
        self,
        S: Tensor,
        penalty: Tensor,
        layout: np.ndarray,
        scale: np.ndarray,
        start: tuple[Tensor, Tensor] | None,
        is_cut: bool,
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
        warm = [None, None] if start is None else [part.contiguous() for part in start]
        self._handle = _ops.open_job.default(
            S.contiguous(),
            _compact(penalty),
            _shared(layout),
            _shared(scale),
            dual,
            *warm,
            is_cut,
            int(algorithm),
            tol,
            patience,
        )
        self.sweeps = np.zeros(count, np.int64)
        self._close = _ops.close_job.default

    def __del__(self) -> None:
        if hasattr(self, "_close"):
            self._close(self._handle)

    def advance(self, max_sweeps: np.ndarray) -> bool:
        """Sweep each block until it converges, stalls or has made its sweeps, or time is up.

        Return whether there is more to do. The attributes that this sets are ``Report``'s in
        task.h.
        """
        table = np.empty((7, len(max_sweeps)))
        _ops.advance.default(self._handle, _shared(max_sweeps), SLICE_SECONDS, _shared(table))
        self.status, sweeps, self.estimate, self.gap, self.linear, self.passes, self.updates = table
        self.sweeps = sweeps.astype(np.int64)
        return bool(((self.status == RUNNING) & (sweeps < max_sweeps)).any())

    def write_blocks(self, chosen: np.ndarray, blocks: Tensor) -> None:
        """Write the rescaled precisions of a mask's blocks into as many identity matrices."""
        _ops.write_blocks.default(self._handle, torch.from_numpy(chosen), blocks)

    def write_solutions(self, chosen: np.ndarray, matrices: Tensor) -> None:
        """Write the non-zeros of a mask's blocks, in the user's units, into ``(B, p, p)``."""
        _ops.write_solutions.default(self._handle, torch.from_numpy(chosen), matrices)
