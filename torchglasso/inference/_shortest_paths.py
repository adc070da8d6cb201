"""The centralities of sparse graphs, from each node's shortest paths."""

import numpy as np
import scipy.sparse

from .._foundations.progress import tick

_TIED = 1e-12  # Paths whose lengths differ by this share are equally short.
_ENTRIES = 2**22  # Of sources × edges, at a time.


def measures_of(weights: scipy.sparse.csr_array, p: int) -> np.ndarray:
    """Return the ``(graphs, p, 4)`` centralities of the p × p blocks of symmetric weights."""
    from scipy.sparse.csgraph import dijkstra

    lengths, count = weights.astype(np.float64), weights.shape[0] // p
    lengths.eliminate_zeros()
    strength, influence = abs(lengths).sum(1), lengths.sum(1)
    closeness, betweenness = np.zeros(count * p), np.zeros((count, p))
    lengths.data = 1 / abs(lengths.data)
    # SciPy's graph routines take only 32-bit indices.
    lengths.indices = lengths.indices.astype(np.int32)
    lengths.indptr = lengths.indptr.astype(np.int32)
    (linked,), step = np.nonzero(strength), max(1, _ENTRIES // (lengths.nnz // count + p))
    for sources in (linked[first : first + step] for first in range(0, len(linked), step)):
        tick()
        graphs, everywhere = sources // p, dijkstra(lengths, indices=sources)
        distances = everywhere.reshape(-1, count, p)[np.arange(len(sources)), graphs]
        reached = np.isfinite(distances)
        share = (reached.sum(1) - 1) / (p - 1)
        closeness[sources] = share**2 / distances.sum(1, where=reached)
        np.add.at(betweenness, graphs, _dependencies(lengths, graphs, distances) / 2)
    return np.stack([strength, influence, closeness, betweenness.ravel()], 1).reshape(count, p, 4)


def _dependencies(
    lengths: scipy.sparse.csr_array, graphs: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Return how many shortest paths from each source go through each node (Brandes, 2001).

    With each source's nodes in order of distance, the edges on its shortest paths are a triangular
    matrix A. The counts of paths solve (I − A)σ = e, and a node carries σ∘((I − Aᵀ)⁻¹(1 / σ)) − 1.
    """
    from scipy.sparse.linalg import spsolve_triangular

    count, p = distances.shape
    places = distances.argsort(1).argsort(1) + p * np.arange(count)[:, None]
    edges, heads, tails = lengths.tocoo(), [], []
    for graph in np.unique(graphs):
        own = slice(*lengths.indptr[[graph * p, (graph + 1) * p]])
        rows, columns, (sources,) = (
            edges.row[own] % p,
            edges.col[own] % p,
            (graphs == graph).nonzero(),
        )
        before, after = distances[sources][:, rows], distances[sources][:, columns]
        is_shortest = (before < after) & (before + edges.data[own] <= after * (1 + _TIED))
        source, edge = is_shortest.nonzero()
        heads.append(places[sources[source], columns[edge]])
        tails.append(places[sources[source], rows[edge]])
    ends = np.concatenate(heads), np.concatenate(tails)
    steps = scipy.sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(count * p, count * p))
    system = scipy.sparse.identity(count * p, format="csr") - steps
    start = np.zeros(count * p)
    start[::p] = 1
    paths = spsolve_triangular(system, start, lower=True, unit_diagonal=True)
    each = np.divide(1, paths, out=np.zeros_like(paths), where=paths > 0)
    onward = spsolve_triangular(system.T.tocsr(), each, lower=False, unit_diagonal=True)
    return (paths * (steps.T @ onward) * (1 - start))[places]
