"""Every entry point, crossed with every kind of table and of labelled argument."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchglasso as tg
from torchglasso import distributed, estimators, graphs, metrics, select

from ..processes import python

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")

NAMES, SHUFFLED = list("abcd"), list("cadb")
X = tg.datasets.sample(tg.datasets.chain(4), 300, seed=0).numpy()
D = pd.DataFrame(X, columns=NAMES)
S = D.corr()
WEIGHTS = pd.DataFrame(np.add.outer(np.arange(4), np.arange(4)) / 4 + 1, NAMES, NAMES)
WEIGHTS.loc["a", "b"] = WEIGHTS.loc["b", "a"] = np.inf

TABLES = {
    "pandas": lambda table: table,
    "nullable pandas": lambda table: table.convert_dtypes(),
    "pandas on Arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "Arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "Arrow batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=False),
}
each_table = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)


def of(answer):
    """Return an answer's numbers and its names."""
    answer = getattr(answer, "result_", getattr(answer, "result", answer))
    if isinstance(answer, torch.Tensor):
        return answer, getattr(answer, "columns", None)
    if isinstance(answer, graphs.Graph):
        return answer.weights, answer.names
    return answer.precision.to_dense(), answer.names


def mixture(alpha=0.1):
    return tg.nn.SparseGaussianMixture(2, 4, alpha, dtype=torch.float64)


FROM_SAMPLES = {
    "empirical_covariance": tg.empirical_covariance,
    "correlation": tg.correlation,
    "nonparanormal": tg.nonparanormal,
    "sting": lambda X: tg.sting(X, 0.1),
    "distributed.empirical_covariance": distributed.empirical_covariance,
    "distributed.correlation": distributed.correlation,
    "distributed.sting": lambda X: distributed.sting(X, 0.1),
    "cross_validate": lambda X: select.cross_validate(X, cv=2, alphas=[0.3]),
    "stars": lambda X: select.stars(X, alphas=[0.3], n_subsamples=2),
    "bootstrap": lambda X: select.bootstrap(X, 0.3, n_resamples=2),
    "select.mixture": lambda X: select.mixture(X, 1, alphas=[0.1], cv=2).model.graphs(),
    "edge_out": lambda X: graphs.edge_out(X, 0.1, from_data=True),
    "mixture": lambda X: mixture().fit(X, seed=0).graphs(),
    "GraphicalLasso": lambda X: estimators.GraphicalLasso(0.1).fit(X),
    "GraphicalLassoCV": lambda X: estimators.GraphicalLassoCV(alphas=[0.3], cv=2).fit(X),
    "GraphicalLassoEBIC": lambda X: estimators.GraphicalLassoEBIC(alphas=[0.3]).fit(X),
    "SparseGaussianMixture": lambda X: estimators.SparseGaussianMixture().fit(X).graphs_,
}
FROM_MATRIX = {
    "solve": lambda S: tg.solve(S, 0.1),
    "pista": lambda S: tg.pista(S, 0.1),
    "solve with a gradient": lambda S: tg.solve(S, torch.tensor(0.1, requires_grad=True)),
    "refit": lambda S: tg.refit(S, np.eye(4, k=1)),
    "path": lambda S: tg.path(S, n_alphas=2)[1],
    "ebic": lambda S: select.ebic(S, 300, n_alphas=3),
    "distributed.solve": lambda S: distributed.solve(S, 0.1),
    "symmetric_lasso": lambda S: graphs.symmetric_lasso(S, 0.1),
    "graphs.path": lambda S: graphs.path("edge_out", S, n_alphas=2)[1],
    "SparsePrecision": lambda S: tg.nn.SparsePrecision(0.1).solve(S),
    "precomputed": lambda S: estimators.GraphicalLasso(covariance="precomputed").fit(S),
    "sample": lambda S: tg.datasets.sample(S, 3, seed=0),
}
PER_EDGE = {
    "solve": lambda W: tg.solve(S, W / 10),
    "solve with a gradient": lambda W: tg.solve(tg.correlation(D).requires_grad_(), W / 10),
    "distributed.solve": lambda W: distributed.solve(S, W / 10),
    "refit": lambda W: tg.refit(S, (W < 1.9) * 1.0),
    "path": lambda W: tg.path(S, n_alphas=3, weights=W)[1],
    "alpha_max": lambda W: tg.alpha_max(S, weights=W),
    "ebic": lambda W: select.ebic(S, 300, n_alphas=3, weights=W),
    "cross_validate": lambda W: select.cross_validate(D, n_alphas=3, weights=W),
    "stars": lambda W: select.stars(D, n_alphas=3, weights=W),
    "bootstrap": lambda W: select.bootstrap(D, W / 10, n_resamples=2),
    "SparsePrecision": lambda W: tg.nn.SparsePrecision(W / 10).solve(S),
    "GraphicalLasso": lambda W: estimators.GraphicalLasso(W / 10).fit(D),
    "GraphicalLassoCV": lambda W: estimators.GraphicalLassoCV(weights=W).fit(D),
    "GraphicalLassoEBIC": lambda W: estimators.GraphicalLassoEBIC(weights=W).fit(D),
    "SparseGaussianMixture": lambda W: estimators.SparseGaussianMixture(1, W / 10).fit(D).graphs_,
    "edge_f1": lambda W: metrics.edge_f1(tg.solve(S, 0.3), (W < 2.1) * 1.0),
    "fractional_auc": lambda W: metrics.fractional_auc(tg.path(S), (W < 1.9) * 1.0),
    "error_norm": lambda W: torch.tensor(estimators.GraphicalLasso().fit(D).error_norm(1 / W)),
}
SCORES = {
    "log_prob": lambda: tg.solve(S, 0.1).log_prob,
    "mixture": lambda: mixture().fit(D, seed=0).log_prob,
    "score": lambda: estimators.GraphicalLasso().fit(D).score,
    "mahalanobis": lambda: estimators.GraphicalLasso().fit(D).mahalanobis,
    "score_samples": lambda: estimators.SparseGaussianMixture().fit(D).score_samples,
}
each_sample_taker = pytest.mark.parametrize("call", FROM_SAMPLES.values(), ids=FROM_SAMPLES)
each_matrix_taker = pytest.mark.parametrize("call", FROM_MATRIX.values(), ids=FROM_MATRIX)


