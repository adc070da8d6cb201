"""Where the nodes of a network go on the page."""

from typing import Any

import numpy as np

from .._foundations.export import optional
from .._foundations.tiles import label_components


def places_for(
    layout: Any, p: int, ends: np.ndarray, strength: np.ndarray, seed: int
) -> np.ndarray:
    """Return ``(p, 2)`` positions for a graph with ``(edges, 2)`` ends."""
    if not isinstance(layout, str):
        if np.shape(layout) != (p, 2):
            raise ValueError(f"layout has shape {np.shape(layout)}, but must be ({p}, 2).")
        return np.asarray(layout, dtype=float)
    if layout not in ("spring", "circle"):
        raise ValueError(f"layout is {layout!r}: use 'spring', 'circle' or (p, 2) positions.")
    if layout == "circle":
        return _ring(p)

    # Springs would fling the small components far out, so those go on a ring around the rest.
    component = label_components(p, *ends.T)
    small = np.bincount(component)[component] <= max(1, p // 50)
    ringed, inner = np.flatnonzero(small), np.flatnonzero(~small)
    places = np.zeros((p, 2))
    places[ringed[np.argsort(component[ringed], kind="stable")]] = 1.08 * _ring(len(ringed))
    if len(inner):
        kept = ~small[ends[:, 0]]
        places[inner] = _springs(inner, ends[kept], strength[kept], seed)
    return places


def _ring(count: int) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _springs(nodes: np.ndarray, ends: np.ndarray, strength: np.ndarray, seed: int) -> np.ndarray:
    networkx = optional("networkx")
    graph = networkx.Graph()
    graph.add_weighted_edges_from(zip(*ends.T.tolist(), strength / strength.max(), strict=True))
    # A hidden node holds the components together.
    graph.add_weighted_edges_from((-1, node, 0.05 / len(nodes) ** 0.5) for node in nodes.tolist())
    found = networkx.spring_layout(graph, seed=seed, iterations=200)
    places = np.array([found[node] for node in nodes.tolist()])
    # Draw in the loosely held nodes, which would otherwise squeeze the others into a corner.
    places -= np.median(places, axis=0)
    radius = np.linalg.norm(places, axis=1, keepdims=True).clip(1e-12)
    drawn = np.tanh(radius / (2 * np.median(radius)))
    return places / radius * drawn / drawn.max()
