"""Hand the graph of one problem to other libraries."""

import importlib
from collections.abc import Hashable, Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse


def optional(module: str) -> ModuleType:
    """Import a module that is not a required dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        package = "scikit-learn" if package == "sklearn" else package
        raise ImportError(f"This part of torchglasso needs more: pip install {package}") from error


def strongest_first(
    weights: scipy.sparse.csr_array, names: Sequence[Hashable] | None
) -> Iterator[tuple[Hashable, Hashable, float]]:
    """Yield each edge of a symmetric matrix once."""
    entries = scipy.sparse.triu(weights, 1).tocoo()
    order = np.argsort(-abs(entries.data), kind="stable")
    names = names or range(entries.shape[0])
    columns = (x[order].tolist() for x in (entries.row, entries.col, entries.data))
    return ((names[i], names[j], weight) for i, j, weight in zip(*columns, strict=True))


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
