"""What the graph estimators return."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import scipy.sparse
from torch import Tensor

from .._core.grid import AlongGrid
from .._foundations.arrays import members_at
from .._foundations.export import as_frame, as_networkx, strongest_first
from .._foundations.linalg import diagonal, nonzero_entries
from .._foundations.stored import Stored

_WITH_PRECISION = ("symmetric_lasso", "statewise", "graphical_group_lasso")


class Link(NamedTuple):
    """An edge of a ``Graph``. Its weight is the mean of the two entries of ``estimate``."""

    source: Hashable
    target: Hashable
    weight: float


@dataclass(frozen=True, eq=False, repr=False)
class Graph(Stored):
    """An estimated graph, or a batch of them.

    Attributes
    ----------
    estimate : Tensor, ``(..., p, p)``
        The matrix that the method's docstring describes. ``weights`` is its earlier name.
    residual : Tensor, ``(...)``
        How far that is from the method's optimality conditions.
    converged, n_iter : Tensor, ``(...)``
    method : str
    rule : {"or", "and"}
        Whether an edge takes either of its two entries, or both.
    names : tuple or None
    variances : Tensor, ``(..., p)``, or None
        The residual variances σʲʲ, where the method has them.
    order : Tensor, ``(..., p, p)``, or None
        For ``statewise``, the step at which each edge entered, from 1.
    """

    weights: Tensor
    residual: Tensor
    converged: Tensor
    n_iter: Tensor
    method: str
    rule: str = "or"
    names: tuple[Hashable, ...] | None = None
    variances: Tensor | None = None
    order: Tensor | None = None
    _dual: Tensor | None = field(default=None)  # It only makes a warm start better.

    @property
    def estimate(self) -> Tensor:
        return self.weights

    @cached_property
    def adjacency(self) -> Tensor:
        """Symmetric and boolean, with no loops."""
        marks = self.weights.abs() > 0
        diagonal(marks).fill_(False)
        return marks | marks.mT if self.rule == "or" else marks & marks.mT

    @property
    def precision(self) -> Tensor:
        """``estimate``, for the methods that estimate Θ."""
        if self.method not in _WITH_PRECISION:
            raise AttributeError(
                f"{self.method} estimates no precision: see estimate, or torchglasso.refit(S, "
                "graph.adjacency)."
            )
        return self.weights

    def edges(self) -> list[Link]:
        """List the graph of one problem, each edge once, the strongest first."""
        return list(map(Link._make, strongest_first(self.to_scipy(), self.names)))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return the symmetric matrix of the weights of ``edges()``, as a SciPy sparse array."""
        if self.residual.numel() != 1:
            raise ValueError("This gives one graph. Pick a member of the batch first: graph[0].")
        if self.residual.isnan().any():
            raise ValueError("This problem was invalid, so it has no graph: see on_error='raise'.")
        index, _ = nonzero_entries(self.adjacency)
        weights = ((self.weights + self.weights.mT) / 2)[index].cpu().numpy()
        return scipy.sparse.csr_array((weights, index[-2:]), shape=self.weights.shape[-2:])

    def to_pandas(self) -> Any:
        """Return ``edges()`` as a DataFrame."""
        return as_frame(self.edges(), Link._fields)

    def to_networkx(self) -> Any:
        """Return every variable as a node, and ``edges()``."""
        return as_networkx(self.names or range(self.weights.shape[-1]), self.edges())

    def __getitem__(self, index: Any) -> "Graph":
        """Select problems of the batch, as in indexing ``residual``."""
        shape = self.residual.shape
        if not shape:
            raise TypeError("This Graph is not a batch: read its attributes, such as .adjacency")
        members = members_at(self.residual, index)
        parts: dict[str, Any] = {
            item.name: value.flatten(0, len(shape) - 1)[members]
            for item in fields(self)
            if isinstance(value := getattr(self, item.name), Tensor)
        }
        return replace(self, **parts)

    def __repr__(self) -> str:
        head = f"Graph(method={self.method!r}, p={self.weights.shape[-1]}"
        if self.residual.ndim:
            done = f"{int(self.converged.sum())}/{self.converged.numel()}"
            return f"{head}, batch={tuple(self.residual.shape)}, converged={done})"
        return (
            f"{head}, edges={int(self.adjacency.sum()) // 2}, converged={bool(self.converged)}, "
            f"residual={float(self.residual):.1e})"
        )


class GraphPath(AlongGrid[Graph]):
    """The graphs along a grid of penalties. ``path[i]`` is the ``Graph`` for ``alphas[i]``."""

    def __repr__(self) -> str:
        return f"GraphPath(n_alphas={len(self)})"

    def _stored(self) -> dict[str, str]:
        return {"alphas": "alphas", "graphs": "_answers"}
