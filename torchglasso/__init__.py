"""Sparse inverse covariance estimation in PyTorch: batched, on any device, and certified."""

from . import datasets, distributed, graphs, metrics, nn
from ._api import alm, dpglasso, dual_gradient, gista, glasso, obn, pglasso, pista, refit, solve
from ._covariance import correlation, empirical_covariance
from ._errors import ConvergenceWarning, UnboundedError
from ._path import Path, alpha_max, path
from ._result import Edge, Result
from ._settings import Progress
from ._sparse_result import SparseResult
from ._sting.run import sting

__version__ = "0.1.0.dev0"

__all__ = [
    "ConvergenceWarning",
    "Edge",
    "Path",
    "Progress",
    "Result",
    "SparseResult",
    "UnboundedError",
    "alm",
    "alpha_max",
    "correlation",
    "datasets",
    "distributed",
    "dpglasso",
    "dual_gradient",
    "empirical_covariance",
    "gista",
    "glasso",
    "graphs",
    "metrics",
    "nn",
    "obn",
    "path",
    "pglasso",
    "pista",
    "refit",
    "solve",
    "sting",
]
