"""Whole solves, and their adjoints, in one launch: one Triton program for each matrix."""

from .adjoint import adjoint
from .block import workspace_bytes
from .solve import solve

__all__ = ["adjoint", "solve", "workspace_bytes"]
