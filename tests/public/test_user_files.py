"""The examples read tables as people save them."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

TABLE = pd.DataFrame(
    {
        "größe": [998, 1004, np.nan, 7, 2, 5, 9, 3],
        "b": np.arange(8) % 3 - 0.25,
        "c": np.arange(8.0) % 5,
    }
)
CLEAN = TABLE.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")

    def call(content, **options):
        file = tmp_path / "table.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return importlib.import_module("user_files").read_table(file, **options)

    return call


def with_column(name, values, place=0):
    table = TABLE.copy()
    table.insert(place, name, values)
    return table.to_csv(index=False)


FORMS = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac": CLEAN.replace("\n", "\r"),
    "pandas": TABLE.to_csv(),
    "German": TABLE.to_csv(index=False, sep=";", decimal=",").replace("1004,0", "1.004"),
    "tabs": TABLE.to_csv(index=False, sep="\t").replace("1004.0", "1,004"),
    "quoted thousands": CLEAN.replace("1004.0", '"1,004.0"').replace("-", "−"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "R": TABLE.to_csv(sep=" ", index_label=False, na_rep="NA", quoting=2),
    "title and notes": f"Survey of 2024,,\n,,\n\n{CLEAN}\nSource: our own\n",
    "units": f"{HEADER}\ncm,kg,-\n{BODY}",
    "a survey tool's": f'{HEADER}\nTall?,Heavy?,Why?\n{{"Id":"Q1"}},{{"Id":"Q2"}},x\n{BODY}',
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "header twice": CLEAN.replace("\n7.0", f"\n{HEADER}\n7.0"),
    "participant": with_column("participant", [5, 3, 8, 1, 9, 2, 7, 4], 2),
    "counter": with_column("Nr", range(101, 109)),
    "remarks": with_column("Remarks", "seen, fine", 3),
    "dates and a total": with_column("Date", range(43832, 43840), 1) + "2028,Total,5,13\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]).reset_index(drop=True), TABLE)


def test_a_file_with_no_header_keeps_its_first_row(read):
    np.testing.assert_array_equal(read(BODY), TABLE)
    np.testing.assert_array_equal(read(pd.DataFrame(TABLE.to_numpy()).to_csv()), TABLE)


def test_options_settle_what_a_file_leaves_open(read):
    assert read("a;b\n998;1\n1.004;2\n", decimal=",").a.tolist() == [998, 1004]
    assert read("a;b\n998;1\n1.004;2\n", decimal=".").a.tolist() == [998, 1.004]
    assert read("рост,вес\n1,2\n".encode("cp1251"), encoding="cp1251").columns[0] == "рост"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n998;1\n1.004;2\n", r"'1.004' in column 'a', line 3, is ambiguous"),
        ("a\tb\n998\t1\n1,004\t2\n", r"'1,004' in column 'a', line 3, is ambiguous"),
        ("a;b\n1,5;1,25\n2.5;2\n", "'2.5' in column 'a', line 3, is not a number with"),
        (CLEAN.replace("7.0", "#NULL!"), "'#NULL!' in column 'größe', line 5"),
        (CLEAN.replace("7.0", "7,5"), "Line 5 .* 4 cells"),
        (HEADER, "no rows"),
        ("a,a\n1,2\n", "two columns named 'a'"),
        ("a\n1\n2\n", "one column"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_a_refusal_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
