"""Polychoric correlations, against each pair's likelihood as SciPy computes it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats

import torchglasso as tg
from benchmarks import cases
from torchglasso import inference, select

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")


def items(n, loading=1.0, seed=0):
    """Return items of two to six levels, and two continuous columns, that share one factor."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, 6)) + loading * rng.normal(size=(n, 1)) * [1, -1, 1, 1, 1, -1]
    cuts = [0.3], [-1, 0.5], [-2, -1, 0, 1, 2], [0, 1, 1.5]
    Z[:, :4] = np.stack([np.digitize(z, own) for z, own in zip(Z.T, cuts, strict=False)], 1)
    return Z


def ends(column, rows):
    seen = column[~np.isnan(column)]
    shares = (np.mean(seen < column[rows, None], 1), np.mean(seen <= column[rows, None], 1))
    return stats.norm.ppf(shares).clip(-9, 9)


def by_scipy(x, y, continuous):
    rows = ~np.isnan(x + y)
    first, z = ends(x, rows), ((y - np.nanmean(y)) / np.nanstd(y))[rows]
    cells, counts = np.unique(np.vstack([first, ends(y, rows)]).T, axis=0, return_counts=True)

    def loss(rho):
        if continuous:
            low, high = stats.norm.cdf((first - rho * z) / np.sqrt(1 - rho**2))
            return -np.log((high - low).clip(1e-300)).sum()
        normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        chances = [normal.cdf(cell[1::2], lower_limit=cell[::2]) for cell in cells]
        return -counts @ np.log(np.clip(chances, 1e-300, None))

    return optimize.minimize_scalar(loss, bounds=(-0.995, 0.995), options={"xatol": 1e-6}).x


@pytest.mark.parametrize(("loading", "gaps"), [(0.5, 0), (1, 0.2), (2, 0)])
def test_each_pair_maximises_its_likelihood(loading, gaps, device):
    X = items(300, loading)
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    S = tg.correlation(X, method="polychoric", missing="pairwise", device=device).cpu()
    assert torch.equal(S, S.T)
    for i, j in [(0, 1), (0, 2), (2, 3), (1, 3), (0, 4), (2, 5)]:
        assert S[i, j] == pytest.approx(by_scipy(X[:, i], X[:, j], j > 3), abs=2e-4)
    assert S[4, 5] == pytest.approx(pd.DataFrame(X).corr().iloc[4, 5])


@pytest.mark.parametrize(("name", "edges"), [("ptsd", 87), ("bfi", 184)])
def test_qgraphs_default_network(name, edges):
    S = tg.correlation(cases.samples(f"{name}.npz"), method="polychoric", missing="drop")
    assert len(select.ebic(S).result.edges()) == edges


def test_an_empty_corner_is_no_perfect_correlation():
    X = np.repeat([[0, 0], [0, 1], [1, 1]], [30, 25, 5], axis=0)
    moved = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [59, 51, 1, 9], axis=0)
    found, expected = (tg.correlation(x, method="polychoric")[0, 1] for x in (X, moved))
    assert found == pytest.approx(expected)
    assert tg.correlation(X[:, [0, 0]], method="polychoric")[0, 1] == pytest.approx(0.999, abs=1e-4)


def test_a_batch_equals_the_loop_and_a_constant_has_no_correlation():
    batch = np.stack([items(80, seed=seed) for seed in range(3)])
    batch[1, :, 2] = 3
    with pytest.warns(UserWarning, match="constant"):
        found, expected = (
            tg.correlation(batch, method="polychoric"),
            [tg.correlation(X, method="polychoric") for X in batch],
        )
    torch.testing.assert_close(found, torch.stack(expected), rtol=0, atol=1e-6)
    assert found[1, 2].count_nonzero() == 1


@pytest.mark.parametrize("kind", ["pandas", "polars"])
def test_ordered_categories_of_any_number(kind):
    X, words = items(200)[:, [1, 4]], list("zyxwvutsr")
    X[:, 1] = np.digitize(X[:, 1], np.linspace(-2, 2, 8))
    X[0, 0] = np.nan
    table = pd.DataFrame(
        {
            name: pd.Categorical.from_codes(
                np.nan_to_num(x, nan=-1).astype(int), words, ordered=True
            )
            for name, x in zip("ab", X.T, strict=True)
        }
    )
    if kind == "polars":
        polars = pytest.importorskip("polars")
        table = polars.from_pandas(table.astype(object)).cast(polars.Enum(words))
    S = tg.correlation(table, method="polychoric", missing="pairwise")
    assert S[0, 1] == pytest.approx(by_scipy(*X.T, False), abs=2e-4)
    assert S.columns == ("a", "b")
    options = {"method": "polychoric", "missing": "pairwise", "n_permutations": 19, "alpha": 0}
    both = inference.compare(table, table, **options).result
    torch.testing.assert_close(both.partial_correlation[0], S, rtol=0, atol=1e-4)


def test_an_indefinite_matrix_goes_through_every_selector():
    X, options = (
        (items(25, 2)[:, [4, 5] * 4] + np.random.default_rng(0).normal(size=(25, 8)) > 1),
        {"method": "polychoric"},
    )
    S = tg.correlation(X, **options)
    assert torch.linalg.eigvalsh(S)[0] < 0
    assert select.ebic(S).result.converged
    assert select.bootstrap(X, 0.3, n_resamples=20, **options).n_resamples == 20


def test_tests_of_binary_items_keep_their_size():
    rng, shares = np.random.default_rng(0), []
    for _ in range(8):
        S = tg.correlation(rng.random((300, 9)) < 0.25, method="polychoric")
        shares.append(float((inference.edge_tests(S).p_value < 0.05).sum()) / 72)
    assert 0.015 < np.mean(shares) < 0.085


def test_a_table_with_no_item_warns():
    with pytest.warns(UserWarning, match="gives Pearson's"):
        tg.correlation(items(30)[:, 4:], method="polychoric")
