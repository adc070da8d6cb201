"""What the pictures are drawn with."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._foundations.export import optional
from .._foundations.tables import places_of, row_labels
from ..graphs._weighted import Weighted

plt = optional("matplotlib.pyplot")
collections = optional("matplotlib.collections")


POSITIVE, NEGATIVE = "#2166ac", "#b2182b"
MOST_LABELS = 60
LITERAL = {"parse_math": False, "usetex": False}  # A name is text, whatever it has in it.


def draw_edges(
    ax: Any, places: np.ndarray, ends: np.ndarray, weights: np.ndarray, colours: Any
) -> None:
    strength = abs(weights) / abs(weights).max(initial=np.finfo(float).tiny)
    ax.add_collection(
        collections.LineCollection(
            places[ends],
            colors=colours,
            linewidths=(0.1 + strength) * (5 if len(places) <= MOST_LABELS else 2),
            alpha=0.15 + 0.75 * strength if len(weights) else None,
            zorder=1,
        )
    )


def draw_nodes(
    ax: Any, places: np.ndarray, texts: list[str] | None, members: list[Any] | None
) -> None:
    style = {
        "s": np.clip(12_000 / len(places), 6, 480),
        "edgecolors": "0.3",
        "linewidths": 0.4,
        "zorder": 2,
    }
    if members is None:
        ax.scatter(*places.T, color="0.92", **style)
    else:
        kinds = {kind: code for code, kind in enumerate(sorted(set(map(str, members))))}
        colours = palette(len(kinds), pale=texts is not None)
        ax.scatter(*places.T, color=colours[[kinds[str(x)] for x in members]], **style)
        marks = [plt.Line2D([], [], marker="o", ls="", color=colour) for colour in colours]
        add_legend(ax, marks, list(kinds), loc="center left", bbox_to_anchor=(1, 0.5))
    for place, text in zip(places, texts or [], strict=False):
        ax.text(*place, text, ha="center", va="center", size=8, zorder=3, **LITERAL)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.06)
    ax.set_axis_off()


def new_axis(ax: Any, size: tuple[float, float] = (6.5, 4.2)) -> Any:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def alpha_axis(ax: Any, alphas: np.ndarray) -> None:
    ax.set(xlabel="α", xscale="log" if (alphas > 0).all() else "linear")


def add_legend(ax: Any, marks: list[Any], names: list[str], **placing: Any) -> None:
    if marks:  # matplotlib would skip a name that starts with an underscore.
        legend = ax.legend(marks, ["-"] * len(marks), frameon=False, fontsize=9, **placing)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **LITERAL)


def palette(count: int, pale: bool) -> np.ndarray:
    if count <= 10:
        return plt.colormaps["tab20"](2 * np.arange(count) + pale)
    return plt.colormaps["turbo"](np.linspace(0.05, 0.95, count))


def texts_for(labels: Sequence[object] | bool | None, shown: Weighted) -> list[str] | None:
    if labels is False or (labels is None and len(shown.names) > MOST_LABELS):
        return None
    own = labels is None or labels is True
    return list(map(str, shown.names if own else per_variable(labels, shown, "labels")))


def by_name(values: Any, shown: Weighted, title: str) -> Any:
    """Put a pandas argument's rows in the order of the variables."""
    places = places_of(tuple(shown.names), row_labels(values), title)
    return values if places is None else values.iloc[places]


def per_variable(values: Any, shown: Weighted, title: str) -> list[Any]:
    if hasattr(values, "keys") and all(name in values.keys() for name in shown.names):  # noqa: SIM118
        return [values[name] for name in shown.names]
    values = by_name(values, shown, title)
    if isinstance(values, Mapping) or len(values) != len(shown.names):
        raise ValueError(
            f"{title} must have an entry for each of the {len(shown.names)} variables."
        )
    return values.tolist() if hasattr(values, "tolist") else list(values)
