"""The cells of a CSV, as people and spreadsheets save one. What is set aside is announced."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from pathlib import Path

import pandas as pd
from number_formats import is_missing, is_number

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = "\t;|, "  # In order of trust: a comma or a space may be part of a number.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\0"))

Rows = list[tuple[int, list[str]]]  # Each with its line's number.


def read_cells(file: Path, encoding: str | None = None) -> tuple[pd.DataFrame, str]:
    """Return the text of the cells, indexed by line, and their separator."""
    text = unicodedata.normalize("NFC", _decoded(file, encoding)).translate(INVISIBLE)
    try:
        separator, rows = _rows(text)
    except csv.Error as error:
        raise ValueError(f"{file} is not a readable CSV: {error}. Look for a lone quote.") from None
    if len(rows) < 2:
        raise ValueError(f"{file} has no rows: it needs a header, and a row for each sample.")
    if separator is None:
        raise ValueError(f"{file} has one column: separate them by commas, semicolons or tabs.")
    width = Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    header, rows = _split_header(_without_notes(rows), width)
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ValueError(
                f"Line {line} of {file} has {len(cells)} cells, for {len(header)} columns. "
                f"Put quotes around a cell that holds {separator!r}."
            )
    if short := [line for line, cells in rows if len(cells) < min(width, len(header))]:
        print(f"{len(short)} row(s) end early, first on line {short[0]}: the rest is missing.")
    body = {
        line: (cells + [""] * len(header))[: len(header)] for line, cells in rows if cells != header
    }
    table = pd.DataFrame(body.values(), index=list(body), columns=header, dtype=object)
    return table.loc[:, (table != "").any().to_numpy() | (table.columns != "")], separator


def _decoded(file: Path, encoding: str | None) -> str:
    raw = file.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{file} is a workbook or an archive, and not text: save it as CSV.")
    marked = next((name for mark, name in MARKS.items() if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked:
            raise ValueError(f"{file} is not in {encoding or marked}: {error}") from None
    # Code pages agree on digits, so a wrong guess can only misspell a name.
    print(
        f"{file.name} is not in UTF-8. Taking it as cp1252: if names look wrong, pass --encoding."
    )
    return raw.decode("cp1252", errors="replace")


def _rows(text: str) -> tuple[str | None, Rows]:
    """Split by the first separator that most lines have. Empty rows are left out."""
    declared = re.match(r'"?sep=(.)"?', text, re.IGNORECASE)
    text, rows = text[declared.end() :] if declared else text, []
    for separator in declared[1] if declared else SEPARATORS:
        lines = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        rows = [(lines.line_num, [cell.strip() for cell in cells]) for cells in lines]
        rows = [(line, cells) for line, cells in rows if any(cells)]
        if sum(len(cells) > 1 for _, cells in rows) > len(rows) / 2:
            return separator, rows
    return None, rows


def _without_notes(rows: Rows) -> Rows:
    """Drop a title above the table and notes below it: lines of text that fill few columns."""
    full = sorted(sum(map(bool, cells)) for _, cells in rows)[len(rows) // 2]

    def is_note(cells: list[str], most: float) -> bool:
        first = next(filter(None, cells))
        wordy = not (is_number(first) or is_missing(first))
        return wordy and (first.startswith("# ") or sum(map(bool, cells)) <= most)

    first, last = 0, len(rows)
    while first < last - 1 and is_note(rows[first][1], max(1, min(full / 2, full - 2))):
        first += 1
    while first < last - 1 and is_note(rows[last - 1][1], 1):
        last -= 1
    for line, cells in rows[:first] + rows[last:]:
        print(f"Leaving out the note on line {line}: {' '.join(cells).strip()[:60]!r}")
    return rows[first:last]


def _split_header(rows: Rows, width: int) -> tuple[list[str], Rows]:
    top, below = rows[0][1], rows[-1][1]
    given = [cell for cell in top[1:] if not is_missing(cell)]
    numbering = top[top[0] == "" :] in (
        [str(k + first) for k in range(len(top) - (top[0] == ""))] for first in (0, 1)
    )
    if given and all(map(is_number, given)) and not numbering and _starts_alike(top[0], below[0]):
        print("The first row holds numbers, so it is taken as a sample, and not as a header.")
        return [f"V{k + 1}" for k in range(max(width, len(top)))], rows
    if len(top) == width - 1 and any(cells[-1] for _, cells in rows[1:] if len(cells) == width):
        top = ["", *top]  # R gives the rows' names no title.
    return top, rows[1:]


def _starts_alike(corner: str, below: str) -> bool:
    """A header of numeric codes still has a title, or a blank, above the rows' labels."""
    return any(map(str.isdigit, corner)) or (is_missing(corner) and is_number(below))
