"""What a solver returns."""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal
from torch.utils import _pytree

from .._foundations import memory
from .._foundations.arrays import (
    ArrayLike,
    as_tensor,
    can_read_values,
    is_tracked,
    members_at,
    with_names,
)
from .._foundations.export import as_frame, as_networkx, strongest_first
from .._foundations.gaussian import (
    Factor,
    check_df,
    log_density,
    may_look_at,
    plain_distances,
    plain_logdet,
    refuse_student,
)
from .._foundations.linalg import accurate_inverse, diagonal, factorise, nonzero_entries
from .._foundations.matching import as_matrix, is_permutation, reordered
from .._foundations.stored import Stored
from .._foundations.tables import Names
from .._kernels.plain.reference import outer, wide_dtype
from .frozen import Fitted, FrozenGaussian, Triangle, freeze
from .points import read_mean, read_points
from .route import NO_ROUTE, Route
from .warm_start import WarmStart

ResultType = TypeVar("ResultType", bound="type[Result]")


class Edge(NamedTuple):
    """An edge of the graph. Its ends are indices, or names if ``S`` was a DataFrame."""

    source: Hashable
    target: Hashable
    partial_correlation: float


def on_demand(compute: Callable[[Any], Tensor]) -> Tensor:
    """Make a property that is computed when first read, and kept unless it has a gradient."""

    def read(result: "Result") -> Tensor:
        if torch.compiler.is_compiling() or result.precision.requires_grad:
            return compute(result)
        if compute.__name__ not in vars(result):
            vars(result)[compute.__name__] = compute(result)
        return vars(result)[compute.__name__]

    return property(read, doc=compute.__doc__)  # type: ignore[return-value]


def _forget(reference: "weakref.ref[Result]", key: str, _: Tensor) -> None:
    if (result := reference()) is not None:
        vars(result).pop(key, None)


def register(kind: ResultType) -> ResultType:
    """Make a kind of result a pytree."""

    def flatten(result: "Result") -> tuple[list[Tensor], tuple[Any, ...]]:
        context = tuple(getattr(result, name) for name in kind._METADATA)
        return [getattr(result, name) for name in kind._TENSORS], context

    def flatten_with_keys(result: "Result") -> tuple[list[tuple[Any, Tensor]], tuple[Any, ...]]:
        leaves, context = flatten(result)
        return list(zip(map(_pytree.GetAttrKey, kind._TENSORS), leaves, strict=True)), context

    def unflatten(leaves: Iterable[Any], context: tuple[Any, ...]) -> "Result":
        return kind(**dict(zip(kind._TENSORS + kind._METADATA, [*leaves, *context], strict=True)))

    _pytree.register_pytree_node(
        kind,
        flatten,
        unflatten,
        serialized_type_name=f"torchglasso.{kind.__name__}",
        flatten_with_keys_fn=flatten_with_keys,
    )
    return kind


