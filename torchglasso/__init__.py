"""Sparse inverse covariance estimation in PyTorch: batched, on any device, and certified."""

from . import datasets
from ._api import dual_gradient, gista, pista, solve
from ._covariance import correlation, empirical_covariance
from ._errors import ConvergenceWarning, UnboundedError
from ._result import Edge, Result
from ._settings import Progress

__version__ = "0.1.0.dev0"

__all__ = [
    "ConvergenceWarning",
    "Edge",
    "Progress",
    "Result",
    "UnboundedError",
    "correlation",
    "datasets",
    "dual_gradient",
    "empirical_covariance",
    "gista",
    "pista",
    "solve",
]
