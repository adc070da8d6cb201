"""Pictures. Each function draws on ``ax``, or on a new figure, and returns the axis.

A graph is a ``Result``, a ``Graph``, a ``Selection``, a ``Bootstrap``, a fitted estimator, or a
precision matrix. Positive partial correlations are blue, and negative ones red.
"""

from ._families import shared
from ._inference import centrality, comparison, edge_tests, stability
from ._pictures import convergence, network, path, selection, sparsity

__all__ = [
    "centrality",
    "comparison",
    "convergence",
    "edge_tests",
    "network",
    "path",
    "selection",
    "shared",
    "sparsity",
    "stability",
]
