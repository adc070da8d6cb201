"""The code in the docs, and the examples, run as written."""

import re
import runpy
from pathlib import Path

import pytest

from benchmarks import cases

ROOT = Path(__file__).parents[1]
SNIPPETS = {
    f"{page.name}-{index}": code
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}


@pytest.mark.parametrize("name", SNIPPETS)
def test_snippet(name, capsys):
    exec(SNIPPETS[name], {})
    assert capsys.readouterr().out


def test_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert "total_phenols ~ flavanoids" in output
    assert "converged=True" in output


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]


def test_the_detector_flags_the_unseen_digit():
    assert example("digits_anomalies.py")(steps=200) > 0.8


def test_p38_and_pkc_lead_the_protein_network(tmp_path):
    arrivals = example("protein_networks.py")(cases._path("sachs.npz"), tmp_path / "figure.png")
    assert {name for step in arrivals["edge_out"][:2] for name in step} == {"P38", "PKC"}
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def test_a_learnt_penalty_beats_the_best_scalar():
    before, after = example("learn_penalty.py")(steps=30)
    assert after < before - 0.5