@register
@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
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
        The solvers that ran, such as ``"pista"`` or ``"pista+glasso"``.
    names : tuple or None
        The variables' names, if ``S`` was a DataFrame.
    route : sequence
        The engines that ran in the call. Each has ``engine``, ``dtype``, ``n_problems``, ``n_iter``
        and ``stops``, which counts the problems by why they stopped. ``route.declined`` says why
        other engines did not run. It is empty under ``torch.compile``.
    """

    _TENSORS: ClassVar[tuple[str, ...]] = ("precision", "gap", "converged", "n_iter", "_linear")
    _METADATA: ClassVar[tuple[str, ...]] = ("solver", "names")
    _TITLE: ClassVar[str] = "Result"

    precision: Tensor
    gap: Tensor
    converged: Tensor
    n_iter: Tensor
    solver: str
    names: tuple[Hashable, ...] | None
    # tr(SΘ) + ΣΛ∘|Θ|, which spares keeping S. It carries the whole objective's gradient.
    _linear: Tensor
    # It only makes the next solve faster, so pickles and pytree maps leave it out.
    _start: WarmStart | None = None
    route: Route = field(default_factory=lambda: NO_ROUTE)  # torch 2.10 compiles no plain default.

    def _warm_start(self, names: Names = None) -> WarmStart:
        """Return the start for a problem whose variables have these names."""
        precision = as_tensor(self.precision, "init")
        if is_permutation(self.names, names):
            return WarmStart(reordered(precision, self.names, names, "init"))
        return self._start or WarmStart(precision)

    @property
    def _graph(self) -> Tensor:
        """The matrix whose non-zeros are the edges."""
        return self.precision

    @on_demand
    def covariance(self) -> Tensor:
        """The inverse of ``precision``, computed in float64 when first read."""
        return accurate_inverse(self.precision)

    @on_demand
    def partial_correlation(self) -> Tensor:
        """−Θᵢⱼ / √(ΘᵢᵢΘⱼⱼ), with ones on the diagonal."""
        own = diagonal(self._graph)
        partial = 0 - self._graph * outer(own.rsqrt())  # Not a negation, which would give −0.
        return partial.diagonal_scatter(own.detach() / own.detach(), dim1=-2, dim2=-1)

    @on_demand
    def objective(self) -> Tensor:
        """−logdet Θ + tr(SΘ) + ΣΛ∘|Θ|, computed when first read."""
        _, logdet = factorise(self.precision.detach().to(wide_dtype(self.precision)))
        return (self._linear - logdet).to(self.precision.dtype)

    def mahalanobis(self, X: ArrayLike, mean: ArrayLike = None) -> Tensor:
        """Return (x − mean)ᵀΘ(x − mean): the squared distance, as in scikit-learn.

        Parameters
        ----------
        X : array-like, ``(..., n, p)`` or ``(p,)``
            The leading dimensions broadcast against the batch's, so ``(n, p)`` points are scored
            under every problem. A DataFrame's columns are matched to ``names``.
        mean : array-like, ``(..., p)``, optional
            By default zero.

        Returns
        -------
        Tensor, ``(..., n)``
            Differentiable in ``X``, ``mean`` and the precision. NaN for an invalid problem.
        """
        points, means, single = read_points(X, mean, self.precision, self.names)
        distances = self._distances(points, means)
        return distances.squeeze(-1) if single else distances

    def log_prob(self, X: ArrayLike, mean: ArrayLike = None, *, df: float | None = None) -> Tensor:
        """Return the log-density of N(mean, Θ⁻¹). The shapes are as for ``mahalanobis``.

        With ``df``, it is that of Student's t with so many degrees of freedom and the scale matrix
        Θ⁻¹, whose heavier tails usually suit real features better.
        """
        check_df(df)
        points, means, single = read_points(X, mean, self.precision, self.names)
        distances = self._distances(points, means)
        densities = log_density(distances, self._log_determinant(), points.shape[-1], df)
        return densities.squeeze(-1) if single else densities

    def to_distribution(
        self, mean: ArrayLike = None, *, df: float | None = None
    ) -> MultivariateNormal:
        """Return N(mean, Θ⁻¹) as a torch distribution, whose ``rsample`` is differentiable.

        torch has no multivariate Student's t, so a ``df`` is refused.
        """
        refuse_student(df)
        mean = read_mean(mean, self.precision, self.names)
        return self._factor().distribution(mean, self.precision)

    def freeze(
        self, sparse: bool | None = None, *, mean: ArrayLike = None, df: float | None = None
    ) -> FrozenGaussian:
        """Return a module that scores as ``log_prob(X, mean, df=df)`` does, and can be exported.

        It is stored sparse if ``sparse`` says so, or with None if that at least halves its size.
        """
        means = read_mean(mean, self.precision, self.names).detach()
        fitted = Fitted(self.precision.shape[:-2], means, None, df, self.names)
        return freeze([self._to_freeze()], fitted, sparse)

    def _to_freeze(self) -> Tensor | Triangle:
        return self.precision

    def _distances(self, points: Tensor, means: Tensor | None) -> Tensor:
        plain = plain_distances(points, means, self.precision)
        return self._factor().squared_distances(points, means) if plain is None else plain

    def _log_determinant(self) -> Tensor:
        logdet = self._kept("logdet", plain_logdet) if may_look_at(self.precision) else None
        return self._factor().logdet if logdet is None else logdet

    def _factor(self) -> Factor:
        return self._kept("factor", Factor.of)

    def _kept(self, name: str, factorise: Callable[[Tensor], Any]) -> Any:
        """Factorise once for each mode of autograd, and again once a backward pass has used it."""
        precision = self.precision
        memory.require(
            32 * precision.numel(),
            precision.device,
            "Factorising these precisions",
            "Take one member at a time.",
        )
        if not can_read_values():
            return factorise(precision)
        key = f"_{name}{is_tracked(precision), torch.is_inference_mode_enabled()}"
        if key not in vars(self):
            vars(self)[key] = found = factorise(precision)
            forget = functools.partial(_forget, weakref.ref(self), key)
            for part in _pytree.tree_leaves(found):
                if part is not None and part.requires_grad:
                    part.register_hook(forget)
        return vars(self)[key]

    def edges(self) -> list[Edge]:
        """List the graph of one problem, each edge once, the strongest first."""
        weights = self._one(self.partial_correlation, "edges")
        return list(map(Edge._make, strongest_first(weights, self.names)))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return the precision of one problem as a SciPy sparse array."""
        return self._one(self._graph, "to_scipy")

    def to_pandas(self) -> Any:
        """Return ``edges()`` as a DataFrame."""
        return as_frame(self.edges(), Edge._fields)

    def to_networkx(self) -> Any:
        """Return every variable as a node, and ``edges()`` with partial correlations as weights."""
        return as_networkx(self.names or range(self.precision.shape[-1]), self.edges())

    def _one(self, matrix: Tensor, method: str) -> scipy.sparse.csr_array:
        if self.gap.numel() != 1:
            raise ValueError(
                f"{method}() gives one graph, but the batch has shape {tuple(self.gap.shape)}. "
                f"Pick a member first: result[0].{method}()."
            )
        if self.gap.isnan().any():
            raise ValueError("This problem was invalid, so it has no graph: see on_error='raise'.")
        index, values = nonzero_entries(matrix)
        return scipy.sparse.csr_array((values, index[-2:]), shape=matrix.shape[-2:])

    def __getitem__(self, index: Any) -> "Result":
        """Select problems of the batch, as in indexing ``gap``."""
        if self.gap.ndim == 0:
            raise TypeError("This Result is not a batch: read its attributes, such as .precision")
        members = members_at(self.gap, index)
        chosen = _pytree.tree_map(lambda x: x.flatten(0, self.gap.ndim - 1)[members], self)
        return replace(chosen, route=self.route)

    def __repr__(self) -> str:
        if not all(isinstance(getattr(self, name), Tensor) for name in self._TENSORS):
            # A pytree map may put anything in the leaves.
            return f"{self._TITLE}(solver={self.solver!r})"
        parts = [f"solver={self.solver!r}", f"p={self.precision.shape[-1]}", *self._details()]
        if self.gap.ndim == 0:
            (*_, row, column), values = nonzero_entries(self._graph)
            parts.append(f"edges={np.count_nonzero((row < column) & ~np.isnan(values))}")
            parts.append(f"converged={bool(self.converged)}")
        else:
            parts.append(f"batch={tuple(self.gap.shape)}")
            parts.append(f"converged={int(self.converged.sum())}/{self.gap.numel()}")
        gaps = self.gap[~self.gap.isnan()]
        if gaps.numel():
            parts += [f"gap={float(gaps.max()):.1e}", f"n_iter={int(self.n_iter.max())}"]
        return f"{self._TITLE}({', '.join(parts)})"

    def _details(self) -> list[str]:
        return [f"scale={vars(self)['_scale']!r}"] if "_scale" in vars(self) else []

    def _stored(self) -> dict[str, str]:
        return {name: name for name in self._TENSORS + self._METADATA}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"route": list(map(tuple, self.route))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result from before 0.4 has no route."""
        super().__setstate__(state)
        vars(self)["route"] = Route(legs=state.get("route", ()))


def matrix_of(value: ArrayLike, name: str, names: Names = None) -> Tensor:
    """Read a result's precision, or any matrix, with its variables in the order of the names."""
    if isinstance(value, Result):  # A view, so that the result's own tensor gets no names.
        value = with_names(as_tensor(value._graph, name)[...], value.names)
    return as_tensor(as_matrix(value, name, names), name)
