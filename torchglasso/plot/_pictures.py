"""The public functions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._foundations.export import optional
from .._foundations.tables import places_of, row_labels
from .._path import Path
from .._problem.settings import Progress
from ..graphs import GraphPath
from ..select import Selection
from ._drawable import Drawable, drawable
from ._node_layout import places_for

plt = optional("matplotlib.pyplot")
_collections = optional("matplotlib.collections")


_POSITIVE, _NEGATIVE = "#2166ac", "#b2182b"
_MOST_LABELS = 60
_LITERAL = {"parse_math": False, "usetex": False}  # A name is text, whatever it has in it.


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
    """
    shown = drawable(graph)
    p = len(shown.names)
    edges = scipy.sparse.triu(shown.weights, 1).tocoo()
    order = np.argsort(abs(edges.data))
    order = order[abs(edges.data[order]) >= threshold]
    ends, weights = np.column_stack([edges.row, edges.col])[order], edges.data[order]
    places = places_for(_by_name(layout, shown, "layout"), p, ends, abs(weights), seed)
    texts = _texts(labels, shown)
    members = None if groups is None else _per_variable(groups, shown, "groups")

    ax = _axis(ax, (7, 7))
    strength = abs(weights) / abs(weights).max(initial=np.finfo(float).tiny)
    ax.add_collection(
        _collections.LineCollection(
            places[ends],
            colors=np.where(weights > 0, _POSITIVE, _NEGATIVE),
            linewidths=(0.1 + strength) * (5 if p <= _MOST_LABELS else 2),
            alpha=0.15 + 0.75 * strength if len(weights) else None,
            zorder=1,
        )
    )
    style = {"s": np.clip(12_000 / p, 6, 480), "edgecolors": "0.3", "linewidths": 0.4, "zorder": 2}
    if members is None:
        ax.scatter(*places.T, color="0.92", **style)
    else:
        kinds = {kind: code for code, kind in enumerate(sorted(set(map(str, members))))}
        colours = _palette(len(kinds), pale=texts is not None)
        ax.scatter(*places.T, color=colours[[kinds[str(x)] for x in members]], **style)
        marks = [plt.Line2D([], [], marker="o", ls="", color=colour) for colour in colours]
        _legend(ax, marks, list(kinds), loc="center left", bbox_to_anchor=(1, 0.5))
    for place, text in zip(places, texts or [], strict=False):
        ax.text(*place, text, ha="center", va="center", size=8, zorder=3, **_LITERAL)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.06)
    ax.set_axis_off()
    return ax


def sparsity(graph: Any, *, ax: Any = None, labels: Sequence[object] | bool | None = None) -> Any:
    """Draw the matrix of partial correlations, blank where there is no edge."""
    shown = drawable(graph)
    p, entries, texts = len(shown.names), shown.weights.tocoo(), _texts(labels, shown)
    ax = _axis(ax, (6.5, 5.5))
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
        ax.set_xticks(range(p), texts, rotation=90, size=8, **_LITERAL)
        ax.set_yticks(range(p), texts, size=8, **_LITERAL)
    return ax


def path(path: Path | GraphPath, *, ax: Any = None, n_labels: int = 5) -> Any:
    """Draw each edge's weight against α, and name the ``n_labels`` strongest."""
    if path.alphas.ndim != 1:
        raise ValueError("This path is of a batch: compute the path of one member to draw it.")
    alphas = path.alphas.detach().cpu().numpy()
    order = [i for i in np.argsort(alphas).tolist() if _is_solved(path[i])]
    graphs = [drawable(path[i]) for i in order]
    if not graphs:
        raise ValueError("This path has no solution to draw.")
    pairs = scipy.sparse.triu(sum(abs(graph.weights) for graph in graphs), 1).tocoo()
    ax = _axis(ax)
    if pairs.nnz:
        weights = np.array([graph.weights[pairs.row, pairs.col] for graph in graphs]).T
        lines = np.stack(np.broadcast_arrays(alphas[order], weights), axis=-1)
        ax.add_collection(_collections.LineCollection(lines, colors="0.65", linewidths=0.5))
        strongest, names = np.argsort(-abs(weights).max(axis=1))[:n_labels], graphs[0].names
        marks = [ax.plot(*lines[edge].T)[0] for edge in strongest]
        _legend(ax, marks, [f"{names[pairs.row[e]]} – {names[pairs.col[e]]}" for e in strongest])
    _alpha_axis(ax, alphas)
    ax.set_ylabel(graphs[0].quantity)
    ax.autoscale_view()
    return ax


