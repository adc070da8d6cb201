"""Pictures, progress and stored results."""

import io
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks.inference import banded, draws
from torchglasso import inference

STORED = Path(__file__).parents[1] / "stored"


def stored_objects(**options):
    X1, X2 = (
        pd.DataFrame(X.numpy(), columns=[*"abc", "$d^"]) for X in draws(banded(4, 0.4), 2, 99, 0)
    )
    X2["a"] *= -1
    S = tg.correlation(X1)
    return {
        "edge_tests": inference.edge_tests(S, **options),
        "comparison": inference.compare(X1, X2, n_permutations=39, **options),
        "centrality": inference.centrality(tg.solve(S, 0.1), **options),
        "stability": inference.stability(X1, n_resamples=10, **options),
    }


def test_stored_results_open():
    buffer, fresh = io.BytesIO(), stored_objects()
    torch.save(fresh, buffer)
    sources = io.BytesIO(buffer.getvalue()), STORED / "inference-1.pt"
    copies = [torch.load(source, weights_only=True) for source in sources]
    for opened in [*copies, pickle.loads(pickle.dumps(fresh))]:
        for name, own in fresh.items():
            assert vars(opened[name]).keys() == vars(own).keys()
            pd.testing.assert_frame_equal(opened[name].to_pandas(), own.to_pandas(), atol=1e-2)


def test_progress(capsys):
    stored_objects(progress=True)
    shown = capsys.readouterr().err
    assert all(title in shown for title in ("compare", "centrality", "stability"))


@pytest.fixture
def drawn():
    def draw(name, **options):
        ax = getattr(tg.plot, name)(stored_objects()[name], **options)
        ax.figure.canvas.draw()
        return ax

    yield draw
    plt.close("all")


def test_the_intervals_are_drawn_with_the_sign_of_the_association(drawn):
    ax = drawn("edge_tests", n_edges=3)
    assert {text.get_text() for text in ax.get_yticklabels()} == {"a – b", "b – c", "c – $d^"}
    assert all(0 < low[0] < high[0] for low, high in ax.collections[0].get_segments())


def test_a_comparison_shows_the_edge_that_differs(drawn):
    assert len(drawn("comparison").collections[0].get_segments()) == 1
    assert sum(bar.get_height() for bar in drawn("comparison", show="strength").patches) == 39


def test_centrality_and_stability_have_a_line_for_each_measure(drawn):
    ax = drawn("centrality")
    assert len(ax.lines) == 4
    assert {text.get_text() for text in ax.get_yticklabels()[2:]} == {"b", "c"}
    assert len(drawn("stability").get_legend().get_texts()) == 5
