"""Numbers as people write them, with either decimal mark."""

import re
import unicodedata

import pandas as pd

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "-", "–", "—", "?"}
DRESSING = dict.fromkeys(map(ord, "$€£¥%'’ ")) | {ord("−"): "-", ord("–"): "-"}
FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{other}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def value_of(cell: str, mark: str) -> float | None:
    """Return None unless the cell is a number with this decimal mark."""
    text = unicodedata.normalize("NFKC", cell).translate(DRESSING)
    text = f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text
    if not FORMS[mark].fullmatch(text):
        return None
    return float(text.replace("," if mark == "." else ".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    return any(value_of(cell, mark) is not None for mark in FORMS)


def as_numbers(cells: pd.DataFrame, separator: str, decimal: str | None) -> pd.DataFrame:
    """Convert text that is indexed by line, or name the cell that stands in the way."""
    texts = [text for text in pd.unique(cells.to_numpy().ravel()) if not is_missing(text)]
    values = {mark: {text: value_of(text, mark) for text in texts} for mark in FORMS}

    def locate(text: str) -> str:
        row, column = (found[0] for found in (cells.to_numpy() == text).nonzero())
        return f"{text!r} in column {cells.columns[column]!r}, line {cells.index[row]},"

    if decimal is None:
        differing = [text for text in texts if values["."][text] != values[","][text]]
        votes = {mark: sum(values[mark][text] is not None for text in differing) for mark in FORMS}
        decimal = max(votes, key=votes.__getitem__)
        # In a file that commas separate, a point is a decimal point.
        doubtful = [text for text in differing if separator != "," or "," in text]
        if doubtful and votes["."] == votes[","] == len(differing):
            raise ValueError(
                f"{locate(doubtful[0])} is ambiguous: {values['.'][doubtful[0]]:g} or "
                f"{values[','][doubtful[0]]:g}. Pass --decimal . or --decimal , to say which mark "
                "is the decimal one."
            )
    for text in texts:
        if values[decimal][text] is None:
            form = f" with the decimal mark {decimal!r}" * is_number(text)
            raise ValueError(
                f"{locate(text)} is not a number{form}. Correct it, leave the cell empty, or "
                "remove the column."
            )
    return cells.apply(lambda column: column.map(values[decimal])).astype(float)
