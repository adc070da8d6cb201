"""The public functions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._core.settings import Progress
from .._path import Path
from ..graphs import GraphPath
from ..graphs._weighted import weighted_graph
from ..select import PairSelection, Selection
from ._canvas import (
    LITERAL,
    NEGATIVE,
    POSITIVE,
    add_legend,
    alpha_axis,
    by_name,
    collections,
    draw_edges,
    draw_nodes,
    new_axis,
    per_variable,
    texts_for,
)
from ._node_layout import places_for


def network(
    graph: Any,
    *,
    ax: Any = None,
    groups: Sequence[Hashable] | Mapping[Hashable, Hashable] | None = None,
    labels: Sequence[object] | bool | None = None,
    layout: Any = "spring",
    threshold: float = 0.0,
    seed: int = 0,
) -> Any:
    """Draw the graph, with each edge as wide as it is strong.

    Parameters
    ----------
    groups : sequence or mapping, optional
        Each variable's group, in order or by name. Groups get colours and a legend.
    labels : sequence or bool, optional
        By default, the variables' names if there are at most 60.
    layout : {"spring", "circle"} or array-like, ``(p, 2)``
    threshold : float
        Edges weaker than this are left out.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> ax = tg.plot.network(tg.solve(S, 0.3))
    >>> ax.has_data()
    True
    """
    shown = weighted_graph(graph)
    p = len(shown.names)
    edges = scipy.sparse.triu(shown.weights, 1).tocoo()
    order = np.argsort(abs(edges.data))
    order = order[abs(edges.data[order]) >= threshold]
    ends, weights = np.column_stack([edges.row, edges.col])[order], edges.data[order]
    places = places_for(by_name(layout, shown, "layout"), p, ends, abs(weights), seed)
    texts = texts_for(labels, shown)
    members = None if groups is None else per_variable(groups, shown, "groups")

    ax = new_axis(ax, (7, 7))
    draw_edges(ax, places, ends, weights, np.where(weights > 0, POSITIVE, NEGATIVE))
    draw_nodes(ax, places, texts, members)
    return ax


def sparsity(graph: Any, *, ax: Any = None, labels: Sequence[object] | bool | None = None) -> Any:
    """Draw the matrix of partial correlations, blank where there is no edge.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> ax = tg.plot.sparsity(tg.solve(S, 0.3))
    >>> ax.has_data()
    True
    """
    shown = weighted_graph(graph)
    p, entries, texts = len(shown.names), shown.weights.tocoo(), texts_for(labels, shown)
    ax = new_axis(ax, (6.5, 5.5))
    limit = abs(entries.data).max(initial=0) or 1
    style = {"cmap": "coolwarm_r", "vmin": -limit, "vmax": limit}
    if p <= 150:
        image = ax.imshow(np.ma.masked_equal(entries.toarray(), 0), interpolation="none", **style)
    else:  # Points keep a lone edge visible, and need no dense matrix.
        image = ax.scatter(
            entries.col, entries.row, 1, entries.data, marker="s", linewidths=0, **style
        )
        ax.set(xlim=(-0.5, p - 0.5), ylim=(p - 0.5, -0.5), aspect="equal")
    ax.figure.colorbar(image, ax=ax, label=shown.quantity, shrink=0.8)
    if texts is not None:
        ax.set_xticks(range(p), texts, rotation=90, size=8, **LITERAL)
        ax.set_yticks(range(p), texts, size=8, **LITERAL)
    return ax


def path(path: Path | GraphPath, *, ax: Any = None, n_labels: int = 5) -> Any:
    """Draw each edge's weight against α, and name the ``n_labels`` strongest.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> ax = tg.plot.path(tg.path(S))
    >>> ax.has_data()
    True
    """
    if path.alphas.ndim != 1:
        raise ValueError("This path is of a batch: compute the path of one member to draw it.")
    alphas = path.alphas.detach().cpu().numpy()
    order = [i for i in np.argsort(alphas).tolist() if _is_solved(path[i])]
    graphs = [weighted_graph(path[i]) for i in order]
    if not graphs:
        raise ValueError("This path has no solution to draw.")
    pairs = scipy.sparse.triu(sum(abs(graph.weights) for graph in graphs), 1).tocoo()
    ax = new_axis(ax)
    if pairs.nnz:
        weights = np.array([graph.weights[pairs.row, pairs.col] for graph in graphs]).T
        lines = np.stack(np.broadcast_arrays(alphas[order], weights), axis=-1)
        ax.add_collection(collections.LineCollection(lines, colors="0.65", linewidths=0.5))
        strongest, names = np.argsort(-abs(weights).max(axis=1))[:n_labels], graphs[0].names
        marks = [ax.plot(*lines[edge].T)[0] for edge in strongest]
        add_legend(ax, marks, [f"{names[pairs.row[e]]} – {names[pairs.col[e]]}" for e in strongest])
    alpha_axis(ax, alphas)
    ax.set_ylabel(graphs[0].quantity)
    ax.autoscale_view()
    return ax


def selection(selection: Selection | PairSelection, *, ax: Any = None) -> Any:
    """Draw the criterion against α, with the choice marked, and the folds' standard error.

    With two penalties, there is a curve for each value of the second.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 200, seed=0)
    >>> ax = tg.plot.selection(tg.select.ebic(tg.correlation(X)))
    >>> ax.has_data()
    True
    """
    if isinstance(selection, PairSelection):
        return _curves(selection, new_axis(ax))
    order = selection.alphas.argsort()
    alphas, scores = selection.alphas[order].numpy(), selection.scores[order].numpy()
    ax = new_axis(ax)
    ax.plot(alphas, scores, ".-", color=POSITIVE)
    if selection.fold_scores is not None and len(selection.fold_scores) > 1:
        error = selection.fold_scores[:, order].std(0).numpy() / len(selection.fold_scores) ** 0.5
        ax.fill_between(alphas, scores - error, scores + error, color=POSITIVE, alpha=0.15, lw=0)
    if selection.threshold is not None:
        ax.axhline(selection.threshold, color="0.5", ls=":", label="threshold")
    ax.axvline(selection.alpha, color=NEGATIVE, ls="--", label=f"α = {selection.alpha:.3g}")
    ax.legend(frameon=False)
    alpha_axis(ax, alphas)
    ax.set_ylabel("EBIC" if selection.criterion == "ebic" else selection.criterion)
    return ax


def convergence(
    history: Sequence[Progress] | Mapping[object, Sequence[Progress]], *, ax: Any = None
) -> Any:
    """Draw the gap at each iteration: of a batch, the worst.

    ``history`` is a list that ``callback=history.append`` filled, or a dict of such lists.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> history = []
    >>> result = tg.pista(S, 0.3, callback=history.append)
    >>> ax = tg.plot.convergence(history)
    >>> ax.has_data()
    True
    """
    runs = history if isinstance(history, Mapping) else {None: history}
    if not all(
        isinstance(x, Sequence) and all(isinstance(y, Progress) for y in x) for x in runs.values()
    ):
        raise ValueError(
            "Record a history first: history = []; solve(..., callback=history.append)"
        )
    ax, marks = new_axis(ax), []
    for run in runs.values():
        gaps = [float(step.gap.nan_to_num(0, posinf=np.inf).max()) for step in run]
        marks += ax.plot([step.iteration for step in run], gaps)
    ax.set(yscale="log", xlabel="iteration", ylabel="gap per variable")
    if isinstance(history, Mapping):
        add_legend(ax, marks, list(map(str, runs)))
    return ax


def _curves(selection: PairSelection, ax: Any) -> Any:
    order = selection.alphas.argsort()
    for second, scores in zip(
        selection.second_penalties.tolist(), selection.scores[order].T, strict=True
    ):
        width = 2.5 if second == selection.second_penalty else 0.8
        ax.plot(selection.alphas[order], scores, ".-", linewidth=width, label=f"{second:.3g}")
    ax.axvline(selection.alpha, color=NEGATIVE, ls="--")
    ax.legend(frameon=False, title=selection.second_name)
    alpha_axis(ax, selection.alphas.numpy())
    ax.set_ylabel("EBIC" if selection.criterion == "ebic" else selection.criterion)
    return ax


def _is_solved(result: Any) -> bool:
    return not (result.gap if hasattr(result, "gap") else result.residual).isnan().all()
