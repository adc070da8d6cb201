import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from benchmarks.inference import banded, compare_rates, draws
from torchglasso._core.settings import Settings
from torchglasso._resampling.refits import Refits
from torchglasso._resampling.samples import Samples
from torchglasso.inference import compare

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")

X1, X2 = draws(banded(5, 0.4), 2, 80, seed=0)
FEW = {"n_permutations": 39}


def table(X):
    return pd.DataFrame(X.numpy(), columns=list("abcde"))


def differences(first, second, alpha):
    a, b = (
        tg.solve(tg.correlation(X), alpha, penalize_diagonal=False).partial_correlation.triu(1)
        for X in (first, second)
    )
    return (a - b).abs().max(), (a.abs().sum() - b.abs().sum()).abs(), (a - b).abs()[0, 1]


def test_the_p_values_are_those_of_a_plain_loop(device):
    found = compare(X1[:50], X2, alpha=0.1, seed=3, device=device, **FEW)
    rows, generator = torch.cat([X1[:50], X2]), np.random.default_rng(3)
    shuffles = [rows[generator.permutation(130)] for _ in range(39)]
    permuted = torch.tensor([differences(X[:50], X[50:], 0.1) for X in shuffles])
    observed = torch.tensor(differences(X1[:50], X2, 0.1))
    np.testing.assert_allclose(found.permuted_strength, permuted[:, 1], atol=1e-3)
    np.testing.assert_allclose([found.structure, found.strength], observed[:2], atol=1e-3)
    own = found.structure_p_value, found.strength_p_value, found.edge_p_value[0, 1]
    np.testing.assert_allclose(own, ((permuted >= observed).sum(0) + 1) / 40)


@pytest.mark.parametrize(
    ("truth", "n"),
    [(banded(10, 0.3), 250), (banded(30, 0.25, 0.1), 500), (banded(20, 0.4), 15)],
    ids=["chain", "bands", "wide"],
)
def test_every_resample_gets_the_alpha_that_ebic_would_choose(truth, n):
    X = tg.datasets.sample(truth, 2 * n, seed=0)
    settings, generator = Settings(penalize_diagonal=False), np.random.default_rng(0)
    refits = Refits(
        Samples(X, "pearson", "raise", True, settings), "ebic", 0.5, 100, 0.01, settings
    )
    lists = np.stack([generator.permutation(2 * n)[:n] for _ in range(8)])
    expected = [tg.select.ebic(tg.correlation(X[rows]), refit=False).alpha for rows in lists]
    np.testing.assert_allclose(refits.of(lists)[1], expected)


def test_large_graphs_too():
    groups = draws(banded(140, 0.4), 2, 300, seed=0)
    with pytest.warns(RuntimeWarning, match="1 permutations are too few"):
        found = compare(*groups, n_permutations=1)
    expected = [tg.select.ebic(tg.correlation(X)).alpha for X in groups]
    np.testing.assert_allclose(found.alphas, expected)


def test_the_statistics_on_bfi_are_qgraphs():
    X = cases.samples("bfi.npz")
    found = compare(*np.array_split(X[~np.isnan(X).any(1)], 2), **FEW)
    # From EBICglasso in qgraph 1.9.3, which solves to a threshold of 1e-4.
    np.testing.assert_allclose([found.structure, found.strength], [0.090989, 0.84986], rtol=1e-3)


@pytest.mark.parametrize("paired", [False, True])
def test_the_level_is_held_and_a_difference_is_found(paired):
    same, other = banded(5, 0.3), banded(5, 0.3)
    other[0, 1] = other[1, 0] = 0.3
    sizes = (250, 250) if paired else (50, 150)
    assert max(compare_rates(same, sizes, 100, paired=paired, alpha=0.1).values()) <= 0.1
    power = compare_rates(other, sizes, 20, paired=paired, alpha=0.1)
    assert min(power["Structure"], power["One edge"]) > 0.7


def test_a_paired_test_swaps_only_within_pairs():
    found = compare(X1, X1, paired=True, alpha=0.1, **FEW)
    assert found.permuted_structure.max() < 1e-9
    assert compare(X1, X1, alpha=0.1, **FEW).permuted_structure.min() > 1e-3


def test_two_empty_graphs_do_not_differ():
    found = compare(X1, X2, alpha=1.0, **FEW)
    assert found.structure_p_value == found.strength_p_value == found.edge_p_value.min() == 1


