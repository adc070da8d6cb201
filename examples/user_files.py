"""Read the table that a user gives to an example."""

import codecs
import contextlib
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd


def read_text_table(file: Path) -> pd.DataFrame:
    """Read a CSV with a header, separated by commas, tabs or semicolons, in UTF-8 or UTF-16."""
    raw = file.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{file} is not in UTF-8 or UTF-16: save it as CSV UTF-8.") from error
    lines = [line for line in text.splitlines() if line.strip(" \t,;\x1a")]
    if lines and lines[0].lower().startswith("sep="):
        del lines[0]
    if len(lines) < 2:
        raise ValueError(f"{file} has no rows: it needs a header, and a row for each sample.")
    separator = max(",\t;|", key=lines[0].count)
    if separator not in lines[0]:
        raise ValueError(
            f"{file} starts with {lines[0][:40]!r}: its first line must be the header."
        )
    commas = separator != "," and any(re.search(r"\d,\d", line) for line in lines[1:])
    table = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        decimal="," if commas else ".",
        skipinitialspace=True,
        index_col=False,
    )
    table.columns = table.columns.str.strip()
    blank = [name for name in table if name.startswith("Unnamed:") and table[name].isna().all()]
    return table.drop(columns=blank)


def read_table(file: Path) -> pd.DataFrame:
    """Read samples from a CSV, or from an .npz with ``X`` and ``names``.

    A date or ID column labels the rows, as does a first column with no title or no numbers.
    """
    if file.suffix.lower() == ".npz":
        with np.load(file) as arrays:
            if "X" not in arrays:
                raise ValueError(f"{file} has no array X, of samples × variables.")
            return pd.DataFrame(arrays["X"], columns=arrays.get("names"))
    table = read_text_table(file)
    labels = [name for name in table if name.lower() in ("date", "time", "timestamp", "id")]
    first = table.iloc[:, 0]
    if str(first.name).startswith("Unnamed:") or pd.to_numeric(first, "coerce").isna().all():
        labels = list(dict.fromkeys([first.name, *labels]))
    if not labels:
        return table
    print(f"Taking {', '.join(map(repr, labels))} as the rows' labels.")
    if str(table[labels[0]].iloc[-1]).strip().lower() in ("total", "totals", "sum"):
        print("Leaving out the last row, which is a total.")
        table = table.iloc[:-1]
    return table.set_index(labels)


@contextlib.contextmanager
def exit_on_bad_input() -> Iterator[None]:
    """Show the message without a traceback."""
    try:
        yield
    except (OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
