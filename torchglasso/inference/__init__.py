"""Is an edge real, do two networks differ, and how far can a node's centrality be trusted?"""

from ._centrality import Centrality, centrality
from ._compare import Comparison, compare
from ._edge_tests import EdgeTests, edge_tests
from ._stability import Stability, stability

__all__ = [
    "Centrality",
    "Comparison",
    "EdgeTests",
    "Stability",
    "centrality",
    "compare",
    "edge_tests",
    "stability",
]
