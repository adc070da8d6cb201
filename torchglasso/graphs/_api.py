"""The public estimators."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeVar, cast

from typing_extensions import Unpack

from .._core.shortfall import warn_if_short
from .._core.signatures import lists_options, one_of_family
from .._foundations.arrays import ArrayLike
from .._foundations.errors import check_count
from .._foundations.forks import fork_safe
from ._closed_forms import CorrelationScreen, EdgeIn
from ._estimator import Estimator, GraphOptions
from ._graph import Graph
from ._group_lasso import GraphicalGroupLasso
from ._regressions import (
    EdgeOut,
    NeighborhoodLasso,
    PairedGroupLasso,
    Space,
    Statewise,
    SymmetricLasso,
)

_COMMON = """
Parameters
----------
S : array-like, ``(..., p, p)``
    Correlation matrices. A covariance is scaled to one, except by ``graphical_group_lasso``. Where
    ``from_data=True`` is offered, it means that these are the ``(..., n, p)`` samples instead.
alpha : float or array-like
    A number, or ``(B, 1, 1)`` per problem.
tol : float, optional
    The residual to reach: by default 1e-6. Unless said otherwise, that is the largest norm of the
    minimum-norm subgradient in any one coefficient or group.
max_iter : int, optional
    The sweeps allowed, by default 10,000.
init : Graph, optional
    An earlier graph from the same method, to start from.
device, dtype, on_error
    As for ``solve``. The arithmetic is in float64, and there is no gradient.

Returns
-------
Graph

Examples
--------
>>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
>>> S = tg.correlation(X)
>>> largest = tg.graphs.alpha_max("NAME", S)
>>> graph = tg.graphs.NAME(S, 0.5 * largest)
>>> (0, 1) in [edge[:2] for edge in graph.edges()]
True
"""

Function = TypeVar("Function", bound=Callable[..., Graph])

# For each function that takes a penalty: its estimator, and the arguments that only it has.
ESTIMATORS: dict[str, tuple[type[Estimator], tuple[str, ...]]] = {}


def _backed_by(kind: type[Estimator]) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        parameters = inspect.signature(function).parameters.values()
        own = tuple(x.name for x in parameters if x.kind == x.KEYWORD_ONLY)
        ESTIMATORS[kind.name] = kind, own
        return one_of_family(function, _COMMON)

    return register


def prepare(name: str, S: ArrayLike, alpha: ArrayLike, arguments: Mapping[str, Any]) -> Estimator:
    """Check a method's input and arguments."""
    kind, names = ESTIMATORS[name]
    own = {key: value for key, value in arguments.items() if key in names}
    options = cast(GraphOptions, {key: value for key, value in arguments.items() if key not in own})
    if own.get("rule", "or") not in ("and", "or"):
        raise ValueError(f"rule is {own['rule']!r}: use 'and' or 'or'")
    estimator = kind(S, alpha, options, own.pop("from_data", False))
    vars(estimator).update(own)
    return estimator


def _fit(estimator: Estimator, alpha: ArrayLike) -> Graph:
    graph, complaint = estimator.fit(alpha, estimator.settings.init)
    warn_if_short(complaint)
    return graph


@fork_safe
def _run(name: str, S: ArrayLike, alpha: ArrayLike, **arguments: Any) -> Graph:
    return _fit(prepare(name, S, alpha, arguments), alpha)


@_backed_by(NeighborhoodLasso)
def neighborhood_lasso(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    rule: Literal["and", "or"] = "or",
    **options: Unpack[GraphOptions],
) -> Graph:
    """Regress each variable on the rest by the lasso (Meinshausen and Bühlmann, 2006).

    Minimises ½‖X − XB‖² + αΣ|βᵢⱼ|, so α is that of scikit-learn's ``Lasso`` on standardised data.
    ``estimate`` is B, whose column j predicts variable j. An edge takes either of its coefficients,
    or with ``rule="and"`` both.
    """
    return _run("neighborhood_lasso", S, alpha, rule=rule, **options)


