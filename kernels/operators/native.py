"""The C++ operators, behind the few calls that use them safely. Tensors are on the CPU."""

import enum
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import build

PADDING = 16  # kPadding in simd.h.
SLICE_SECONDS = 0.1  # C++ hands control back this often, which is when Python sees Ctrl-C.
_NO_LIMIT = 1e8  # In seconds.
_ops = torch.ops.torchglasso


class Algorithm(enum.IntEnum):
    GLASSO = 0
    PGLASSO = 1
    DPGLASSO = 2


class Start(NamedTuple):
    """Contiguous matrices to start from. NaN in them counts as no information."""

    precision: Tensor | None = None
    dual: Tensor | None = None
    trusted: bool = True  # If not, a precision that is indefinite makes its problem invalid.


class Batch:
    """Work that has outlived its call: it has paused, or has kept its dual points back."""

    def __init__(self, handle: int, is_done: bool, seconds: float) -> None:
        self._handle, self._is_done, self._seconds = handle, is_done, seconds
        self._close = weakref.finalize(self, _ops.close_batch.default, handle)

    def pauses(self) -> Iterator[None]:
        """Go on to the end, and yield at each pause. If that is cut short, free the memory."""
        try:
            while not self._is_done:
                yield
                self._is_done = _ops.resume.default(self._handle, self._seconds)
        finally:
            if not self._is_done:
                self._close()

    def write_duals(self, zeros: Tensor) -> Tensor:
        _ops.write_duals.default(self._handle, zeros)
        return zeros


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


def solve(
    S: Tensor,
    penalty: Tensor,
    table: np.ndarray,
    start: Start,
    screening: np.ndarray | None,
    *,
    penalize_diagonal: bool,
    asymmetry: float,
    screen: bool,
    algorithm: Algorithm,
    tol: float,
    max_sweeps: int,
    patience: int,
    in_float32: range,
    stride: int = 0,
    needs_logdet: bool = False,
) -> tuple[Tensor, Tensor, Batch | None]:
    """Check, screen, solve and certify a flat batch by coordinate descent.

    Parameters
    ----------
    table : float64 array
        The rows of ``Report``, and perhaps those of ``Effort`` in method.h. The sweeps are added to
        its iterations, and the rest is overwritten.
    screening : int64 array, ``(B, 2, p)``, optional
        ``Screening`` in member.h, for a batch that has been checked. Unless there is a ``stride``,
        the dual points are then kept back, as they are large and seldom wanted.
    in_float32
        The sizes of block to sweep first in float32.
    stride
        Pause after every so many sweeps, with the outputs certified. Otherwise it pauses by the
        clock, and the table then holds only the sweeps made and estimates of the gaps.
    needs_logdet
        Prove each precision definite by factorising it, so that the table has every objective.

    Returns
    -------
    precisions, dual points, batch
        If there is a batch, the outputs are final only once it has been through its pauses.
    """
    build.load()
    seconds = _NO_LIMIT if stride else SLICE_SECONDS
    precision, dual, handle, is_done = _ops.solve.default(
        S.contiguous(),
        _compact(penalty),
        torch.from_numpy(table),
        start.precision,
        start.dual,
        None if screening is None else torch.from_numpy(screening),
        start.trusted,
        penalize_diagonal,
        asymmetry,
        screen,
        algorithm,
        tol,
        max_sweeps,
        patience,
        in_float32.start,
        in_float32.stop - 1,
        stride,
        needs_logdet,
        seconds,
    )
    return precision, dual, Batch(handle, is_done, seconds) if handle else None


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
    settles: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a batch's V from (WVW)_A = G_A, the optimum's signs, and which are solved.

    The matrices are the precisions, dual points, gaps and G. A problem is not solved if its gap is
    above ``max_gap``, or if its sweeps fall short. ``accuracy`` holds the size from which blocks
    are tried in float32 first, and the relative errors to aim for in float32 and in float64.
    Unless it ``settles``, a small or dense block is differentiated on the graph that it has.
    """
    build.load()
    solution, sign, solved, paused = _ops.adjoint.default(
        S.contiguous(),
        _compact(penalty),
        *[x.contiguous() for x in matrices],
        penalize_diagonal,
        *accuracy,
        max_gap,
        max_sweeps,
        patience,
        settles,
        SLICE_SECONDS,
    )
    if paused:
        for _ in Batch(paused, False, SLICE_SECONDS).pauses():
            pass
    return solution, sign, solved


def _compact(penalty: Tensor) -> Tensor:
    """One penalty for the whole batch stays one."""
    return (penalty if penalty.stride(0) else penalty[:1]).contiguous()