def selection(selection: Selection, *, ax: Any = None) -> Any:
    """Draw the criterion against α, with the choice marked, and the folds' standard error."""
    order = selection.alphas.argsort()
    alphas, scores = selection.alphas[order].numpy(), selection.scores[order].numpy()
    ax = _axis(ax)
    ax.plot(alphas, scores, ".-", color=_POSITIVE)
    if selection.fold_scores is not None and len(selection.fold_scores) > 1:
        error = selection.fold_scores[:, order].std(0).numpy() / len(selection.fold_scores) ** 0.5
        ax.fill_between(alphas, scores - error, scores + error, color=_POSITIVE, alpha=0.15, lw=0)
    if selection.threshold is not None:
        ax.axhline(selection.threshold, color="0.5", ls=":", label="threshold")
    ax.axvline(selection.alpha, color=_NEGATIVE, ls="--", label=f"α = {selection.alpha:.3g}")
    ax.legend(frameon=False)
    _alpha_axis(ax, alphas)
    ax.set_ylabel("EBIC" if selection.criterion == "ebic" else selection.criterion)
    return ax


def convergence(
    history: Sequence[Progress] | Mapping[object, Sequence[Progress]], *, ax: Any = None
) -> Any:
    """Draw the gap at each iteration: of a batch, the worst.

    ``history`` is a list that ``callback=history.append`` filled, or a dict of such lists.
    """
    runs = history if isinstance(history, Mapping) else {None: history}
    if not all(
        isinstance(x, Sequence) and all(isinstance(y, Progress) for y in x) for x in runs.values()
    ):
        raise ValueError(
            "Record a history first: history = []; solve(..., callback=history.append)"
        )
    ax, marks = _axis(ax), []
    for run in runs.values():
        gaps = [float(step.gap.nan_to_num(0, posinf=np.inf).max()) for step in run]
        marks += ax.plot([step.iteration for step in run], gaps)
    ax.set(yscale="log", xlabel="iteration", ylabel="gap per variable")
    if isinstance(history, Mapping):
        _legend(ax, marks, list(map(str, runs)))
    return ax


def _is_solved(result: Any) -> bool:
    return not (result.gap if hasattr(result, "gap") else result.residual).isnan().all()


def _axis(ax: Any, size: tuple[float, float] = (6.5, 4.2)) -> Any:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _alpha_axis(ax: Any, alphas: np.ndarray) -> None:
    ax.set(xlabel="α", xscale="log" if (alphas > 0).all() else "linear")


def _legend(ax: Any, marks: list[Any], names: list[str], **placing: Any) -> None:
    if marks:  # matplotlib would skip a name that starts with an underscore.
        legend = ax.legend(marks, ["-"] * len(marks), frameon=False, fontsize=9, **placing)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **_LITERAL)


def _palette(count: int, pale: bool) -> np.ndarray:
    if count <= 10:
        return plt.colormaps["tab20"](2 * np.arange(count) + pale)
    return plt.colormaps["turbo"](np.linspace(0.05, 0.95, count))


def _texts(labels: Sequence[object] | bool | None, shown: Drawable) -> list[str] | None:
    if labels is False or (labels is None and len(shown.names) > _MOST_LABELS):
        return None
    own = labels is None or labels is True
    return list(map(str, shown.names if own else _per_variable(labels, shown, "labels")))


def _by_name(values: Any, shown: Drawable, title: str) -> Any:
    """Put a pandas argument's rows in the order of the variables."""
    places = places_of(tuple(shown.names), row_labels(values), title)
    return values if places is None else values.iloc[places]


def _per_variable(values: Any, shown: Drawable, title: str) -> list[Any]:
    if hasattr(values, "keys") and all(name in values.keys() for name in shown.names):  # noqa: SIM118
        return [values[name] for name in shown.names]
    values = _by_name(values, shown, title)
    if isinstance(values, Mapping) or len(values) != len(shown.names):
        raise ValueError(
            f"{title} must have an entry for each of the {len(shown.names)} variables."
        )
    return values.tolist() if hasattr(values, "tolist") else list(values)