@each_table
@pytest.mark.parametrize("entry", [*FROM_SAMPLES, *(f"S: {name}" for name in FROM_MATRIX)])
def test_every_table_gives_the_array_s_answer_with_names(table, entry):
    call, data = (FROM_MATRIX[entry[3:]], S) if entry[:3] == "S: " else (FROM_SAMPLES[entry], D)
    found, names = of(call(table(data)))
    torch.testing.assert_close(found, of(call(data.to_numpy()))[0], rtol=0, atol=1e-5)
    assert names == tuple(NAMES)


@each_table
@each_sample_taker
def test_a_bad_column_is_refused_by_its_cell(table, call):
    stray = D.b.astype(str).where(D.index != 7, "#NULL!")
    for column, message in [
        (pd.date_range("2024-01-01", periods=300), "2024.*not a number, in row 0. Drop"),
        ([datetime.date(2024, 1, 1)] * 300, "2024.*not a number"),
        ([f"{k:03}" for k in range(300)], "'000'.* If it is an ID"),
        (pd.Categorical(["x", "y"] * 150), "'x'"),
        (stray, "'#NULL!', which is not a number, in row 7"),
    ]:
        with pytest.raises(ValueError, match=f"Column 'b' of X holds .*{message}"):
            call(table(D.assign(b=column)))


