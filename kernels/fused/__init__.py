"""Triton kernels. Each takes and returns what its namesake in ``reference`` does, in one pass."""

from .dual_curvature import dual_curvature
from .dual_step import dual_step
from .gista_step import gista_step
from .pista_step import pista_step
from .subgradient import subgradient

__all__ = ["dual_curvature", "dual_step", "gista_step", "pista_step", "subgradient"]
