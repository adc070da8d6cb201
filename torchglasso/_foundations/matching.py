"""Match the arguments that carry labels to the data, by name."""

import numpy as np
import torch

from . import tables
from .arrays import SEQUENCES, ArrayLike, as_tensor, column_names, shared_names, stacked, with_names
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


def reordered(matrix: torch.Tensor, labels: Names, names: Names, name: str) -> torch.Tensor:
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


def _check_rows(rows: Names, columns: Names, matrix: torch.Tensor, name: str) -> None:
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