HOLE = (np.arange(300)[:, None] == 7) & (np.arange(4) == 1)
GAPS = {name: lambda table=table: table(D.mask(HOLE)) for name, table in TABLES.items()} | {
    "masked": lambda: np.ma.array(np.where(HOLE, -999, X), mask=HOLE),
    "masked rows": lambda: list(np.ma.array(np.where(HOLE, -999, X), mask=HOLE)),
    "masked tensor": lambda: torch.masked.masked_tensor(torch.tensor(X), torch.tensor(~HOLE)),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("kind", GAPS)
def test_masked_and_null_are_missing(kind):
    for name, call in FROM_SAMPLES.items():
        if name != "nonparanormal":
            with pytest.raises(ValueError, match="nan in row 7 of variable 1"):
                call(GAPS[kind]())
    with pytest.raises(ValueError, match="nan in row 7"):
        SCORES["score"]()(GAPS[kind]())
    expected = tg.correlation(np.delete(X, 7, 0))
    torch.testing.assert_close(tg.correlation(GAPS[kind](), missing="drop"), expected)


@each_sample_taker
@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")
def test_a_covariance_given_as_samples_warns(call):
    with pytest.warns(UserWarning, match="square and symmetric"):
        call(S)


@each_matrix_taker
def test_rows_in_another_order_are_refused(call):
    with pytest.raises(ValueError, match="different orders: row 0 is 'c'"):
        call(S.loc[SHUFFLED])


@pytest.mark.parametrize("call", PER_EDGE.values(), ids=PER_EDGE)
def test_a_labelled_argument_is_matched_by_name(call):
    expected, shuffled = of(call(WEIGHTS.to_numpy()))[0], WEIGHTS.loc[SHUFFLED, SHUFFLED]
    assert not torch.allclose(of(call(shuffled.to_numpy()))[0], expected)
    for weights in (shuffled, pd.DataFrame(WEIGHTS.to_numpy())):
        torch.testing.assert_close(of(call(weights))[0], expected)
    with pytest.raises(ValueError, match="has no variable 'd'"):
        call(WEIGHTS.rename(index={"d": "z"}, columns={"d": "z"}))
    with pytest.raises(ValueError, match="different orders"):
        call(WEIGHTS.loc[SHUFFLED])


@each_table
def test_a_penalty_may_be_any_table(table):
    found = tg.solve(S, table(WEIGHTS.loc[SHUFFLED, SHUFFLED].replace(np.inf, 99) / 10))
    torch.testing.assert_close(found.precision, tg.solve(S, WEIGHTS / 10).precision)


def test_a_layer_refuses_columns_in_another_order_than_its_alpha():
    for call in (mixture(WEIGHTS / 10).fit, tg.nn.FeaturePrecision(4, WEIGHTS / 10)):
        call(D)
        with pytest.raises(ValueError, match="another order than alpha"):
            call(D[SHUFFLED])


@each_table
@pytest.mark.parametrize("make", SCORES.values(), ids=SCORES)
def test_new_points_are_matched_by_name(table, make):
    score = make()
    np.testing.assert_allclose(score(table(D[SHUFFLED])), score(D))


def test_results_are_matched_by_name():
    other = S.loc[SHUFFLED, SHUFFLED]
    own, theirs = (tg.solve(matrix, 0.2, tol=1e-14) for matrix in (S, other))
    for init in (theirs, pd.DataFrame(theirs.precision.numpy(), SHUFFLED, SHUFFLED)):
        assert tg.solve(S, 0.2, init=init).n_iter == tg.pista(S, 0.2, init=init).n_iter == 0
    torch.testing.assert_close(tg.refit(S, theirs).precision, tg.refit(S, own).precision)
    assert metrics.edge_f1(own, theirs) == 1 > metrics.edge_f1(own, theirs.precision)
    start = graphs.symmetric_lasso(other, 0.1, tol=1e-12)
    assert graphs.symmetric_lasso(S, 0.1, init=start).n_iter == 0
    assert not hasattr(theirs.precision, "columns")


@each_table
def test_the_tables_of_a_list_are_matched_by_name(table):
    batch = tg.correlation([D, table(D[SHUFFLED])])
    torch.testing.assert_close(batch[1], batch[0])
    result = tg.solve([tg.correlation(D), table(S.loc[SHUFFLED, SHUFFLED])], 0.1)
    torch.testing.assert_close(result.precision[1], result.precision[0])
    assert batch.columns == result.names == tuple(NAMES)
    for members in ([D, table(D[NAMES[:3]])], [table(D[NAMES[:3]]), D]):
        with pytest.raises(ValueError, match="no variable 'd'"):
            tg.correlation(members)


@pytest.mark.parametrize(
    "call",
    [
        lambda w: tg.empirical_covariance(D, weights=w),
        lambda w: distributed.empirical_covariance(D, weights=w),
        lambda w: mixture().fit(D, weights=w, seed=0).means,
        lambda w: mixture().fit(D, labels=w > 150, tol=10).means,
        lambda w: select.mixture(D, 1, alphas=[0.1], sample_weights=w).scores,
        lambda w: estimators.SparseGaussianMixture().fit(D, sample_weight=w).means_,
    ],
)
def test_a_series_is_matched_to_the_rows(call):
    weights = pd.Series(np.arange(1.0, 301))
    np.testing.assert_allclose(call(weights[::-1]), call(weights.to_numpy()))


def test_odd_but_numeric_columns():
    expected = torch.tensor([[1.0, 0, 1.5], [2, 1, 2.5], [4, 1, 0]], dtype=torch.float64)
    columns = {
        "a": [1, 2, 4],
        "b": [False, True, True],
        "c": list(map(decimal.Decimal, ["1.5", "2.5", "0.0"])),
    }
    twice = pd.DataFrame(columns).set_axis(list("aab"), axis=1)
    for table in (pd.DataFrame(columns), twice, pl.DataFrame(columns), pa.table(columns)):
        torch.testing.assert_close(
            tg.empirical_covariance(table), tg.empirical_covariance(expected)
        )
    assert tg.correlation(pl.from_pandas(D.astype("float32"))).dtype == torch.float32
    with pytest.raises(
        ValueError, match=r"Column 1 of X holds '\?', which is not a number, in row 2"
    ):
        tg.correlation([[1, 2], [3, 5], [4, "?"]])


def test_no_table_library_is_imported_until_it_is_met():
    code = (
        "import sys, torchglasso as tg; tg.solve(tg.correlation([[1, 2], [3, 5], [4, 1]]), 0.1); "
        "print({'narwhals', 'pandas', 'polars', 'pyarrow'} & set(sys.modules))"
    )
    assert python("-c", code) == "set()\n"
