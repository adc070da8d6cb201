"""The code in the docs, and the examples, run as written."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torchglasso as tg
from benchmarks import cases

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
}
WALK_THROUGHS = "first-graph.md", "first-layer.md", "shipping.md"  # Their blocks build up.


@pytest.mark.parametrize("name", PAGES)
def test_a_page_s_code(name, capsys):
    shared = {}
    for code in PAGES[name]:
        exec(code, shared if name in WALK_THROUGHS else {})
        assert capsys.readouterr().out


def test_every_link_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                titles = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.M)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page.name, file, anchor)


def test_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert "total_phenols ~ flavanoids" in output
    assert "converged=True" in output


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name))["main"]


def test_the_detector_flags_the_unseen_digit():
    found = example("digits_anomalies.py")(steps=400)
    assert found.auc > 0.9
    assert found.smallest_weight > 0.05
    assert 0.2 < found.zeros < 0.8


def test_the_wines_cluster_by_cultivar():
    count, rand_index = example("wine_clusters.py")()
    assert (count, Path("wine_clusters.png").exists()) == (3, True)
    assert rand_index > 0.85


def test_p38_and_pkc_lead_the_protein_network(tmp_path):
    arrivals = example("protein_networks.py")(cases._path("sachs.npz"), tmp_path / "figure.png")
    assert {name for step in arrivals["edge_out"][:2] for name in step} == {"P38", "PKC"}
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def test_a_learnt_penalty_beats_the_best_scalar():
    before, after = example("learn_penalty.py")(steps=30)
    assert after < before - 0.5


def test_generated_stocks_cluster_by_sector():
    assert example("stock_network.py")() > 0.8
    assert Path("stock_network.png").exists()


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_a_generated_market_has_hidden_factors_and_does_not_change():
    changing, hidden = example("changing_market.py")()
    assert changing.shared.sum() > 0.8 * (changing.precision[0].count_nonzero() - 40)
    assert hidden.rank == 3  # The first 40 stocks are of three sectors.
    assert Path("changing_market.png").exists()


def test_a_generated_questionnaire(capsys):
    edges = example("questionnaire.py")(resamples=100)
    strong = edges[edges.frequency == 1]
    assert len(strong) > 10
    assert (strong.source.str[0] == strong.target.str[0]).mean() > 0.9
    assert re.search("EdgeTests.*betweenness.*Stability.*Comparison", capsys.readouterr().out, re.S)


def test_a_questionnaire_with_named_groups(capsys):
    answers = runpy.run_path(str(ROOT / "examples" / "questionnaire.py"))["generated"]()
    answers.insert(0, "arm", ["placebo"] * 300 + ["treated"] * 299 + [None])
    answers.loc[300:, "A1"] *= -1
    answers.to_csv("answers.csv", index=False)
    example("questionnaire.py")(Path("answers.csv"), resamples=49, groups="arm")
    assert re.search(
        r"1 rows that have no 'arm'.*\(p=0.02\), strength", capsys.readouterr().out, re.S
    )


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [getattr(tg, name) for name in [*tg.__all__, "estimators", "plot"]]
    names = tg.__all__ + [name for module in modules for name in getattr(module, "__all__", [])]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_sparsity_wins_on_image_patches():
    shrunk, sparse = example("image_patches.py")()
    assert sparse > shrunk + 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_requests_out_of_scope_score_lowest():
    scores, intents = example("out_of_scope.py")()
    assert intents[:3].tolist() == [0, 1, 2]
    assert scores[:3].min() > scores[3:].max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_served_detector_finds_each_scratch():
    maps, middles = example("patch_anomalies.py")(side=96, count=96)
    peaks = maps.max((1, 2))
    assert peaks[2:].min() > peaks[:2].max()
    for distances, middle in zip(maps[2:], middles, strict=True):
        assert abs(divmod(distances.argmax(), len(distances)) - middle.numpy()).max() <= 4
    assert Path("gaussians.pt").stat().st_size < 24 * 24 * 100 * 100 * 4 / 5
    assert Path("patch_anomalies.png").exists()
