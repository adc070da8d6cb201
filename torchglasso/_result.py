"""What a solver returns."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from ._host import Batch, to_device
from ._kernels.reference import outer, wide_dtype
from ._layout import Layout
from ._linalg import accurate_inverse, diagonal, factorise

_FORMAT = 1
_TENSORS = ("precision", "gap", "converged", "n_iter", "_linear")
_METADATA = ("solver", "names")


class Edge(NamedTuple):
    """An edge of the graph. Its ends are indices, or names if ``S`` was a DataFrame."""

    source: Hashable
    target: Hashable
    partial_correlation: float


@dataclass
class DualBlocks(Batch):
    """The dual points that certified some blocks, still in the solvers' units."""

    layout: Layout
    factor: np.ndarray
    dual: Tensor  # May have spare rows and columns.


def _on_demand(compute: Callable[["Result"], Tensor]) -> Tensor:
    """Make a property that is computed when first read, and kept unless it has a gradient."""

    def read(result: "Result") -> Tensor:
        if torch.compiler.is_compiling() or result.precision.requires_grad:
            return compute(result)
        if compute.__name__ not in vars(result):
            vars(result)[compute.__name__] = compute(result)
        return vars(result)[compute.__name__]

    return property(read, doc=compute.__doc__)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The solution of one graphical lasso, or of a batch. Immutable, picklable and a pytree.

    Attributes
    ----------
    precision : Tensor, ``(..., p, p)``
        Exactly symmetric and positive definite, with exact zeros.
    gap : Tensor, ``(...)``
        An upper bound on ``(F(precision) − optimum) / p``.
    converged : Tensor, ``(...)``
        Whether the stopping rule was met.
    n_iter : Tensor, ``(...)``
        The iterations taken by the problem's slowest block.
    solver : str
        The solvers that ran, such as ``"pista"`` or ``"pista+dual_gradient"``.
    names : tuple or None
        The variables' names, if ``S`` was a DataFrame.
    """

    __module__ = "torchglasso"

    precision: Tensor
    gap: Tensor
    converged: Tensor
    n_iter: Tensor
    solver: str
    names: tuple[Hashable, ...] | None
    # tr(SΘ) + ΣΛ∘|Θ|, which spares keeping S. It carries the whole objective's gradient.
    _linear: Tensor
    # They only make a warm start better, so pickles and pytree maps leave them out.
    _duals: tuple[DualBlocks, ...] = field(default=())

    @_on_demand
    def covariance(self) -> Tensor:
        """The inverse of ``precision``, computed in float64 when first read."""
        return accurate_inverse(self.precision)

    @_on_demand
    def partial_correlation(self) -> Tensor:
        """−Θᵢⱼ / √(ΘᵢᵢΘⱼⱼ), with ones on the diagonal."""
        own = diagonal(self.precision)
        partial = 0 - self.precision * outer(own.rsqrt())  # Not a negation, which would give −0.
        return partial.diagonal_scatter(own.detach() / own.detach(), dim1=-2, dim2=-1)

    @_on_demand
    def objective(self) -> Tensor:
        """−logdet Θ + tr(SΘ) + ΣΛ∘|Θ|, computed when first read."""
        _, logdet = factorise(self.precision.detach().to(wide_dtype(self.precision)))
        return (self._linear - logdet).to(self.precision.dtype)

    def edges(self) -> list[Edge]:
        """List the graph of one problem, each edge once, the strongest first."""
        p = self.precision.shape[-1]
        if self.precision.numel() != p * p:
            raise ValueError(
                f"edges() lists one graph, but this is a batch of shape {tuple(self.gap.shape)}. "
                "Pick a member first: result[0].edges()."
            )
        if self.gap.isnan().any():
            raise ValueError("This problem was invalid, so it has no graph: see on_error='raise'.")
        rows, columns = self.precision.view(p, p).triu(1).nonzero(as_tuple=True)
        weights = self.partial_correlation.detach().view(p, p)[rows, columns]
        names = self.names or range(p)
        triples = zip(rows.tolist(), columns.tolist(), weights.tolist(), strict=True)
        edges = [Edge(names[i], names[j], weight) for i, j, weight in triples]
        return sorted(edges, key=lambda edge: -abs(edge.partial_correlation))

    def __getitem__(self, index: Any) -> "Result":
        """Select members of the batch, as in indexing ``gap``."""
        if self.gap.ndim == 0:
            raise TypeError("This Result is not a batch: read its attributes, such as .precision")
        members = torch.arange(self.gap.numel(), device=self.gap.device).view(self.gap.shape)[index]
        return _pytree.tree_map(lambda x: x.flatten(0, self.gap.ndim - 1)[members], self)

    def __repr__(self) -> str:
        if not all(isinstance(getattr(self, name), Tensor) for name in _TENSORS):
            return f"Result(solver={self.solver!r})"  # A pytree map may put anything in the leaves.
        parts = [f"solver={self.solver!r}", f"p={self.precision.shape[-1]}"]
        if self.gap.ndim == 0:
            parts.append(f"edges={int((self.precision.abs() > 0).triu(1).sum())}")
            parts.append(f"converged={bool(self.converged)}")
        else:
            parts.append(f"batch={tuple(self.gap.shape)}")
            parts.append(f"converged={int(self.converged.sum())}/{self.gap.numel()}")
        gaps = self.gap[~self.gap.isnan()]
        if gaps.numel():
            parts += [f"gap={float(gaps.max()):.1e}", f"n_iter={int(self.n_iter.max())}"]
        return f"Result({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT} | {name: getattr(self, name) for name in _TENSORS + _METADATA}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("This Result was saved by a newer torchglasso: upgrade to open it.")
        vars(self).update({name: state[name] for name in _TENSORS + _METADATA})

    def _dense_dual(self) -> Tensor | None:
        """Return the dual points as matrices shaped like ``precision``, in the user's units."""
        if not self._duals:
            return None
        dense = self.precision.new_zeros(self.gap.numel(), *self.precision.shape[-2:])
        for part in self._duals:
            m = part.factor.shape[1]
            units = outer(to_device(part.factor, dense.device, dense.dtype).reciprocal())
            dense = part.layout.paste(units.mul_(part.dual[:, :m, :m].to(dense.device)), dense)
        return dense.view(self.precision.shape)


def _flatten(result: Result) -> tuple[list[Tensor], tuple[Any, ...]]:
    return [getattr(result, name) for name in _TENSORS], (result.solver, result.names)


def _flatten_with_keys(result: Result) -> tuple[list[tuple[Any, Tensor]], tuple[Any, ...]]:
    leaves, context = _flatten(result)
    return list(zip(map(_pytree.GetAttrKey, _TENSORS), leaves, strict=True)), context


def _unflatten(leaves: Iterable[Tensor], context: tuple[Any, ...]) -> Result:
    fields: dict[str, Any] = dict(zip(_TENSORS + _METADATA, [*leaves, *context], strict=True))
    return Result(**fields)


_pytree.register_pytree_node(
    Result,
    _flatten,
    _unflatten,
    serialized_type_name="torchglasso.Result",
    flatten_with_keys_fn=_flatten_with_keys,
)
torch.serialization.add_safe_globals([Result])
