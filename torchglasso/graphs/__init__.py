"""The graph estimators of Friedman, Hastie and Tibshirani (2010), whose equations are cited.

Each takes ``(..., p, p)`` correlation matrices and returns a ``Graph``. Those that regress see the
variables centred and of norm 1, so that XᵀX = S.
"""

from ._api import (
    correlation_screen,
    edge_in,
    edge_out,
    graphical_group_lasso,
    neighborhood_lasso,
    paired_group_lasso,
    space,
    statewise,
    symmetric_lasso,
)
from ._graph import Graph, GraphPath, Link
from ._path import alpha_max, path

__all__ = [
    "Graph",
    "GraphPath",
    "Link",
    "alpha_max",
    "correlation_screen",
    "edge_in",
    "edge_out",
    "graphical_group_lasso",
    "neighborhood_lasso",
    "paired_group_lasso",
    "path",
    "space",
    "statewise",
    "symmetric_lasso",
]
