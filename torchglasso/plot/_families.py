"""What several graphs share, and where they differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._core.result import Result
from ..graphs._weighted import Weighted, held_result, weighted_graph
from ..models._joint.result import JointResult
from ._canvas import add_legend, by_name, draw_edges, draw_nodes, new_axis, palette, plt, texts_for
from ._node_layout import places_for

_IN_ALL, _IN_SOME = (0.45, 0.45, 0.45, 1), (0.7, 0.55, 0.85, 1)
_MOST_COLOURS = 4


def shared(
    graphs: Any,
    *,
    ax: Any = None,
    classes: Sequence[object] | None = None,
    labels: Sequence[object] | bool | None = None,
    layout: Any = "spring",
    threshold: float = 0.0,
    seed: int = 0,
) -> Any:
    """Draw a family of graphs as one network, with each edge as wide as it ever is strong.

    An edge that all have, with one sign, is grey. With up to four graphs, one that a single graph
    has is in that graph's colour. The rest are mauve.

    Parameters
    ----------
    graphs
        A ``JointResult``, what holds one, a batch of results, or a list of graphs.
    classes : sequence, optional
        Their names, for the legend.
    labels, layout, threshold, seed
        As for ``network``. An edge below the threshold counts as absent.

    Examples
    --------
    >>> groups = tg.datasets.sample(tg.datasets.chain(4).expand(2, 4, 4), 500, seed=0)
    >>> ax = tg.plot.shared(tg.models.joint(tg.correlation(groups), 0.2, 0.1))
    >>> ax.has_data()
    True
    """
    family = _family(graphs)
    classes = getattr(graphs, "classes_", range(len(family))) if classes is None else classes
    if len(classes) != len(family):
        raise ValueError(f"classes must name each of the {len(family)} graphs.")
    pairs = scipy.sparse.triu(sum(abs(graph.weights) for graph in family), 1).tocoo()
    weights = np.zeros((len(family), pairs.nnz))
    for own, graph in zip(weights, family if pairs.nnz else [], strict=False):
        own[:] = graph.weights[pairs.row, pairs.col]
    weights[abs(weights) < threshold] = 0
    strength = abs(weights).max(0)
    order = np.argsort(strength)[np.count_nonzero(strength == 0) :]
    ends, signs = np.column_stack([pairs.row, pairs.col])[order], np.sign(weights[:, order])

    kinds = np.where(abs(signs.sum(0)) == len(family), 0, 1)
    titles, colours = ["in all", "in some, or of both signs"], [_IN_ALL, _IN_SOME]
    if 1 < len(family) <= _MOST_COLOURS:
        kinds = np.where(abs(signs).sum(0) == 1, 2 + abs(signs).argmax(0), kinds)
        titles += [f"only in {name}" for name in classes]
        colours += list(palette(len(family), pale=False))

    first = family[0]
    places = places_for(
        by_name(layout, first, "layout"), len(first.names), ends, strength[order], seed
    )
    texts, ax = texts_for(labels, first), new_axis(ax, (7.5, 7))
    draw_edges(ax, places, ends, strength[order], np.array(colours)[kinds])
    draw_nodes(ax, places, texts, None)
    present, counts = np.unique(kinds, return_counts=True)
    marks = [plt.Line2D([], [], color=colours[kind], linewidth=3) for kind in present]
    names = [f"{titles[kind]} ({count})" for kind, count in zip(present, counts, strict=True)]
    add_legend(ax, marks, names, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)
    return ax


def _family(graphs: Any) -> list[Weighted]:
    graphs = held_result(graphs)
    if isinstance(graphs, Result):
        graphs = graphs.graphs() if isinstance(graphs, JointResult) else graphs
        if graphs.gap.ndim != 1:
            raise ValueError("shared draws one family of graphs: pick one, or use plot.network.")
        graphs = [graphs[k] for k in range(len(graphs.gap))]
    family = [weighted_graph(graph) for graph in graphs]
    if not family or any(set(graph.names) != set(family[0].names) for graph in family):
        raise ValueError("The graphs must have the same variables: keep those that they share.")
    return [graph.in_order(family[0].names) for graph in family]
