"""Sparse inverse covariance estimation in PyTorch: batched, on any device, and certified."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _former_names as _former_names
from . import datasets, distributed, graphs, inference, metrics, models, nn, select
from ._core.result import Edge, Result
from ._core.settings import Progress
from ._foundations.errors import ConvergenceWarning, UnboundedError
from ._foundations.stored import allow_public_names as _allow_public_names
from ._lasso.api import (
    alm,
    dpglasso,
    dual_gradient,
    gista,
    glasso,
    obn,
    pglasso,
    pista,
    refit,
    solve,
)
from ._path import Path, alpha_max, path
from ._samples.correlation import clr, correlation, nonparanormal
from ._samples.covariance import empirical_covariance
from ._sting.result import SparseResult
from ._sting.run import sting

if TYPE_CHECKING:
    from . import estimators as estimators
    from . import plot as plot

__version__ = "0.4.0"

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
    "clr",
    "correlation",
    "datasets",
    "distributed",
    "dpglasso",
    "dual_gradient",
    "empirical_covariance",
    "gista",
    "glasso",
    "graphs",
    "inference",
    "metrics",
    "models",
    "nn",
    "nonparanormal",
    "obn",
    "path",
    "pglasso",
    "pista",
    "refit",
    "select",
    "solve",
    "sting",
]

for _package in ("", ".graphs", ".inference", ".models", ".nn", ".select"):
    _allow_public_names(__name__ + _package)


def __getattr__(name: str) -> ModuleType:
    """Import the modules that need scikit-learn or matplotlib only when they are used."""
    if name in ("estimators", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
