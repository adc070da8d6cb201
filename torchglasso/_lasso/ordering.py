"""Order a large block's variables so that neighbours in the graph are neighbours in memory.

A column's update reads the rows of W at its edges, and those rows' entries at its edges again. Once
W has outgrown the cache, a sweep is faster if successive columns read the same rows, and if the
entries share cache lines. The order changes the answer only within the tolerance.
"""

import numpy as np

from .._core.layout import Layout
from .._core.problem import Problem

SMALLEST = 1024
_LINE = 16  # The float32 entries in a cache line, and the mean size of a cluster.
_LEAST_DEGREE = 100  # In |S| > Λ. A sparser graph is solved too soon to repay the ordering.
_PROBES = 24  # The rows on which two orders are compared.
_WORTHWHILE = 0.85  # A new order must cut the cache lines that they touch to this share.


def clustered(problem: Problem, layouts: list[Layout]) -> np.ndarray:
    """Return each problem's variables in order, with large blocks reordered where that helps."""
    orders = np.arange(problem.size)[None].repeat(len(problem), 0)
    for layout in layouts:
        for b in np.flatnonzero(layout.size >= SMALLEST):
            owner, variables = layout.owner[b], layout.variables[b, : layout.size[b]]
            S, penalty = problem.S[owner].numpy(), problem.penalty[owner].numpy()
            stride = len(variables) // (_LINE * _PROBES)
            probes = variables[_LINE // 2 :: _LINE][::stride]  # None is a centre.
            edges = np.abs(S[probes]) > np.broadcast_to(penalty, S.shape)[probes]
            if edges.sum() < _LEAST_DEGREE * len(probes):
                continue
            order = _by_nearest_centre(S, variables)
            if _lines_touched(edges[:, order]) < _WORTHWHILE * _lines_touched(edges[:, variables]):
                orders[owner, variables] = order
    return orders


def _by_nearest_centre(S: np.ndarray, variables: np.ndarray) -> np.ndarray:
    """Cluster the variables around evenly spaced ones, and put similar clusters side by side."""
    centres = variables[::_LINE]
    similarity = np.abs(S[centres])
    similarity /= np.sqrt(np.abs(S[centres, centres]) + np.finfo(S.dtype).tiny)[:, None]
    between = similarity[:, centres].T.copy()
    place, last = np.zeros(len(centres), int), 0
    for step in range(1, len(centres)):
        between[:, last] = -1
        last = int(between[last].argmax())
        place[last] = step
    return variables[np.argsort(place[similarity.argmax(0)[variables]], kind="stable")]


def _lines_touched(edges: np.ndarray) -> int:
    whole = edges.shape[1] // _LINE * _LINE
    return int(edges[:, :whole].reshape(len(edges), -1, _LINE).any(-1).sum())
