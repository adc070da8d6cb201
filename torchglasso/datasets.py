"""The papers' synthetic problems: true precision matrices, and samples drawn from them.

Everything is a float64 tensor on the CPU, and a given ``seed`` always gives the same draw. With
no seed, the draw follows ``torch.manual_seed``.

>>> from torchglasso import correlation, datasets
>>> S = correlation(datasets.sample(datasets.chain(100), 30, seed=0))
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ._foundations import memory
from ._foundations.arrays import ArrayLike, as_tensor, column_names, with_names
from ._foundations.errors import check_count
from ._foundations.host import CPU, moved
from ._foundations.matching import as_matrix
from ._foundations.random import generator_from

__all__ = [
    "ar2",
    "chain",
    "cliques",
    "erdos_renyi",
    "hubs",
    "planar",
    "random",
    "sample",
    "uniform",
]


def chain(p: int) -> Tensor:
    """Return the pISTA paper's chain: 1 on the diagonal and −0.5 beside it, plus 0.1·I.

    Examples
    --------
    >>> tg.datasets.chain(3)[0].tolist()
    [1.1, -0.5, 0.0]
    """
    _check_size(p)
    beside = -0.5 * scipy.sparse.eye(p, k=1)
    return _make_definite(scipy.sparse.eye(p) + beside + beside.T, smallest=0)


def random(p: int, *, density: float = 0.005, seed: int | None = None) -> Tensor:
    """Return the pISTA paper's random graph, with about ``density`` of the pairs joined.

    It is UᵀU for a sparse U with entries ±1, clipped to ±1 off the diagonal and made definite.

    Examples
    --------
    >>> precision = tg.datasets.random(50, seed=0)
    >>> bool(torch.linalg.eigvalsh(precision).min() > 0)
    True
    """
    _check_size(p)
    _require_share(density)
    generator = generator_from(seed)
    # Two columns of U, filled with probability q, share a row with probability 1 − exp(−pq²).
    count = min(p * p, round(p * p * np.sqrt(-np.log1p(-density) / p)))
    places = np.divmod(generator.choice(p * p, count, replace=False), p)
    U = scipy.sparse.csr_array((generator.choice([-1.0, 1.0], count), places), shape=(p, p))
    gram = (U.T @ U).tocoo()
    gram.data = np.where(gram.row == gram.col, gram.data, gram.data.clip(-1, 1))
    return _make_definite(gram, _smallest_eigenvalue(gram))


def planar(p: int, *, seed: int | None = None) -> Tensor:
    """Return the pISTA paper's planar graph: the Laplacian of a triangulation, plus 0.1·I.

    The triangulation is Delaunay's, of p random points in the unit square.

    Examples
    --------
    >>> precision = tg.datasets.planar(50, seed=0)
    >>> bool(torch.linalg.eigvalsh(precision).min() > 0)
    True
    """
    from scipy.spatial import Delaunay

    _check_size(p, least=3)
    points = generator_from(seed).random((p, 2))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    joined = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), shape=(p, p))
    return _make_definite(scipy.sparse.diags(joined.sum(axis=1)) - joined, smallest=0)


def uniform(p: int, *, density: float = 0.23, seed: int | None = None) -> Tensor:
    """Return Mazumder and Hastie's Type 1: Gaussian entries on a uniformly random graph.

    The diagonal is shifted so that the smallest eigenvalue is 1.

    Examples
    --------
    >>> precision = tg.datasets.uniform(50, seed=0)
    >>> bool(torch.linalg.eigvalsh(precision).min() > 0)
    True
    """
    _check_size(p, copies=5)
    _require_share(density)
    generator = generator_from(seed)
    noise = generator.standard_normal((p, p))
    upper = np.triu((noise + noise.T) / 2 * (generator.random((p, p)) < density))
    matrix = upper + np.triu(upper, 1).T
    return torch.from_numpy(matrix + (1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(p))


def ar2(p: int) -> Tensor:
    """Return Mazumder and Hastie's Type 2: 1 on the diagonal, then bands of 0.5 and 0.25.

    Examples
    --------
    >>> tg.datasets.ar2(4)[0].tolist()
    [1.0, 0.5, 0.25, 0.0]
    """
    _check_size(p, copies=4)
    upper = 0.5 * np.eye(p, k=1) + 0.25 * np.eye(p, k=2)
    return torch.from_numpy(np.eye(p) + upper + upper.T)


def erdos_renyi(
    p: int, *, n_edges: int | None = None, value: float = -0.2, seed: int | None = None
) -> Tensor:
    """Return Friedman, Hastie and Tibshirani's random graph: edges of ``value``, unit diagonal.

    There are ``n_edges`` of them, or by default p, on pairs drawn uniformly.

    Examples
    --------
    >>> int(tg.datasets.erdos_renyi(20, n_edges=8, seed=0).triu(1).count_nonzero())  # The edges.
    8
    """
    _check_size(p, copies=3)
    pairs = np.stack(np.triu_indices(p, 1))
    count = min(p, pairs.shape[1]) if n_edges is None else n_edges
    check_count("n_edges", count, 0)
    if count > pairs.shape[1]:
        raise ValueError(f"n_edges is {count}, but {p} variables have only {pairs.shape[1]} pairs")
    chosen = generator_from(seed).choice(pairs, count, replace=False, axis=1)
    return _on_edges(p, chosen[0], chosen[1], value)


def hubs(p: int, *, size: int = 20, value: float = -0.175) -> Tensor:
    """Return their hubs: in each run of ``size`` variables, the first is joined to the others.

    Examples
    --------
    >>> int(tg.datasets.hubs(10, size=5).triu(1).count_nonzero())  # The edges.
    8
    """
    _check_size(p, copies=3)
    check_count("size", size, 1)
    spokes = np.flatnonzero(np.arange(p) % size)
    return _on_edges(p, spokes - spokes % size, spokes, value)


def cliques(p: int, *, n_cliques: int | None = None, size: int = 7, value: float = -0.1) -> Tensor:
    """Return their cliques: runs of ``size`` variables, fully joined, and then isolated variables.

    By default there is a clique for every 20 variables, as in the paper, and at least one.

    Examples
    --------
    >>> int(tg.datasets.cliques(10, n_cliques=2, size=3).triu(1).count_nonzero())  # The edges.
    6
    """
    _check_size(p, copies=3)
    check_count("size", size, 1)
    count = max(1, p // max(20, size)) if n_cliques is None else n_cliques
    check_count("n_cliques", count, 0)
    if count * size > p:
        raise ValueError(f"{count} clique(s) of {size} need {count * size} variables, but p is {p}")
    starts = size * np.arange(count)[:, None]
    first, second = ((starts + index).ravel() for index in np.triu_indices(size, 1))
    return _on_edges(p, first, second, value)


def sample(precision: ArrayLike, n: int, *, seed: int | None = None) -> Tensor:
    """Draw ``(..., n, p)`` samples from the centred Gaussians with ``(..., p, p)`` precisions.

    Examples
    --------
    >>> tg.datasets.sample(tg.datasets.chain(4), 500, seed=0).shape
    torch.Size([500, 4])
    """
    check_count("n", n, 1)
    names = column_names(precision)
    precision = as_tensor(as_matrix(precision, "precision"), "precision")
    precision = moved(precision, CPU, torch.float64)
    if precision.ndim < 2 or precision.shape[-1] != precision.shape[-2]:
        raise ValueError(f"precision has shape {tuple(precision.shape)}, but must be (..., p, p)")
    needed = precision.nbytes * (1 + 3 * n / max(1, precision.shape[-1]))
    memory.require(needed, CPU, f"Drawing {n:,} samples", "Draw fewer at a time.")
    factor, info = torch.linalg.cholesky_ex(precision)
    if info.any():
        raise ValueError("precision is not positive definite: add a multiple of the identity")
    shape = (*precision.shape[:-2], n, precision.shape[-1])
    noise = torch.from_numpy(generator_from(seed).standard_normal(shape))
    samples = torch.linalg.solve_triangular(factor, noise, upper=False, left=False)
    return with_names(samples.contiguous(), names)


def _on_edges(p: int, first: np.ndarray, second: np.ndarray, value: float) -> Tensor:
    matrix = np.eye(p)
    matrix[first, second] = matrix[second, first] = value
    precision = torch.from_numpy(matrix)
    if not np.isfinite(value) or torch.linalg.cholesky_ex(precision).info:
        raise ValueError(f"value={value} is not positive definite on this graph: take it nearer 0")
    return precision


def _check_size(p: int, least: int = 1, copies: int = 1) -> None:
    check_count("p", p, least)
    memory.require(8 * copies * int(p) ** 2, CPU, f"A precision of {p:,} variables", "Use fewer.")


def _require_share(density: float) -> None:
    if not 0 <= density < 1:
        raise ValueError(f"density is {density!r}: use a share of the pairs, from 0 to below 1")


def _smallest_eigenvalue(matrix: scipy.sparse.sparray) -> float:
    if matrix.shape[0] <= 2000 or matrix.nnz == 0:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    # The shift keeps the relative tolerance meaningful when the eigenvalue is zero.
    shifted = matrix + scipy.sparse.eye(matrix.shape[0])
    start = np.cos(np.arange(matrix.shape[0]))
    return float(scipy.sparse.linalg.eigsh(shifted, 1, which="SA", v0=start, tol=1e-3)[0][0] - 1)


def _make_definite(matrix: scipy.sparse.sparray, smallest: float) -> Tensor:
    """Add max(−1.2·λmin, 0.1) to the diagonal, as the pISTA paper does."""
    dense = torch.from_numpy(matrix.toarray()).contiguous()
    dense.diagonal().add_(max(-1.2 * smallest, 0.1))
    return dense
