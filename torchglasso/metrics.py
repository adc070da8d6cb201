"""How well an estimate recovers a graph.

A graph is a ``Result``, a ``Graph``, or ``(..., p, p)`` matrices whose non-zeros, on either side of
the diagonal, are the edges. Scores are float64 tensors on the CPU, with the batch's shape.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ._core.grid import descending
from ._core.result import matrix_of
from ._foundations.arrays import ArrayLike, column_names, with_names
from ._foundations.tables import Names
from ._path import Path
from .graphs import Graph, GraphPath

__all__ = ["edge_f1", "edge_precision", "edge_recall", "entry_order", "fractional_auc"]


def edge_precision(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """Return the share of the edges found that are true: 1 if none was found.

    Examples
    --------
    >>> found, truth = tg.datasets.ar2(4), tg.datasets.chain(4)  # Five edges, and three of them.
    >>> round(float(tg.metrics.edge_precision(found, truth)), 2)
    0.6
    """
    hits, found, _ = _counts(estimate, truth)
    return (hits / found).where(found > 0, 1)


def edge_recall(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """Return the share of the true edges that were found: 1 if there are none.

    Examples
    --------
    >>> found, truth = tg.datasets.ar2(4), tg.datasets.chain(4)  # Five edges, and three of them.
    >>> round(float(tg.metrics.edge_recall(found, truth)), 2)
    1.0
    """
    hits, _, real = _counts(estimate, truth)
    return (hits / real).where(real > 0, 1)


def edge_f1(estimate: ArrayLike, truth: ArrayLike) -> Tensor:
    """Return the harmonic mean of the edges' precision and recall.

    Examples
    --------
    >>> found, truth = tg.datasets.ar2(4), tg.datasets.chain(4)  # Five edges, and three of them.
    >>> round(float(tg.metrics.edge_f1(found, truth)), 2)
    0.75
    """
    hits, found, real = _counts(estimate, truth)
    return (2 * hits / (found + real)).where(found + real > 0, 1)


def fractional_auc(scores: ArrayLike, truth: ArrayLike) -> Tensor:
    """Return AUC_f, equation (19) of Friedman, Hastie and Tibshirani (2010).

    It is the mean true-positive rate along the ROC curve, up to as many false positives as there
    are true edges. A perfect ranking scores 1.

    Parameters
    ----------
    scores : array-like, Path, GraphPath or Graph
        Matrices that rank the pairs by magnitude, such as correlations. A path, or a graph from
        ``statewise``, ranks them as they entered. Ties count as if in a random order.
    truth : array-like

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> float(tg.metrics.fractional_auc(S.abs(), tg.datasets.chain(4)))
    1.0
    """
    if isinstance(scores, Path | GraphPath):
        scores = entry_order(scores)
    elif isinstance(scores, Graph) and scores.order is not None:
        order = scores.order.cpu()
        scores = with_names(order.double().reciprocal().where(order > 0, 0), scores.names)
    ranks, real = _aligned(scores, truth)
    shape, pairs = ranks.shape[:-1], ranks.shape[-1]
    flat = (x.reshape(math.prod(shape), pairs).numpy() for x in (ranks, real != 0))
    return torch.tensor(list(map(_area, *flat)), dtype=torch.float64, device="cpu").view(shape)


def entry_order(path: Path | GraphPath) -> Tensor:
    """Score each pair by how early it enters a path, from the largest α down: 0 if it never does.

    Pairs that enter together are ranked by their size.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> scores = tg.metrics.entry_order(tg.path(S))
    >>> bool(scores[0, 1] > scores[0, 3])
    True
    """
    order = descending(path.alphas)
    scores = torch.zeros((), dtype=torch.float64, device="cpu")
    for place, index in enumerate(order):
        size = _sizes(path[index], "path")
        scores = scores.where((scores > 0) | (size == 0), len(order) - place + size / (1 + size))
        scores = with_names(scores, column_names(size))
    return scores


def _area(scores: np.ndarray, real: np.ndarray) -> float:
    limit = min(real.sum(), (~real).sum())
    if limit == 0:
        raise ValueError("truth must have at least one edge, and one pair that is not an edge.")
    _, level = np.unique(-scores, return_inverse=True)
    true, false = (np.bincount(level, kind) for kind in (real, ~real))
    # Each level of the scores is one straight piece of the curve. The last is cut at the limit.
    width = np.clip(limit - (false.cumsum() - false), 0, false)
    height = true.cumsum() - true + true * width / np.maximum(false, 1) / 2
    return float(width @ height / (limit * real.sum()))


def _sizes(graph: ArrayLike, name: str, names: Names = None) -> Tensor:
    """Return symmetric magnitudes, which are zero where there is no edge and on the diagonal."""
    if isinstance(graph, Graph):
        graph = with_names(graph.weights * graph.adjacency, graph.names)
    matrix = matrix_of(graph, name, names)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but must be (..., p, p).")
    size = matrix.detach().cpu().double().abs()
    if size.isnan().any():
        raise ValueError(f"{name} holds NaN, which is neither an edge nor the lack of one.")
    size.diagonal(dim1=-2, dim2=-1).zero_()
    return with_names(size.maximum(size.mT), column_names(matrix))


def _aligned(estimate: ArrayLike, truth: ArrayLike) -> tuple[Tensor, Tensor]:
    """Return the two graphs' upper triangles, broadcast together."""
    found = _sizes(estimate, "The estimate")
    real = _sizes(truth, "truth", column_names(found))
    batches = zip(reversed(found.shape[:-2]), reversed(real.shape[:-2]), strict=False)
    if found.shape[-1] != real.shape[-1] or any(a != b and 1 not in (a, b) for a, b in batches):
        raise ValueError(
            f"The estimate has shape {tuple(found.shape)} and truth {tuple(real.shape)}: they must "
            "be graphs on the same variables, in batches that broadcast."
        )
    row, column = torch.triu_indices(found.shape[-1], found.shape[-1], 1, device=found.device)
    return torch.broadcast_tensors(found[..., row, column], real[..., row, column])


def _counts(estimate: ArrayLike, truth: ArrayLike) -> tuple[Tensor, ...]:
    found, real = (x != 0 for x in _aligned(estimate, truth))
    return tuple(x.sum(-1, dtype=torch.float64) for x in (found & real, found, real))
