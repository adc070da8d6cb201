"""What passes to and from the engines. Importing this needs no Triton."""

import enum
from typing import Any, NamedTuple

import torch

METHODS = ("dual_gradient", "pista", "gista")
LARGEST = {torch.float32: 64, torch.float64: 32}  # The sizes that a program's registers hold.


class Status(enum.IntEnum):
    """Why an engine stopped on a problem. A problem's status is the largest of its blocks'."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    STALLED = 2  # Its progress ended, or was so slow that another engine would be sooner.
    TOO_DENSE = 3  # The graph is too dense for an engine that relies on its zeros.
    RUNNING = 4  # It has not stopped, unless a callback said to.
    UNBOUNDED = 5
    INVALID = 6


class Report(NamedTuple):
    """What became of each problem: the rows of a float64 table, on the device or on the host."""

    status: Any
    gap: Any  # Per variable. It is inf if there is no bound, and NaN if there is no solution.
    linear: Any  # tr(SΘ) + ΣΛ∘|Θ|
    objective: Any  # NaN if the bound did not need it.
    n_iter: Any
    culprit: Any  # For an unbounded problem, the variable whose precision grows the most.
    rounding: Any  # The objective's allowance for it.


class Rule(NamedTuple):
    """When a problem's sweeps stop."""

    tol: float  # The gap per variable.
    patience: int  # It stops if this many sweeps do not cut its gap tenfold.
    densest: float  # It stops if its mean degree passes this.
    settles: bool = False  # Whether it goes on past ``tol`` while an edge is in doubt.


def tile_size(p: int) -> int:
    """Return the side of the tile that holds a matrix. Each has a compiled kernel of its own."""
    return max(16, 1 << (p - 1).bit_length())
