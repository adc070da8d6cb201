"""Pictures of what ``inference`` returns."""

from typing import Any, Literal

import numpy as np

from .._foundations.errors import check_choice, check_count
from ..graphs._weighted import weighted_graph
from ..inference import Centrality, Comparison, EdgeTests, Stability
from ..inference._centrality import MEASURES
from ._canvas import (
    LITERAL,
    NEGATIVE,
    POSITIVE,
    add_legend,
    draw_edges,
    draw_nodes,
    new_axis,
    plt,
    texts_for,
)
from ._node_layout import places_for


def edge_tests(tests: EdgeTests, *, ax: Any = None, n_edges: int = 30) -> Any:
    """Draw the intervals of the pairs with the least p-values, the significant ones in colour.

    They are of −Θᵢⱼ, which has the sign of the partial correlation.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> ax = tg.plot.edge_tests(tg.inference.edge_tests(S))
    >>> ax.has_data()
    True
    """
    check_count("n_edges", n_edges, 1)
    if tests.estimate.ndim > 2:
        raise ValueError("These tests are of a batch: test one matrix to draw it.")
    p = len(tests.estimate)
    pairs, names = np.triu_indices(p, 1), tests.names or range(p)
    estimate, error, bound, significant = (
        x.cpu().numpy()[pairs]
        for x in (-tests.estimate, tests.standard_error, -tests.lower, tests.significant)
    )
    shown = np.argsort(-abs(estimate / error), kind="stable")[:n_edges]
    shown = shown[np.argsort(estimate[shown])]
    colours = np.where(significant, np.where(estimate > 0, POSITIVE, NEGATIVE), "#999999")[shown]
    ax, rows = new_axis(ax, (6.5, 1.5 + 0.2 * len(shown))), np.arange(len(shown))
    ax.hlines(rows, (2 * estimate - bound)[shown], bound[shown], colors=colours)
    ax.scatter(estimate[shown], rows, s=14, c=colours)
    ax.axvline(0, color="0.5", linewidth=0.8)
    texts = [f"{names[pairs[0][k]]} – {names[pairs[1][k]]}" for k in shown]
    ax.set_yticks(rows, texts, size=8, **LITERAL)
    ax.set_xlabel(f"−Θ, with its {tests.level:.0%} interval")
    return ax


def comparison(
    comparison: Comparison,
    *,
    ax: Any = None,
    show: Literal["edges", "structure", "strength"] = "edges",
    level: float = 0.95,
    layout: Any = "circle",
) -> Any:
    """Draw the edges whose adjusted p-value is at most 1 − ``level``, as wide as they differ.

    With another ``show``, draw that statistic's permuted values, and mark the observed one.

    Examples
    --------
    >>> groups = tg.datasets.sample(tg.datasets.chain(4).expand(2, 4, 4), 500, seed=0)
    >>> ax = tg.plot.comparison(tg.inference.compare(*groups, alpha=0.1, n_permutations=99))
    >>> ax.has_data()
    True
    """
    check_choice("show", show, ("edges", "structure", "strength"))
    if show != "edges":
        ax, p_value = new_axis(ax), getattr(comparison, f"{show}_p_value")
        ax.hist(getattr(comparison, f"permuted_{show}").numpy(), bins=30, color="0.75")
        ax.axvline(getattr(comparison, show), color=NEGATIVE, label=f"observed, p = {p_value:.3g}")
        ax.set(xlabel=f"difference in {show}", ylabel="permutations")
        ax.legend(frameon=False)
        return ax
    first = weighted_graph(comparison.result[0])
    ends = (comparison.adjusted_edge_p_value <= 1 - level).triu(1).nonzero().numpy()
    differences = comparison.edge_difference.numpy()[tuple(ends.T)]
    places = places_for(layout, len(first.names), ends, abs(differences), 0)
    ax = new_axis(ax, (7, 7))
    draw_edges(ax, places, ends, differences, np.where(differences > 0, POSITIVE, NEGATIVE))
    draw_nodes(ax, places, texts_for(None, first), None)
    marks = [plt.Line2D([], [], color=colour, linewidth=3) for colour in (POSITIVE, NEGATIVE)]
    titles = ["higher in the first", "higher in the second"]
    add_legend(ax, marks, titles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2)
    ax.set_title(
        f"Structure: p = {comparison.structure_p_value:.3g}. "
        f"Strength: p = {comparison.strength_p_value:.3g}"
    )
    return ax


def centrality(centrality: Centrality, *, ax: Any = None, n_nodes: int = 40) -> Any:
    """Draw the strongest nodes' centralities, each measure in standard deviations from its mean.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> ax = tg.plot.centrality(tg.inference.centrality(tg.solve(S, 0.3)))
    >>> ax.has_data()
    True
    """
    check_count("n_nodes", n_nodes, 1)
    if centrality.strength.ndim > 1:
        raise ValueError("These centralities are of a batch: compute one graph's to draw them.")
    shown = np.argsort(centrality.strength.numpy(), kind="stable")[-n_nodes:]
    names, rows = centrality.names or range(len(centrality.strength)), np.arange(len(shown))
    ax = new_axis(ax, (6.5, 1.8 + 0.2 * len(shown)))
    for measure, marker in zip(MEASURES, "os^D", strict=True):
        values = getattr(centrality, measure).numpy()
        scores = (values - values.mean()) / (values.std() or 1)
        ax.plot(scores[shown], rows, marker, markersize=4, label=measure.replace("_", " "))
    ax.set_yticks(rows, [str(names[node]) for node in shown], size=8, **LITERAL)
    ax.set_xlabel("standard deviations from the mean")
    ax.grid(axis="y", color="0.92")
    ax.legend(frameon=False, fontsize=9)
    return ax


def stability(stability: Stability, *, ax: Any = None) -> Any:
    """Draw each measure's median correlation against the drop, down to the level that decides.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> ax = tg.plot.stability(tg.inference.stability(X, alpha=0.1, n_resamples=100))
    >>> ax.has_data()
    True
    """
    ax, drops = new_axis(ax), stability.drops.unique().numpy()
    for name, values in stability.correlations.items():
        groups = [values[stability.drops == drop].nan_to_num(0).numpy() for drop in drops]
        low, middle = np.array([np.quantile(x, [1 - stability.level, 0.5]) for x in groups]).T
        label = f"{name.replace('_', ' ')}: {stability.coefficient[name]:.2f}"
        (line,) = ax.plot(drops, middle, ".-", label=label)
        ax.fill_between(drops, low, middle, color=line.get_color(), alpha=0.12, linewidth=0)
    ax.axhline(stability.threshold, color="0.5", ls=":")
    ax.set(xlabel="share of the cases dropped", ylabel="correlation with the whole sample")
    ax.legend(frameon=False, fontsize=9, title="coefficient")
    return ax
