"""Hand the graph of one problem to other libraries."""

import importlib
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any


def optional(module: str) -> ModuleType:
    """Import a module that is not a required dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        package = "scikit-learn" if package == "sklearn" else package
        raise ImportError(f"This part of torchglasso needs more: pip install {package}") from error


def as_networkx(
    nodes: Sequence[Hashable], edges: Sequence[tuple[Hashable, Hashable, float]]
) -> Any:
    if len(set(nodes)) < len(nodes):
        repeated = next(name for name in nodes if nodes.count(name) > 1)
        raise ValueError(
            f"Two variables are named {repeated!r}, and would be one node: rename one."
        )
    graph = optional("networkx").Graph()
    graph.add_nodes_from(nodes)
    graph.add_weighted_edges_from(edges)
    return graph


def as_frame(rows: Sequence[tuple[Any, ...]], columns: Sequence[str]) -> Any:
    return optional("pandas").DataFrame(rows, columns=list(columns))
