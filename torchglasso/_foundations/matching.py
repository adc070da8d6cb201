"""Match the arguments that carry labels to the data, by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import tables
from .arrays import (
    SEQUENCES,
    ArrayLike,
    as_tensor,
    column_names,
    in_order,
    shared_names,
    stacked,
    with_names,
)
from .tables import Names


def as_matrix(value: ArrayLike, name: str, names: Names = None) -> ArrayLike:
    """Read labelled ``(..., p, p)`` matrices as a named tensor, in the order of any names given.

    A value with no labels is returned as it is.
    """
    labels = column_names(value)
    if labels is None:
        return value
    if isinstance(value, SEQUENCES):
        order = names or shared_names(value, name)
        parts = (as_matrix(x, f"{name}[{k}]", order) for k, x in enumerate(value))
        return with_names(stacked([as_tensor(part, name) for part in parts], name), order)
    matrix = with_names(as_tensor(value, name), labels)
    if matrix.shape[-2:] != (len(labels), len(labels)):
        return matrix  # The caller explains the shape.
    _check_rows(tables.row_labels(value), labels, matrix, name)
    return reordered(matrix, labels, names, name)


def reordered(matrix: Tensor, labels: Names, names: Names, name: str) -> Tensor:
    """Take the rows and columns of the names, from matrices whose own are the labels."""
    places = tables.places_of(names, labels, name)
    return matrix if places is None else with_names(matrix[..., places, :][..., places], names)


def is_permutation(labels: Names, names: Names) -> bool:
    """Say whether the same distinct labels stand in another order."""
    if labels is None or names is None or labels == names:
        return False
    return set(labels) == set(names) and len(labels) == len(names) == len(set(names))


def by_rows(value: ArrayLike, name: str, X: ArrayLike) -> ArrayLike:
    """Put a pandas column, with an entry for each sample, in the order of a pandas X's rows."""
    if not hasattr(value, "iloc") or not hasattr(X, "iloc"):
        return value
    places = tables.places_of(tables.row_labels(X), tables.row_labels(value), name, "row")
    return value if places is None else value.iloc[np.array(places)]


def _check_rows(rows: Names, columns: Names, matrix: Tensor, name: str) -> None:
    if not (rows and columns and is_permutation(rows, columns)):
        return
    if tables.is_numbering(rows) and torch.allclose(matrix, matrix.mT, equal_nan=True):
        return  # The rows were never labelled.
    first = next(i for i, row in enumerate(rows) if row != columns[i])
    raise ValueError(
        f"The rows and the columns of {name} are in different orders: row {first} is "
        f"{rows[first]!r}, and column {first} is {columns[first]!r}. Pass "
        f"{name}.loc[{name}.columns]."
    )


def classes_of(y: ArrayLike, X: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes, and each row's place among them. A Categorical may give their order."""
    y, n = by_rows(y, "y", X), np.shape(X)[0] if not tables.is_table(X) else len(X)
    labels = np.asarray(y.cpu() if isinstance(y, Tensor) else y)
    try:
        classes, places = np.unique(labels, return_inverse=True)
        is_valid = labels.shape == (n,) and not (classes != classes).any()
    except TypeError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"y must give the class of each of the {n} rows of X, with none missing.")
    if (levels := tables.ordered_levels(y)) is not None:
        order = np.argsort([levels.index(label) for label in classes.tolist()])
        classes, places = classes[order], order.argsort()[places]
    return classes, places


def group_members(groups: ArrayLike) -> tuple[list[Any] | None, ArrayLike]:
    """Return the keys and the members of a dict or a groupby. Anything else has no keys."""
    if isinstance(groups, Mapping):
        return list(groups), list(groups.values())
    if not type(groups).__name__.endswith("GroupBy"):
        return None, groups
    keys, members = zip(*groups, strict=True)
    return list(keys), [tables.without_keys(member, groups) for member in members]


def as_groups(groups: ArrayLike, name: str, titles: Sequence[str] = ()) -> list[Tensor]:
    """Read tables of any lengths as named tensors, with the first table's order of columns."""
    _, groups = group_members(groups)
    if not isinstance(groups, SEQUENCES):
        whole = as_tensor(groups, name)
        groups = whole.unbind() if whole.ndim == 3 else ()
    if not groups:
        raise ValueError(f"{name} must be a list with an (n, p) table of samples for each class.")
    titles = titles or [f"{name}[{k}]" for k in range(len(groups))]
    first = next((k for k, group in enumerate(groups) if column_names(group)), 0)
    names, found = column_names(groups[first]), []
    for group, title in zip(groups, titles, strict=True):
        tables.places_of(column_names(group), names, f"Beside {title}, {titles[first]}")
        found.append(with_names(in_order(group, title, names)[...], names))
        if found[-1].ndim != 2 or found[-1].shape[1] != found[0].shape[1]:
            raise ValueError(
                f"{title} has shape {tuple(found[-1].shape)}, but must be one (n, p) table, with "
                "the same variables as the others. Keep those that they share."
            )
    return found
