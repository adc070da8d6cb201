"""The numbers and labels of a table: pandas, polars, Arrow, or any other that narwhals reads.

No table library is imported here, and narwhals only once a table is met.
"""

import decimal
import numbers
import sys
from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np

from . import memory
from .host import CPU

Names: TypeAlias = tuple[Hashable, ...] | None

_NUMBERS = numbers.Real, decimal.Decimal, np.bool_


def is_table(value: object) -> bool:
    """Say whether a value is a table or one column of one, by its type alone."""
    kind = type(value)
    return hasattr(kind, "__arrow_c_stream__") or any(
        hasattr(kind, name) for name in ("iloc", "columns", "__narwhals_dataframe__")
    )


def column_labels(table: Any) -> Names:
    """Return None for a lone column."""
    if hasattr(table, "iloc"):
        return _plain(table.columns) if table.ndim == 2 else None
    if hasattr(type(table), "column_names"):  # Arrow allows duplicates, and narwhals does not.
        return _plain(table.column_names)
    frame = _wrapped(table)
    return _plain(frame.collect_schema().names()) if hasattr(frame, "collect_schema") else None


def row_labels(value: Any) -> Names:
    """Only pandas and its kin label their rows."""
    return _plain(value.index) if hasattr(value, "iloc") else None


def numbers_in(table: Any, name: str) -> np.ndarray:
    """Return a table's or a column's numbers, with NaN for what its library counts as missing."""
    if hasattr(table, "iloc"):
        kinds = table.dtypes if table.ndim == 2 else [table.dtype]
        if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in kinds):
            return table.to_numpy()
    import narwhals.stable.v2 as nw

    titles, rows = column_labels(table), row_labels(table)
    frame = _wrapped(_numbered(table, titles))
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame | nw.Series):
        raise ValueError(
            f"{name} is a {type(table).__name__}, which cannot be read: pass an array."
        )
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    frame = frame.to_frame() if isinstance(frame, nw.Series) else frame
    schema = frame.schema
    narrow = len(schema) > 0 and all(kind == nw.Float32 for kind in schema.values())
    memory.require_for_copy(8 * len(frame) * len(schema), CPU, name)
    values = np.full(frame.shape, np.nan, np.float32 if narrow else np.float64, order="F")
    for index, (column, kind) in enumerate(zip(frame.iter_columns(), schema.values(), strict=True)):
        if kind.is_numeric() and kind != nw.Decimal:
            values[:, index] = column.cast(nw.Float64).to_numpy()
        else:
            (seen,) = np.nonzero(~column.is_null().to_numpy())
            cells = column.drop_nulls().to_list()
            subject = name if titles is None else f"Column {titles[index]!r} of {name}"
            places = seen.tolist() if rows is None else [rows[i] for i in seen]
            if fault := fault_in(cells, places, subject):
                raise ValueError(fault)
            values[seen, index] = cells
    return values[:, 0] if titles is None else values


def ordered_levels(column: Any) -> list[Any] | None:
    """Return the categories of an ordered Categorical or an Enum, from the lowest."""
    kind = getattr(column, "dtype", None)
    if getattr(kind, "ordered", type(kind).__name__ == "Enum"):
        return list(kind.categories)  # type: ignore[union-attr]
    return None


def with_codes(table: Any) -> tuple[Any, dict[Hashable, list[Any]]]:
    """Replace a pandas or polars table's ordered columns by numbers, and return their levels."""
    titles = column_labels(table) or ()
    if not (hasattr(table, "iloc") or hasattr(table, "to_series")):
        return table, {}
    column = (lambda k: table.iloc[:, k]) if hasattr(table, "iloc") else table.to_series
    levels = {k: own for k in range(len(titles)) if (own := ordered_levels(column(k))) is not None}
    if hasattr(table, "iloc"):
        coded = table.copy() if levels else table
        for k in levels:
            codes = column(k).cat.codes
            coded.isetitem(k, codes.where(codes >= 0))
    else:
        coded = table.with_columns([column(k).to_physical() for k in levels])
    return coded, {titles[k]: own for k, own in levels.items()}


def without_keys(member: Any, grouped: Any) -> Any:
    """Drop from one of a groupby's tables the columns that it was grouped by."""
    if hasattr(member, "iloc"):
        keys = grouped.keys if isinstance(grouped.keys, list) else [grouped.keys]
        return member.drop(columns=[x for x in keys if isinstance(x, Hashable) and x in member])
    keys = [key for part in grouped.by for key in (part if isinstance(part, list) else [part])]
    return member.drop([key for key in keys if isinstance(key, str)])


def fault_in(cells: list[Any], rows: list[Any], subject: str) -> str | None:
    """Describe a column that is not all numbers, by the cell that is to blame."""
    odd = [place for place, cell in enumerate(cells) if not isinstance(cell, _NUMBERS)]
    if not odd:
        return None
    # One stray word makes a whole column text, so the first text may be a good number.
    words = [place for place in odd if not spells_a_number(cells[place])]
    if not words:
        remedy = "If it is an ID, drop the column. Otherwise convert the text to numbers."
    elif len(words) < len(cells):
        remedy = "Correct it, or make it a missing value, and convert the column to numbers."
    else:
        remedy = "Drop the column, or encode it as numbers."
    place = (words or odd)[0]
    return (
        f"{subject} holds {cells[place]!r}, which is not a number, in row {rows[place]!r}. {remedy}"
    )


def spells_a_number(cell: object) -> bool:
    try:
        float(cell if isinstance(cell, str | bytes) else "")
    except ValueError:
        return False
    return True


def places_of(
    names: Names, labels: Names, subject: str, kind: str = "variable"
) -> list[int] | None:
    """Return where each name stands among an argument's labels, or None to go by position.

    0, 1, 2, … is what pandas calls things that have no names, so it need not match.
    """
    if names is None or labels is None or names == labels:
        return None
    place = {label: index for index, label in enumerate(labels)}
    lacking = [name for name in names if name not in place]
    unnamed = is_numbering(names) or is_numbering(labels)
    if unnamed and (lacking or len(names) != len(labels)):
        return None
    if lacking:
        raise ValueError(
            f"{subject} has no {kind} {lacking[0]!r}, but has {_some(labels)}. Give it the same "
            "labels, or pass a plain array to match by position."
        )
    if len(place) < len(labels) or len(set(names)) < len(names):
        raise ValueError(
            f"{subject} cannot be matched by name, as a label is used twice. Put it in the same "
            "order, or make the labels unique."
        )
    return [place[name] for name in names]


def is_numbering(labels: tuple[Hashable, ...]) -> bool:
    return labels == tuple(range(len(labels)))


def _some(labels: tuple[Hashable, ...]) -> str:
    return ", ".join(map(repr, labels[:3])) + ", …" * (len(labels) > 3)


def _plain(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    return tuple(label.item() if isinstance(label, np.generic) else label for label in labels)


def _numbered(table: Any, titles: Names) -> Any:
    """Give the columns names that narwhals accepts."""
    if titles is None:
        return table.rename("0") if hasattr(table, "iloc") else table
    plain = list(map(str, range(len(titles))))
    if hasattr(table, "iloc"):
        return table.set_axis(plain, axis=1)
    return table.rename_columns(plain) if hasattr(type(table), "rename_columns") else table


def _wrapped(table: Any) -> Any:
    import narwhals.stable.v2 as nw

    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(table, arrow.RecordBatch):
        table = arrow.table(table)
    return nw.from_native(table, pass_through=True, allow_series=True)
