"""The C++ regression methods. They are a library of their own, built when first needed."""

import contextlib
import ctypes
import enum
import threading
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from . import build
from .native import PADDING


class Regression(enum.IntEnum):
    NEIGHBORHOOD = 0
    PAIRED_GROUP = 1
    SYMMETRIC = 2
    HELD_SYMMETRIC = 3
    SPACE = 4
    EDGE_OUT = 5
    STATEWISE_STEP = 6
    STATEWISE_REFIT = 7


class Regressions:
    """The state of B problems, in float64 on the CPU.

    Parameters
    ----------
    design : Tensor
        ``(B, p, p)`` correlations, or if ``from_data`` ``(B, p, n)`` centred samples of norm 1.
    factor : Tensor, optional
        ``(B, p, r)``, whose product with its transpose is the correlations.

    Attributes
    ----------
    coefficients, variances : Tensor
        ``(B, p, p)`` and ``(B, p)``. Write to them in place. The C++ headers give their sense.
    """

    def __init__(self, design: Tensor, from_data: bool, factor: Tensor | None = None) -> None:
        build.load("graphs")
        count, p, _ = design.shape
        self._design = _copied(design)
        self._factor = None if factor is None else _copied(factor)
        self._from_data = from_data
        self._storage = _padded(count, p, p)
        self.coefficients = self._storage[..., :p]
        self.variances = torch.from_numpy(np.ones((count, p)))

    def advance(
        self, method: Regression, alpha: np.ndarray, tol: float, budget: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Check each problem whose budget is not negative, and sweep. Return residuals and sweeps.

        A residual is that of the coefficients as they are left if it is within ``tol``, or if there
        was no sweep.
        """
        reports = np.zeros((2, len(self._design)))
        with _interruptible() as ask_python:
            torch.ops.torchglasso_graphs.regress.default(
                int(method),
                self._design,
                self._from_data,
                self._factor,
                self._storage,
                self.variances,
                torch.from_numpy(np.array(alpha, np.float64)),
                tol,
                torch.from_numpy(np.array(budget, np.int64)),
                torch.from_numpy(reports),
                ask_python,
            )
        return reports[0], reports[1].astype(np.int64)


@contextlib.contextmanager
def _interruptible() -> Iterator[int]:
    """Give the address of a function that lets Python handle signals, and says if one raised.

    That exception is raised again on the way out. Only the main thread handles signals.
    """
    if threading.current_thread() is not threading.main_thread():
        yield 0
        return
    raised: list[BaseException] = []

    # A function could be interrupted before its try began. A generator resumes inside it.
    def answers() -> Iterator[bool]:
        try:
            while True:
                yield False
        except GeneratorExit:
            raise
        except BaseException as error:
            raised.append(error)
        yield True

    watcher = answers()
    next(watcher)
    ask = ctypes.CFUNCTYPE(ctypes.c_int)(watcher.__next__)
    if raised:
        raise raised[0]
    yield ctypes.cast(ask, ctypes.c_void_p).value or 0
    if raised:
        raise raised[0]


def _copied(matrices: Tensor) -> Tensor:
    copy = _padded(*matrices.shape)
    copy[..., : matrices.shape[-1]] = matrices
    return copy


def _padded(count: int, rows: int, length: int) -> Tensor:
    return torch.zeros(
        count, rows, -(-length // PADDING) * PADDING | PADDING, dtype=torch.float64, device="cpu"
    )