def test_seeds_and_chunks(monkeypatch):
    first = compare(X1, X2, **FEW).permuted_strength
    assert not torch.equal(first, compare(X1, X2, seed=1, **FEW).permuted_strength)
    monkeypatch.setattr("torchglasso._resampling.search._CHUNK_ENTRIES", 5000)
    torch.testing.assert_close(first, compare(X1, X2, **FEW).permuted_strength)


@pytest.mark.parametrize("paired", [False, True])
def test_tables_are_matched_by_name(paired):
    expected = compare(table(X1), table(X2), paired=paired, **FEW).to_pandas()
    mixed = table(X2).iloc[:: -1 if paired else 1, ::-1]
    pd.testing.assert_frame_equal(
        compare(table(X1), mixed, paired=paired, **FEW).to_pandas(), expected
    )
    assert set(expected.source) == set("abcd")
    np.testing.assert_allclose(expected.difference, expected["first"] - expected.second)


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("missing", ["drop", "pairwise", "em"])
def test_gaps(missing, paired):
    gappy = [X.where(X < 2.5, torch.nan) for X in (X1, X2)]
    found = compare(*gappy, alpha=0.1, missing=missing, paired=paired, **FEW)
    assert found.n_permutations == 39
    assert 0 < found.structure < 0.4


@pytest.mark.parametrize("method", ["spearman", "kendall", "nonparanormal"])
def test_ranks_ignore_a_monotone_map(method):
    plain, bent = (compare(f(X1), f(X2), method=method, **FEW) for f in (torch.clone, torch.exp))
    torch.testing.assert_close(plain.permuted_structure, bent.permuted_structure)


def test_a_constant_column_is_counted_and_named():
    groups = [table(X).assign(c=np.arange(80) == 0).astype(float) for X in (X1, X2)]
    with pytest.warns(RuntimeWarning, match=r"of 39 permutations, .*'c'.* had no variance"):
        found = compare(*groups, **FEW)
    assert 10 < found.n_constant < 30
    assert (found.n_permutations, found.n_failed) == (39, 0)
    assert "n_constant" in repr(found)


@pytest.mark.filterwarnings("ignore:Only 4 rows have both")
def test_a_permutation_with_no_solution_is_left_out_of_both_counts():
    groups = [X.clone() for X in (X1, X2)]
    for X in groups:
        X[4:, 0] = torch.nan
    with pytest.warns(RuntimeWarning) as caught:
        found = compare(*groups, alpha=0.6, missing="pairwise", n_permutations=200)
    assert any(f"{found.n_failed} of 200 permutations" in str(x.message) for x in caught)
    assert found.n_failed > 0
    assert found.n_permutations == len(found.permuted_structure) == 200 - found.n_failed
    reached = (found.permuted_structure >= found.structure - 1e-9).sum()
    assert found.structure_p_value == pytest.approx((reached + 1) / (found.n_permutations + 1))


@pytest.mark.parametrize("correction", ["holm", "fdr"])
def test_too_few_permutations_for_a_correction(correction):
    with pytest.warns(RuntimeWarning, match="for 10 pairs.*n_permutations=199"):
        compare(X1, X2, alpha=0.1, correction=correction, **FEW)
    other = X2 * torch.tensor([-1, 1, 1, 1, 1])
    found = compare(X1, other, alpha=0.1, correction=correction, n_permutations=199)
    assert found.adjusted_edge_p_value[0, 1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        ((X1, X2[:, :4]), {}, "X2"),
        ((table(X1), table(X2).rename(columns={"a": "z"})), {}, "'[az]'"),
        ((X1, X2[:3]), {}, "X2 has too few samples"),
        ((X1[:, :1], X2[:, :1]), {}, "one variable"),
        ((X1, X2[:70]), {"paired": True}, "80 rows and X2 has 70"),
        ((X1, X2.where(X2 < 2, torch.nan)), {}, "missing="),
        ((X1, X2), {"alpha": "cv"}, "ebic"),
        ((X1, X2), {"alpha": -0.1}, "alpha"),
        ((X1, X2), {"n_permutations": 0}, "n_permutations"),
        ((X1[:5], X2), {"alpha": 0}, "X1 has no solution"),
    ],
)
def test_bad_input(groups, options, message):
    with pytest.raises(ValueError, match=message):
        compare(*groups, **options)
