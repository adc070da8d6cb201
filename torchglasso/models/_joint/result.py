"""What ``joint`` returns."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._core.result import Edge, Result, on_demand, register
from ..._foundations.export import as_frame
from ..._foundations.linalg import diagonal, factorise
from ..._kernels.plain.reference import wide_dtype


@register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """A ``Result`` for families of K classes: its matrices are ``(..., K, p, p)``.

    The gap is per variable and class. Indexing selects families of a batch, or classes of one
    family. ``edges()``, ``to_scipy()`` and ``to_networkx()`` give a list, with one for each class.

    Attributes
    ----------
    class_weights : Tensor, ``(..., K)``
        ``weights`` is its earlier name.
    link : str
    """

    _TENSORS: ClassVar[tuple[str, ...]] = (*Result._TENSORS, "weights")
    _METADATA: ClassVar[tuple[str, ...]] = (*Result._METADATA, "link")
    _TITLE: ClassVar[str] = "JointResult"

    weights: Tensor
    link: str

    @property
    def class_weights(self) -> Tensor:
        return self.weights

    @on_demand
    def objective(self) -> Tensor:
        """The whole family's, with both penalties, computed when first read."""
        _, logdet = factorise(self.precision.detach().to(wide_dtype(self.precision)))
        return (self._linear - (self.weights * logdet).sum(-1)).to(self.precision.dtype)

    @on_demand
    def shared(self) -> Tensor:
        """A ``(..., p, p)`` mask of the edges that every class has."""
        edges = (self.precision.abs() > 0).all(-3)
        diagonal(edges).fill_(False)
        return edges

    def graphs(self) -> Result:
        """Return the classes as a batch. Each has its family's gap, and no objective of its own."""
        gap, converged, n_iter, linear = (
            x.unsqueeze(-1).expand(self.weights.shape)
            for x in (self.gap, self.converged, self.n_iter, self._linear.detach() * torch.nan)
        )
        fields = gap, converged, n_iter, self.solver, self.names, linear
        return Result(self.precision, *fields, route=self.route)

    def edges(self) -> list[list[Edge]]:  # type: ignore[override]
        return [graph.edges() for graph in self._classes("edges")]

    def to_scipy(self) -> list[Any]:
        return [graph.to_scipy() for graph in self._classes("to_scipy")]

    def to_networkx(self) -> list[Any]:
        return [graph.to_networkx() for graph in self._classes("to_networkx")]

    def to_pandas(self) -> Any:
        """Return every class's edges as one DataFrame, whose column ``graph`` is the class."""
        rows = [(k, *edge) for k, edges in enumerate(self.edges()) for edge in edges]
        return as_frame(rows, ("graph", *Edge._fields))

    def _classes(self, method: str) -> list[Result]:
        self._one(self.precision[..., 0, :1, :1], method)
        graphs = self.graphs()
        return [graphs[..., k] for k in range(self.weights.shape[-1])]

    def __getitem__(self, index: Any) -> Result:
        return super().__getitem__(index) if self.gap.ndim else self.graphs()[index]

    def _details(self) -> list[str]:
        return [f"link={self.link!r}", f"classes={self.weights.shape[-1]}"]
