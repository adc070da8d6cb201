"""Rank correlations, gaps and messy tables, against pandas and SciPy."""

import decimal

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchglasso as tg

from ..problems import array

METHODS = ["pearson", "spearman", "kendall", "nonparanormal"]


def table(n=60, p=5, gaps=0.0, seed=0):
    """Correlated, with many ties."""
    rng = np.random.default_rng(seed)
    X = np.round(2 * rng.normal(size=(n, p)) @ np.triu(np.ones((p, p))))
    X[:, 1:][rng.random((n, p - 1)) < gaps] = np.nan
    return pd.DataFrame(X, columns=list("abcdefgh")[:p])


def expected(frame, method):
    if method != "nonparanormal":
        return frame.corr(method).to_numpy()
    return (frame.rank() / (frame.count() + 1)).apply(scipy.stats.norm.ppf).corr().to_numpy()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("missing", ["raise", "drop", "pairwise"])
@pytest.mark.parametrize("n", [60, 1500])
def test_against_pandas(method, missing, n, device):
    frames = [table(n, gaps=0.15 * (missing != "raise"), seed=seed) for seed in range(2)]
    options = {"method": method, "missing": missing, "device": device}
    batch = tg.correlation(np.stack(frames), **options)
    for frame, member in zip(frames, batch, strict=True):
        theirs = expected(frame.dropna() if missing == "drop" else frame, method)
        for ours in (member, tg.correlation(frame, **options)):
            np.testing.assert_allclose(array(ours), theirs, atol=1e-12)
            assert torch.equal(ours, ours.T)
            assert (ours.diagonal() == 1).all()


def test_kendall_s_products_in_pieces(monkeypatch):
    monkeypatch.setattr("torchglasso._samples.ranks._SIGNS", 2100)
    frame = table(gaps=0.1)
    ours = tg.correlation(frame, method="kendall", missing="pairwise")
    np.testing.assert_allclose(array(ours), expected(frame, "kendall"), atol=1e-12)


def test_a_gap_stays_a_gap_in_the_normal_scores():
    scores = tg.nonparanormal([[np.nan], [5], [4], [2]])
    np.testing.assert_allclose(array(scores)[:, 0], scipy.stats.norm.ppf([np.nan, 0.75, 0.5, 0.25]))


@pytest.mark.parametrize("method", METHODS)
def test_a_mean_of_a_million_in_float32(method):
    frame = table(gaps=0.1)
    ours = tg.correlation((frame + 1e6).astype("float32"), method=method, missing="pairwise")
    assert ours.dtype == torch.float32
    np.testing.assert_allclose(array(ours), expected(frame, method), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_constants_with_gaps(method):
    frame = table(gaps=0.1).assign(a=[np.nan, 0.1] * 30)
    frame["c"] = frame.c.where(frame.b.isna(), 0.3)  # Constant wherever b is there.
    with pytest.warns(UserWarning, match=r"1 constant.*'a'"):
        S = tg.correlation(frame, method=method, missing="pairwise")
    assert S[0].tolist() == [1, 0, 0, 0, 0]
    assert S[1, 2] == 0


def test_a_pairwise_gradient():
    X = torch.tensor(table(12, 3, gaps=0.2).to_numpy(), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tg.correlation(x, missing="pairwise"), X)


def test_every_kind_of_numeric_column():
    plain = (
        table(p=7, gaps=0.1)
        .assign(a=lambda x: x.a > 0, b=lambda x: x.b.where(x.b.isna(), x.b > 0))
        .astype(float)
    )
    frame = plain.astype({"a": bool, "b": "boolean", "c": "Int64", "d": "Float32", "e": "category"})
    frame["f"] = [None if np.isnan(x) else decimal.Decimal(x) for x in plain.f]
    frame["g"] = plain.g.astype(pd.SparseDtype(float))
    np.testing.assert_allclose(array(tg.correlation(frame, missing="pairwise")), plain.corr())
    with pytest.raises(ValueError, match=r"nan in row \d+ of variable \d \('\w'\).*missing="):
        tg.correlation(frame)
    frozen = plain.dropna().to_numpy()
    frozen.flags.writeable = False
    np.testing.assert_allclose(array(tg.correlation(frozen)), plain.dropna().corr())


@pytest.mark.parametrize(
    "column",
    [
        ["x"] * 60,
        [1.0] * 59 + ["n/a"],
        pd.date_range("2020", periods=60),
        pd.Categorical(["u", "v"] * 30),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        tg.correlation,
        tg.select.stars,
        lambda X: tg.sting(X, 0.5),
        lambda X: tg.estimators.GraphicalLasso().fit(X),
    ],
)
def test_a_text_column_is_named(column, call):
    with pytest.raises(ValueError, match=r"Column 'c' of X holds .* not a number"):
        call(table().assign(c=column))


@pytest.mark.parametrize("summarise", [tg.correlation, tg.empirical_covariance])
def test_names_reach_the_edges_and_the_errors(summarise):
    S = summarise(table())
    for result in (tg.solve(S, 0.1), tg.path(S)[5], tg.graphs.space(S, 0.1), tg.refit(S, S)):
        assert set(result.edges()[0][:2]) < set("abcde")
    S[1, 1] = -1
    with pytest.raises(ValueError, match="'b'"):
        tg.solve(S, 0.1)


def test_refusals():
    apart = table().assign(a=[1, 2] + [np.nan] * 58, b=[np.nan] * 2 + list(range(58)))
    for frame, options, message in [
        (table(), {"method": "tau"}, "method is"),
        (table(), {"missing": "fill"}, "missing is"),
        (table().assign(d=np.inf), {"missing": "drop"}, "inf in row 0 of variable 3"),
        (table().assign(d=np.nan), {"missing": "pairwise"}, r"0 value\(s\) of variable 3"),
        (apart, {"missing": "drop"}, "0 complete row"),
        (apart[["a", "b"]], {"missing": "pairwise"}, "both of any pair"),
    ]:
        with pytest.raises(ValueError, match=message):
            tg.correlation(frame, **options)


@pytest.mark.parametrize("tracked", [False, True])
def test_a_wide_table_is_multiplied_in_tiles_unless_it_has_a_gradient(tracked):
    wide = np.random.default_rng(0).normal(size=(9, 600))
    given, weights = torch.tensor(wide, requires_grad=tracked), np.arange(9)
    for found, expected in [
        (tg.correlation(given), np.corrcoef(wide.T)),
        (tg.empirical_covariance(given, weights=weights), np.cov(wide.T, aweights=weights, ddof=0)),
    ]:
        assert torch.equal(found, found.T)
        assert found.requires_grad == tracked
        np.testing.assert_allclose(found.detach(), expected, atol=1e-13)
