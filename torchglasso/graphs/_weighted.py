"""Whatever holds a graph, as the one thing that pictures and centralities need."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._core.result import Result, matrix_of
from .._foundations.arrays import column_names
from .._foundations.tables import places_of
from ..models._joint.result import JointResult
from ._graph import Graph


class Weighted(NamedTuple):
    weights: scipy.sparse.csr_array  # Symmetric, with no diagonal.
    names: Sequence[Hashable]
    quantity: str

    def in_order(self, names: Sequence[Hashable]) -> "Weighted":
        places = places_of(tuple(names), tuple(self.names), "A graph")
        weights = self.weights if places is None else self.weights[places][:, places]
        return Weighted(weights, names, self.quantity)


def held_result(graph: Any) -> Any:
    """Return the result of a selection or an estimator, and anything else as it is."""
    return getattr(graph, "result_", getattr(graph, "result", graph))


def weighted_graph(graph: Any) -> Weighted:
    graph = held_result(graph)
    if isinstance(graph, JointResult):
        raise ValueError("This is a family of graphs: pick a class, result[0], or use plot.shared.")
    if isinstance(graph, Graph):
        matrix, names, quantity = graph.to_scipy(), graph.names, "weight"
        if hasattr(graph, "precision"):  # Its signs are opposite to those of the associations.
            own = graph.precision.diagonal(0, -2, -1).cpu().numpy().ravel()
            matrix, quantity = _partial(matrix, own), "partial correlation"
        return Weighted(matrix, names or range(matrix.shape[0]), quantity)
    if isinstance(graph, Result):
        matrix, names = graph.to_scipy(), graph.names
    else:
        tensor, names = matrix_of(graph, "graph").detach().cpu().double(), column_names(graph)
        square = tensor.ndim == 2 and tensor.shape[0] == tensor.shape[1]
        if not (square and tensor.isfinite().all() and (tensor.diagonal() > 0).all()):
            raise ValueError(
                "A matrix that stands for a graph must be one precision: square and finite, with a "
                "diagonal above 0."
            )
        matrix = scipy.sparse.csr_array(tensor.numpy())
    partial = _partial(matrix, matrix.diagonal())
    return Weighted(partial, names or range(matrix.shape[0]), "partial correlation")


def _partial(precision: scipy.sparse.csr_array, own: np.ndarray) -> scipy.sparse.csr_array:
    upper = scipy.sparse.triu(precision, 1).tocoo()
    upper.data = -upper.data / np.sqrt(own[upper.row]) / np.sqrt(own[upper.col])
    return scipy.sparse.csr_array(upper + upper.T)
