"""GLASSO's column sweeps in Triton, for any size: the solve, its certificate and its adjoint.

The columns are dealt into interleaved panels. One launch solves the lassos of a panel's columns,
in every problem of the batch, against a fixed W. The next writes their rows and columns into W.
"""

from . import adjoint, certificate, columns, problem, state
from .conjugate import Conjugate
from .linear_sweeps import LinearSweeps

__all__ = ["Conjugate", "LinearSweeps", "adjoint", "certificate", "columns", "problem", "state"]
