"""Graphs along a grid of penalties, each started from the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.grid import default_grid, given_grid, walk
from .._core.signatures import lists_options
from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.forks import fork_safe
from .._foundations.host import moved
from ._api import ESTIMATORS, prepare
from ._estimator import Estimator, FitOptions
from ._graph import Graph, GraphPath

Method = str | Callable[..., Graph]


class MethodOptions(FitOptions, total=False):
    """These add the arguments that only some of the estimators have."""

    rule: Literal["and", "or"]
    approximate: bool
    from_data: bool


_lists_method_options = lists_options(rule="or", approximate=False, from_data=False)


@fork_safe
@_lists_method_options
def alpha_max(method: Method, S: ArrayLike, **arguments: Unpack[MethodOptions]) -> Tensor:
    """Return, for each problem, the least α at which a method finds no edge.

    For ``graphical_group_lasso`` it is found by iteration, and may be slightly above that.

    Examples
    --------
    >>> round(float(tg.graphs.alpha_max("correlation_screen", [[1.0, 0.5], [0.5, 1.0]])), 6)
    0.5
    """
    return _largest(prepare(_name(method), S, 0.0, arguments))


@fork_safe
@_lists_method_options
def path(
    method: Method,
    S: ArrayLike,
    alphas: ArrayLike = None,
    *,
    n_alphas: int = 30,
    min_ratio: float = 0.1,
    progress: bool | None = None,
    **arguments: Unpack[MethodOptions],
) -> GraphPath:
    """Fit a method for each penalty of a grid, from the largest down, warm-starting each.

    Parameters
    ----------
    method : function or str
        One of this module's estimators that takes a penalty, or its name.
    S : array-like
    alphas, n_alphas, min_ratio, progress
        As for ``torchglasso.path``. The default grid starts at the method's own ``alpha_max``.
    tol, max_iter, init, device, dtype, on_error, rule, approximate, from_data
        As for the method. Pass only those that it has.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> path = tg.graphs.path("neighborhood_lasso", S, [0.9, 0.3])
    >>> [len(graph.edges()) for graph in path]
    [0, 3]
    """
    grid = None if alphas is None else given_grid(alphas)
    estimator = prepare(
        _name(method), S, 0.0 if grid is None else grid[0, ..., None, None], arguments
    )
    if grid is None:
        grid = default_grid(_largest(estimator), n_alphas, min_ratio)
    count, p, _ = estimator.design.shape
    memory.require(
        len(grid) * count * p * p * estimator.dtype.itemsize,
        estimator.home,
        f"A path of {len(grid):,} graphs",
        "Use fewer values of alpha, or float32.",
    )
    graphs = walk(
        grid, estimator.settings.init, estimator.fit, lambda x: replace(x, _dual=None), progress
    )
    return GraphPath(grid, graphs)


def _name(method: Method) -> str:
    name = getattr(method, "__name__", method)
    if name not in ESTIMATORS:
        raise ValueError(f"method is {name!r}: use one of {', '.join(ESTIMATORS)}")
    return str(name)


def _largest(estimator: Estimator) -> Tensor:
    """Round α_max up, so that rounding lets no edge in."""
    largest = moved(estimator.alpha_max(), estimator.home, estimator.dtype)
    largest = largest * (1 + 8 * torch.finfo(estimator.dtype).eps)
    return largest.view(estimator.members.labels.batch_shape)