@_backed_by(SymmetricLasso)
def symmetric_lasso(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    approximate: bool = False,
    from_data: bool = False,
    **options: Unpack[GraphOptions],
) -> Graph:
    """Minimise the negative pseudo-likelihood plus αΣᵢ<ⱼ|θᵢⱼ|: (10).

    ``estimate`` is Θ, which need not be positive definite. With ``approximate``, the residual
    variances are held at those that suit the last solution of a path: that of ``init``, or else of
    a path from α_max in steps of 10%.
    """
    return _run(
        "symmetric_lasso", S, alpha, approximate=approximate, from_data=from_data, **options
    )


@_backed_by(PairedGroupLasso)
def paired_group_lasso(
    S: ArrayLike, alpha: ArrayLike, *, from_data: bool = False, **options: Unpack[GraphOptions]
) -> Graph:
    """Minimise ½‖X − XB‖² + αΣᵢ<ⱼ‖(βᵢⱼ, βⱼᵢ)‖: (15). ``estimate`` is B."""
    return _run("paired_group_lasso", S, alpha, from_data=from_data, **options)


@_backed_by(Space)
def space(S: ArrayLike, alpha: ArrayLike, **options: Unpack[GraphOptions]) -> Graph:
    """SPACE (Peng, Wang, Zhou and Zhu): minimise ½‖X − XB‖² + αΣᵢ≠ⱼ|ρᵢⱼ|, as in (3) and (4).

    It alternates with setting each σʲʲ to its regression's residual variance, up to a fixed point.
    ``estimate`` holds the partial correlations ρ, and ``residual`` covers the variances too.
    """
    return _run("space", S, alpha, **options)


@_backed_by(CorrelationScreen)
def correlation_screen(S: ArrayLike, alpha: ArrayLike, **options: Unpack[GraphOptions]) -> Graph:
    """Join the pairs whose correlation exceeds α in size. ``estimate`` holds those correlations."""
    return _run("correlation_screen", S, alpha, **options)


@_backed_by(EdgeOut)
def edge_out(
    S: ArrayLike, alpha: ArrayLike, *, from_data: bool = False, **options: Unpack[GraphOptions]
) -> Graph:
    """Minimise ½‖X − XB‖² + α times the sum of the norms of B's rows: (26).

    ``estimate`` is B. A variable predicts all the others, or none.
    """
    return _run("edge_out", S, alpha, from_data=from_data, **options)


@_backed_by(EdgeIn)
def edge_in(S: ArrayLike, alpha: ArrayLike, **options: Unpack[GraphOptions]) -> Graph:
    """Minimise ½‖X − XB‖² + α times the sum of the norms of B's columns: (25).

    ``estimate`` is B. A variable is predicted by all the others, or by none. The solve is direct.
    """
    return _run("edge_in", S, alpha, **options)


@_backed_by(GraphicalGroupLasso)
def graphical_group_lasso(S: ArrayLike, alpha: ArrayLike, **options: Unpack[GraphOptions]) -> Graph:
    """Minimise −logdet Θ + tr(SΘ) + αΣᵢ‖Θ₋ᵢ,ᵢ‖: (21).

    ``estimate`` is Θ: positive definite, with whole nodes exactly disconnected. ``residual`` is the
    duality gap per variable, and ``tol`` is 1e-10 by default. S must be positive semidefinite.
    """
    return _run("graphical_group_lasso", S, alpha, **options)


@fork_safe
@lists_options()
def statewise(S: ArrayLike, n_edges: int, **options: Unpack[GraphOptions]) -> Graph:
    """Add edges one at a time, each where the pseudo-likelihood (8) is steepest, and refit.

    ``estimate`` is Θ, and ``order`` says when each edge entered. It stops short of ``n_edges`` if
    no edge would help. The options are those of ``symmetric_lasso``; ``max_iter`` is for each
    refit.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> graph = tg.graphs.statewise(S, 3)
    >>> sorted(edge[:2] for edge in graph.edges())
    [(0, 1), (1, 2), (2, 3)]
    """
    check_count("n_edges", n_edges, 0)
    return _fit(Statewise(S, 0.0, options), float(n_edges))
