"""Survey tables that used to give a confident, false graph."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
import sklearn.datasets
import torch
from sklearn.model_selection import KFold

import torchglasso as tg
from benchmarks import cases
from torchglasso._samples.dependence import dependence_in

pytestmark = pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
LEVELS = ["never", "rarely", "sometimes", "often", "always"]


def chain(n, p, seed=0, rho=0.4):
    places = np.arange(p)
    root = np.linalg.cholesky(rho ** abs(places[:, None] - places))
    return np.random.default_rng(seed).standard_normal((n, p)) @ root.T


def rated(n=500, p=10, seed=0):
    answers = 1.0 + np.digitize(chain(n, p, seed), [-1.2, -0.4, 0.4, 1.2])
    return pd.DataFrame(answers, columns=[f"q{k}" for k in range(p)])


def edges(result):
    return {(i, j) for i, j in result.precision.triu(1).nonzero().tolist()}


def links(p):
    return {(k, k + 1) for k in range(p - 1)}


def polychoric_graph(X, **options):
    return edges(tg.select.ebic(tg.correlation(X, method="polychoric", **options)).result)


def false_edges(p, n, share, seeds):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(but for one or two|constant column|linear function)")
        tables = (np.random.default_rng(seed).random((n, p)) < share for seed in seeds)
        return np.array([len(polychoric_graph(X)) for X in tables])


@pytest.mark.parametrize(("n", "share"), [(1000, 0.01), (200, 0.01), (200, 0.1), (200, 0.5)])
def test_independent_rare_items_get_no_network(n, share):
    counts = false_edges(12, n, share, range(20))
    assert np.median(counts) == 0
    assert (counts > 0.05 * 66).sum() <= 1


@pytest.mark.parametrize("cuts", [[0], [-0.5], [-1.2, -0.4, 0.4, 1.2]])
def test_well_spread_items_keep_the_graph_of_all_their_rows(cuts):
    S = tg.correlation(np.digitize(chain(1000, 12), cuts), method="polychoric")
    found = edges(tg.select.ebic(S).result)
    assert links(12) <= found == edges(tg.select.ebic(S.clone(), 1000).result)


def test_rare_items_that_are_linked_are_still_found_in_a_large_survey():
    assert polychoric_graph(chain(20000, 8, rho=0.6) > 1.65) >= links(8)


def test_an_item_with_one_yes_is_named_and_gets_no_edge():
    for seed in range(5):
        X = rated(seed=seed).assign(rare=np.arange(500) == seed)
        with pytest.warns(UserWarning, match="one or two.*'rare'"):
            found = polychoric_graph(X)
        assert links(10) <= found
        assert not any(j == 10 for _, j in found)


def test_a_fixed_alpha_names_a_rare_item():
    X = rated().assign(rare=np.arange(500) < 10)
    with pytest.warns(UserWarning, match="Rare answers make variable 10 .'rare'"):
        tg.select.bootstrap(X, 0.2, method="polychoric", n_resamples=5)
    with pytest.warns(UserWarning, match="Rare answers make variable 10 .'rare'"):
        tg.models.adaptive(tg.correlation(X, method="polychoric"), 0.2)


def labelled(X, levels=LEVELS):
    kind = pd.CategoricalDtype(levels, ordered=True)
    return X.map(lambda x: LEVELS[int(x) - 1]).astype(kind)


@pytest.mark.parametrize("change", ["backwards", "one fewer", "translated", "codes"])
def test_compare_matches_levels_by_label(change):
    first, second = (rated(200, 4, seed).clip(lower=1 + seed) for seed in (0, 1))
    other = {
        "backwards": lambda: labelled(second, LEVELS[::-1]),
        "one fewer": lambda: labelled(second, LEVELS[1:]),
        "translated": lambda: labelled(second).apply(lambda x: x.cat.rename_categories(str.upper)),
        "codes": lambda: second - 1,
    }[change]()
    mixed = labelled(second).assign(q1=other["q1"])
    options = {"method": "polychoric", "alpha": 0.1, "n_permutations": 19}
    found, expected = (
        tg.inference.compare(labelled(first), x, **options) for x in (mixed, labelled(second))
    )
    torch.testing.assert_close(found.permuted_structure, expected.permuted_structure)
    torch.testing.assert_close(found.edge_difference, expected.edge_difference)


def test_levels_in_no_common_order_are_refused_by_name():
    first, shuffled = labelled(rated(50, 3)), [LEVELS[k] for k in (0, 2, 1, 3, 4)]
    second = first.assign(q2=first["q2"].cat.reorder_categories(shuffled))
    with pytest.raises(ValueError, match="levels of 'q2'"):
        tg.inference.compare(first, second, method="spearman")


ENTRIES = {
    "ebic": lambda X: tg.select.ebic(tg.correlation(X)),
    "polychoric": lambda X: tg.select.ebic(tg.correlation(X, method="polychoric")),
    "covariance": lambda X: tg.select.ebic(tg.empirical_covariance(X)),
    "cast": lambda X: tg.select.ebic(
        pd.DataFrame(tg.correlation(X).float(), X.columns, X.columns), 500
    ),
    "cross_validate": lambda X: tg.select.cross_validate(X, alphas=[0.1]),
    "stars": lambda X: tg.select.stars(X, n_alphas=3, n_subsamples=3),
    "bootstrap": lambda X: tg.select.bootstrap(X, 0.1, n_resamples=5),
    "select.joint": lambda X: tg.select.joint([X, X], alphas=[0.1], couplings=[0.1]),
    "edge_tests": lambda X: tg.inference.edge_tests(tg.correlation(X)),
    "compare": lambda X: tg.inference.compare(X, X, alpha=0.1, n_permutations=19),
    "stability": lambda X: tg.inference.stability(X, alpha=0.1, n_resamples=20),
    "joint": lambda X: tg.models.joint([tg.correlation(X)] * 2, 0.1, 0.1),
    "latent": lambda X: tg.models.latent(tg.correlation(X), 0.1, 1),
    "GraphicalLasso": lambda X: tg.estimators.GraphicalLasso(0.2).fit(X),
    "GraphicalLassoCV": lambda X: tg.estimators.GraphicalLassoCV(alphas=[0.2, 0.3]).fit(X),
    "GraphicalLassoEBIC": lambda X: tg.estimators.GraphicalLassoEBIC().fit(X),
    "Joint": lambda X: tg.estimators.JointGraphicalLasso(0.2, 0.1).fit([X, X]),
    "Adaptive": lambda X: tg.estimators.AdaptiveGraphicalLasso(0.2).fit(X),
}


def messages(call, *args, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call(*args, **options)
    return "\n".join(str(x.message) for x in seen if x.category is UserWarning)


@pytest.mark.parametrize("entry", ENTRIES)
def test_every_entry_names_a_code_and_a_total_and_nothing_else(entry):
    X, call = rated(), ENTRIES[entry]
    assert not messages(call, X)
    assert "('total') is a linear function of" in messages(call, X.assign(total=X.sum(axis=1)))
    X.loc[::33, ["q2", "q5"]] = -99
    assert "-99 far from the other values of variable 2 ('q2'), variable 5 ('q5')" in messages(
        call, X
    )


@pytest.mark.parametrize("codes", [[-99], [99], [999], [9], [-9], [98, 99], [-999, 999]], ids=str)
def test_each_code_is_named(codes):
    X = rated()
    for k, code in enumerate(codes):
        X.iloc[k::33, 3] = code
    X.iloc[5, 0] = np.nan
    assert f"X has {' and '.join(map(str, codes))} far" in messages(tg.correlation, X, missing="em")


def test_a_training_step_makes_none_of_the_checks():
    X = torch.tensor(rated().to_numpy())
    X[::33, 0], X[:, 1] = -99, X[:, 2]
    assert not messages(tg.correlation, X, wait=False)
    assert not messages(tg.nn.FeaturePrecision(10, 0.1).double(), X)
    assert not messages(tg.empirical_covariance, X.requires_grad_())


def test_a_copy_is_named_and_wide_data_is_not():
    X = rated()
    assert "('again') is a linear function of variable 3 ('q3')," in messages(
        ENTRIES["ebic"], X.assign(again=6 - X["q3"])
    )
    assert not messages(ENTRIES["ebic"], chain(20, 30))
    assert not messages(ENTRIES["ebic"], chain(15, 30).repeat(3, 0))


def test_log_ratios_are_known_after_a_cast():
    S = tg.correlation(np.exp(chain(500, 12)), method="clr").float()
    with pytest.raises(ValueError, match="sum to a constant"):
        tg.inference.edge_tests(S, 500)
    with pytest.warns(UserWarning, match="sum to a constant"):
        tg.select.ebic(S, 500)


def ordinary_tables():
    for name in ("iris", "wine", "breast_cancer", "diabetes", "digits", "linnerud"):
        yield pytest.param(getattr(sklearn.datasets, f"load_{name}")().data, id=name)
    for file in sorted(cases.DATA.glob("*.npz")):
        yield pytest.param(file, id=file.stem)


@pytest.mark.parametrize("X", list(ordinary_tables()))
def test_ordinary_data_gets_none_of_the_warnings(X):
    X = X if isinstance(X, np.ndarray) else np.load(X)["X"][..., :3000]
    X = X[:3] if X.ndim == 3 else X
    assert "far from" not in messages(tg.correlation, X, missing="drop")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*constant column")
        S = tg.correlation(X, missing="drop")
    assert dependence_in(S, X.shape[-2]) is None


@pytest.mark.parametrize("levels", [5, 7])
def test_an_imputed_mean_leaves_an_item_ordinal(levels):
    X = np.digitize(chain(2000, 2, rho=0.6), np.linspace(0.3, 1.8, levels - 1)).astype(float)
    expected = tg.correlation(X, method="polychoric")
    X[0, 0] = X[:, 0].mean()
    torch.testing.assert_close(tg.correlation(X, method="polychoric"), expected, atol=5e-3, rtol=0)
    X[:40, 0] = np.linspace(1.01, 1.99, 40)
    with pytest.warns(UserWarning, match="mostly a few integers, the first being variable 0"):
        tg.correlation(X, method="polychoric")


def with_a_thin_column(n=1000, seed=0):
    X = chain(n, 12, seed)
    X[40:, 5] = np.nan
    return X, (~np.isnan(X)).T.astype(float) @ ~np.isnan(X)


def test_each_pair_s_rows_can_be_passed():
    X, overlaps = with_a_thin_column()
    S = tg.correlation(X, missing="pairwise")
    torch.testing.assert_close(
        tg.select.ebic(S.clone(), overlaps).scores, tg.select.ebic(S).scores, equal_nan=True
    )
    by_hand, noted = tg.inference.edge_tests(S.clone(), overlaps), tg.inference.edge_tests(S)
    ratios = by_hand.standard_error / noted.standard_error
    assert 0.85 < ratios.min() <= ratios.max() < 1.5
    for wrong in (overlaps[1:], -overlaps, np.triu(overlaps)):
        with pytest.raises(ValueError, match="n_samples"):
            tg.select.ebic(S, wrong)


def saved(S):
    torch.save(S, file := io.BytesIO())
    return file.tell(), torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_saved_matrix_does_not_grow_with_the_rows_and_keeps_its_pairs():
    small, large = (
        tg.correlation(with_a_thin_column(n)[0], missing="pairwise") for n in (500, 50000)
    )
    assert saved(large)[0] == pytest.approx(saved(small)[0], abs=200)
    expected = tg.select.ebic(small).penalty_weights
    assert expected.max() > 3
    for own in saved(small)[1], copy.deepcopy(small):
        assert torch.equal(tg.select.ebic(own).penalty_weights, expected)


def test_a_matrix_that_was_saved_with_its_gaps_keeps_them():
    X, _ = with_a_thin_column()
    S = tg.correlation(X, missing="pairwise")
    old = S.clone()
    vars(old).update(n_samples=S.n_samples, _origin={"seen": torch.tensor(~np.isnan(X))})
    assert torch.equal(*(tg.inference.edge_tests(x).p_value for x in (saved(old)[1], S)))


@pytest.mark.filterwarnings("ignore:X has 1 pair", "ignore:Only 0 rows")
@pytest.mark.parametrize("missing", ["em", "pairwise"])
def test_a_pair_that_never_overlaps_gets_no_edge(missing):
    X = chain(1000, 20) + np.random.default_rng(1).standard_normal((1000, 1))
    X[450:, 3] = X[:550, 11] = np.nan
    with pytest.warns(UserWarning, match="in common, the first being variable 3 and variable 11"):
        S = tg.correlation(X, missing=missing)
    assert abs(torch.linalg.inv(S)[3, 11]) < 1e-3
    for choice in (
        tg.select.ebic(S),
        tg.select.stars(X, missing=missing, n_subsamples=4, n_alphas=4),
    ):
        assert (3, 11) not in edges(choice.result)
    assert links(20) <= edges(tg.select.ebic(S).result)
    tests = tg.inference.edge_tests(S)
    assert tests.p_value[3, 11] == 1
    assert tests.significant[3, 4]
    assert not tests.p_value.isnan().any()
    assert tg.select.bootstrap(X, 0.1, missing=missing, n_resamples=4).n_failed == 0


@pytest.mark.parametrize(
    ("method", "missing"),
    [(x, y) for x in ("pearson", "polychoric") for y in ("raise", "drop", "pairwise")]
    + [
        ("spearman", "raise"),
        ("spearman", "drop"),
        ("nonparanormal", "pairwise"),
        ("clr", "raise"),
    ],
)
def test_whole_weights_repeat_the_rows(method, missing):
    X = rated(400, 4).to_numpy(copy=True)
    X[:, 3] = np.exp(chain(400, 4)[:, 3])
    if missing != "raise":
        X[:30, 1] = X[20:60, 3] = np.nan
    counts, options = np.arange(400) % 4, {"method": method, "missing": missing}
    S = tg.correlation(X, sample_weights=1e-3 * counts, **options)
    expected = tg.correlation(X.repeat(counts, 0), **options)
    # Normal scores divide by one more than the number of rows.
    torch.testing.assert_close(
        S, expected, rtol=0, atol=2e-3 if method == "nonparanormal" else 1e-7
    )
    both = tg.correlation(X, sample_weights=np.stack([counts, counts + 1]), **options)
    torch.testing.assert_close(both[0], S)


def test_a_weighted_matrix_has_kish_s_number_of_rows():
    X, weights = chain(600, 8), np.random.default_rng(0).lognormal(size=600)
    for function in tg.correlation, tg.empirical_covariance:
        S = function(X, sample_weights=weights)
        assert S.n_samples == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
        choice = tg.select.ebic(S)
        assert links(8) <= edges(choice.result)
        np.testing.assert_allclose(choice.mean, np.average(X, 0, weights))
    with pytest.raises(ValueError, match="takes no sample_weights"):
        tg.correlation(X, sample_weights=weights, method="kendall")


def test_a_weighted_correlation_has_gradients():
    X, weights = torch.tensor(chain(12, 3)), 1 + torch.arange(12.0).double()
    inputs = X.requires_grad_(), weights.requires_grad_()
    assert torch.autograd.gradcheck(lambda x, w: tg.correlation(x, sample_weights=w), inputs)


@pytest.mark.parametrize("routes", [False, True])
def test_weighted_cross_validation_is_that_of_the_repeated_rows(routes):
    X, counts = chain(120, 6), np.arange(120) % 3
    folds, rows = list(KFold(3).split(X)), np.arange(120).repeat(counts)
    repeated = [[np.flatnonzero(np.isin(rows, own)) for own in fold] for fold in folds]
    expected = tg.estimators.GraphicalLassoCV(cv=repeated).fit(X[rows])
    with sklearn.config_context(enable_metadata_routing=routes):
        model = tg.estimators.GraphicalLassoCV(cv=folds).fit(X, sample_weight=counts)
    assert model.alpha_ == pytest.approx(expected.alpha_)
    np.testing.assert_allclose(model.precision_, expected.precision_, atol=1e-6)
    np.testing.assert_allclose(model.location_, expected.location_)


@pytest.mark.parametrize("noise", [0.05, 0.2])
def test_a_search_that_is_cut_short_says_why(noise):
    X = np.random.default_rng(0).standard_normal((20, 10)).repeat(30, 1)
    X += noise * np.random.default_rng(1).standard_normal(X.shape)
    with pytest.warns(tg.select.GridEdgeWarning, match="stopped because at the next value"):
        tg.select.ebic(tg.correlation(X))
