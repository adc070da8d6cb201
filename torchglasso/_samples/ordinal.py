"""Which columns are ordinal items, and how their levels are numbered."""

import contextlib
import graphlib
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations import tables
from .._foundations.arrays import ArrayLike, as_tensor, column_names, with_names
from .._foundations.errors import Labels, warn
from .._foundations.host import CPU

MOST_LEVELS = 7  # A column with no more values than this is taken for ordinal.
_ROWS_A_LEVEL = 3  # With fewer, any measurement would have few values.
_FEWEST_ANSWERS = 3  # An item needs so many that differ from its commonest.
_MOSTLY = 0.75


def with_levels_read(X: ArrayLike, method: str) -> ArrayLike:
    """For a method that needs only the values' order, turn ordered Categoricals into numbers."""
    if method in ("pearson", "clr") or not tables.is_table(X) or column_names(X) is None:
        return X
    coded, declared = tables.with_codes(X)
    if not declared:
        return X
    samples = with_names(as_tensor(coded, "X"), column_names(X))
    vars(samples)["_ordinal"] = declared
    return samples


def declared_levels(X: ArrayLike) -> dict[Hashable, list[Any]]:
    """Return the labels, from the lowest, of each column that ``with_levels_read`` has numbered."""
    return vars(X).get("_ordinal", {}) if isinstance(X, Tensor) else {}


def ordinal_columns(X: ArrayLike, samples: Tensor, method: str) -> Tensor | None:
    """Mark, on the CPU, the columns that the polychoric method takes for ordinal."""
    if method != "polychoric":
        return None
    labels, declared, marks = Labels((), column_names(X)), declared_levels(X), []
    columns = np.sort(samples.detach().flatten(0, -2).T.contiguous().cpu().numpy())
    doubts: dict[str, list[str]] = {_FEW_ANSWERS: [], _ALMOST_AN_ITEM: []}
    for k, column in enumerate(columns):
        column = column[: np.searchsorted(column, np.inf)]
        bounds = np.flatnonzero(np.r_[True, column[1:] != column[:-1], True])
        counts, whole = bounds[1:] - bounds[:-1], column[bounds[:-1]] % 1 == 0
        is_declared = labels.names is not None and labels.names[k] in declared
        marks.append(is_declared or _is_ordinal(counts, whole))
        if marks[-1] and 0 < len(column) - counts.max() < _FEWEST_ANSWERS < len(column) / 10:
            doubts[_FEW_ANSWERS].append(labels.variable(k))
        elif not marks[-1] and _is_almost_ordinal(counts, whole):
            doubts[_ALMOST_AN_ITEM].append(labels.variable(k))
    for message, found in doubts.items():
        if found:
            warn(message.format(len(found), found[0]), UserWarning)
    if not any(marks):
        warn(
            f"No column of X is an ordered Categorical, or holds at most {MOST_LEVELS} distinct "
            "values, so method='polychoric' gives Pearson's correlations.",
            UserWarning,
        )
    return torch.tensor(marks, device=CPU)


_FEW_ANSWERS = (
    "X has {} item(s) whose answers are all the same but for one or two, the first being {}. Their "
    "polychoric correlations are large by chance. Drop them, or use select.ebic, which "
    "allows for that."
)
_ALMOST_AN_ITEM = (
    "X has {} column(s) of mostly a few integers, the first being {}. They count as continuous, "
    "which weakens their correlations. If the other values were imputed, put NaN back, and pass "
    "missing='pairwise'."
)


def _is_ordinal(counts: np.ndarray, whole: np.ndarray) -> bool:
    """One value between the integers, such as an imputed mean, is a level of its own."""
    if whole.all():
        return len(counts) <= MOST_LEVELS
    most = MOST_LEVELS + int((~whole).sum() == 1)
    return bool(len(counts) <= min(most, counts.sum() / _ROWS_A_LEVEL))


def _is_almost_ordinal(counts: np.ndarray, whole: np.ndarray) -> bool:
    return bool(2 <= whole.sum() <= MOST_LEVELS and counts[whole].sum() >= _MOSTLY * counts.sum())


def with_shared_levels(groups: list[Tensor], titles: Sequence[str]) -> list[Tensor]:
    """Renumber tables with the same columns, so that an answer has one number in all of them."""
    declared, names = list(map(declared_levels, groups)), column_names(groups[0]) or ()
    found = [with_names(table.clone(), names) if any(declared) else table for table in groups]
    for k, name in enumerate(names):
        lists = [levels.get(name) for levels in declared]
        if all(levels == lists[0] for levels in lists):
            continue
        order = _merged([levels for levels in lists if levels])
        for table, levels, title in zip(found, lists, titles, strict=True):
            column = table[:, k]
            values = column[column == column].unique().tolist()
            labels = values if levels is None else [levels[int(code)] for code in values]
            if order is None or not set(labels) <= set(order):
                if _go_by_position(lists, values):
                    continue
                raise ValueError(
                    f"The levels of {name!r} differ between the tables, and those of {title}, "
                    f"{levels or values}, cannot be matched by label. Give it the same ordered "
                    "categories in each."
                )
            codes = column.clone()
            for value, label in zip(values, labels, strict=True):
                column[codes == value] = order.index(label)
    for table, preferred in zip(found, declared, strict=True):
        vars(table)["_ordinal"] = {
            name: x for levels in (*declared, preferred) for name, x in levels.items()
        }
    return found


def _merged(lists: list[list[Any]]) -> list[Any] | None:
    """Return the one order that all agree with, once any that runs backwards is turned round."""
    sorter: graphlib.TopologicalSorter[Any] = graphlib.TopologicalSorter()
    steps = set()
    for levels in lists:
        places = [lists[0].index(label) for label in levels if label in lists[0]]
        levels = levels[::-1] if len(places) > 1 and places[0] > places[-1] else levels
        steps |= set(itertools.pairwise(levels))
        sorter.add(levels[0])
    for lower, higher in steps:
        sorter.add(higher, lower)
    with contextlib.suppress(graphlib.CycleError):
        order = list(sorter.static_order())
        if steps.issuperset(itertools.pairwise(order)):
            return order
    return None


def _go_by_position(lists: list[list[Any] | None], values: list[float]) -> bool:
    """Equally many levels that share no label are translations, and plain numbers are codes."""
    distinct = {tuple(levels) for levels in lists if levels}
    size, labels = len(next(iter(distinct))), [label for levels in distinct for label in levels]
    are_equally_many = all(len(levels) == size for levels in distinct)
    is_parallel = len(set(labels)) == len(labels) and are_equally_many
    return is_parallel and set(values) <= set(range(size))
