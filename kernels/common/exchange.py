"""What passes to and from the Triton engines. Importing this needs no Triton."""

from typing import Any, NamedTuple

import torch

METHODS = ("dual_gradient", "pista", "gista")
LARGEST = {torch.float32: 64, torch.float64: 32}  # The sizes that a program's registers hold.


class Report(NamedTuple):
    """What became of each problem: the rows of a float64 table, on the device or on the host."""

    converged: Any
    gap: Any  # Per variable. NaN if the problem is invalid or unbounded.
    linear: Any  # tr(SΘ) + ΣΛ∘|Θ|
    objective: Any  # Of the rescaled problem.
    n_iter: Any
    fell_back: Any  # Did a primal method leave it to the dual?
    unbounded: Any  # The variable whose precision grows without bound, or −1.


class Rule(NamedTuple):
    """When a problem's sweeps stop."""

    tol: float  # The gap per variable.
    patience: int  # It stops if this many sweeps do not cut its gap tenfold.
    densest: float  # It stops if its mean degree passes this.
    settles: bool = False  # Whether it goes on past ``tol`` while an edge is in doubt.


def tile_size(p: int) -> int:
    """Return the side of the tile that holds a matrix. Each has a compiled kernel of its own."""
    return max(16, 1 << (p - 1).bit_length())
