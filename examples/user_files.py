"""Read the table that a user gives to an example."""

import argparse
import contextlib
import functools
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from number_formats import as_numbers, is_missing, is_number
from text_tables import read_cells

LABELS = re.compile(r"date|time|timestamp|participant|subject|respondent|index|(.*[ _.])?id", re.I)
TOTALS = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--encoding", help="of a CSV that is not in Unicode, such as cp1251")
    parser.add_argument("--decimal", choices=".,", help="the decimal mark, where it is ambiguous")


def read_table(
    file: Path, encoding: str | None = None, decimal: str | None = None, groups: str | None = None
) -> pd.DataFrame:
    """Read samples from a CSV, or from an .npz with ``X`` and ``names``.

    A date or ID column labels the rows, as does a first column that has no title, holds no numbers,
    or only counts up. The column named ``groups`` is kept even if it is text.
    """
    if file.suffix.lower() == ".npz":
        with np.load(file) as arrays:
            if "X" not in arrays:
                raise ValueError(f"{file} has no array X, of samples × variables.")
            return pd.DataFrame(arrays["X"], columns=arrays.get("names"))
    cells, separator = read_cells(file, encoding)
    if cells.empty:
        raise ValueError(f"{file} has a header, but no row for a sample.")
    if cells.columns.has_duplicates:
        twice = cells.columns[cells.columns.duplicated()][0]
        raise ValueError(f"{file} has two columns named {twice!r}: give each a name of its own.")
    if any(map(TOTALS.fullmatch, cells.iloc[-1])):
        print("Leaving out the last row, which is a total.")
        cells = cells.iloc[:-1]
    kept = [name for name in cells if name == groups]
    labels = [name for name in cells if LABELS.fullmatch(name) and name != groups]
    if cells.columns[0] not in labels + kept and _labels_the_rows(cells.iloc[:, 0]):
        labels.insert(0, cells.columns[0])
    numeric = cells.drop(columns=labels + kept).map(functools.cache(is_number))
    if not numeric.any(axis=None):
        raise ValueError(f"{file} holds no numbers: it needs a numeric column for each variable.")
    for name in numeric.columns[~numeric.any()]:
        if not all(map(is_missing, cells[name])):
            print(f"Leaving out the column {name!r}, which is text.")
            numeric = numeric.drop(columns=name)
    for line in cells.index[~numeric.any(axis=1).cummax()]:
        print(f"Leaving out line {line}, which has no number: units or questions, perhaps.")
        cells = cells.drop(line)
    table = as_numbers(cells[numeric.columns], separator, decimal)
    for name in kept:
        table[name] = cells[name].mask(cells[name].map(is_missing))
    if not labels:
        return table.reset_index(drop=True)
    print(f"Taking {', '.join(repr(name or 'column 1') for name in labels)} as the rows' labels.")
    return table.set_axis(cells.set_index(labels).index)


def _labels_the_rows(column: pd.Series) -> bool:
    given = [cell for cell in column if not is_missing(cell)]
    if not column.name or sum(map(is_number, given)) < len(given) / 2:
        return True
    # Eight measurements seldom rise without a break.
    numbered = len(column) >= 8 and all(cell.isdecimal() for cell in column)
    return numbered and bool((np.diff(column.map(int)) > 0).all())


@contextlib.contextmanager
def exit_on_bad_input() -> Iterator[None]:
    """Show the message without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack a name's letters, or α.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
