"""Triton kernels. Each takes and returns what its namesake in ``reference`` does, in one pass."""

from .dual_curvature import dual_curvature
from .dual_step import dual_step
from .gista_step import gista_step
from .pair_terms import pair_terms
from .pista_direction import pista_direction
from .pista_step import pista_step
from .subgradient import subgradient

__all__ = [
    "dual_curvature",
    "dual_step",
    "gista_step",
    "pair_terms",
    "pista_direction",
    "pista_step",
    "subgradient",
]
