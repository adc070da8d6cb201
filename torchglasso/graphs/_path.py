"""Graphs along a grid of penalties, each started from the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.grid import default_grid, given_grid, walk
from .._foundations import memory
from .._foundations.arrays import ArrayLike
from .._foundations.host import moved
from ._api import ESTIMATORS, prepare
from ._estimator import Estimator
from ._graph import Graph, GraphPath

Method = str | Callable[..., Graph]


def alpha_max(method: Method, S: ArrayLike, **arguments: Any) -> Tensor:
    """Return, for each problem, the least α at which a method finds no edge.

    For ``graphical_group_lasso`` it is found by iteration, and may be slightly above that.
    """
    return _largest(prepare(_name(method), S, 0.0, arguments))


def path(
    method: Method,
    S: ArrayLike,
    alphas: ArrayLike = None,
    *,
    n_alphas: int = 30,
    min_ratio: float = 0.1,
    progress: bool | None = None,
    **arguments: Any,
) -> GraphPath:
    """Fit a method for each penalty of a grid, from the largest down, warm-starting each.

    Parameters
    ----------
    method : function or str
        One of this module's estimators that takes a penalty, or its name.
    S : array-like
    alphas, n_alphas, min_ratio, progress
        As for ``torchglasso.path``. The default grid starts at the method's own ``alpha_max``.
    **arguments
        The method's.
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
