"""The estimators beside scikit-learn's."""

import inspect
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn import covariance as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchglasso as tg
from benchmarks import cases
from torchglasso import estimators as ours

from ..problems import STORED
from ..processes import python

X = (
    tg.datasets.sample(tg.datasets.hubs(8, size=4, value=-0.4), 150, seed=0).numpy()
    * np.linspace(1, 2, 8)
    + 1
)
TIGHT = {"tol": 1e-10, "enet_tol": 1e-12, "max_iter": 5000}


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
@parametrize_with_checks(
    [
        ours.GraphicalLasso(),
        ours.GraphicalLassoCV(n_refinements=1, cv=3),
        ours.GraphicalLassoEBIC(n_alphas=4),
        ours.SparseGaussianMixture(),
    ]
)
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["GraphicalLasso", "GraphicalLassoCV", "graphical_lasso"])
def test_the_arguments_and_defaults_are_scikit_learn_s(name):
    mine, expected = (
        [
            (x.name, x.kind, x.default)
            for x in inspect.signature(getattr(module, name)).parameters.values()
        ]
        for module in (ours, theirs)
    )
    assert mine[: len(expected)] == expected


def assert_agree(model, reference):
    for name in [key for key in vars(reference) if key.endswith("_")]:
        assert hasattr(model, name)
    for name in ("precision_", "covariance_", "location_"):
        np.testing.assert_allclose(getattr(model, name), getattr(reference, name), atol=1e-4)
    assert model.score(X) == pytest.approx(reference.score(X), abs=1e-4)


@pytest.mark.parametrize("alpha", [0, 0.01, 0.3])
@pytest.mark.parametrize("assume_centered", [False, True])
def test_at_the_default_tolerance_it_agrees_with_a_tight_fit(alpha, assume_centered, device):
    reference = theirs.GraphicalLasso(alpha, assume_centered=assume_centered, **TIGHT).fit(X)
    model = ours.GraphicalLasso(alpha, assume_centered=assume_centered, device=device, max_iter=999)
    assert_agree(model.fit(X), reference)


def test_the_function_and_the_costs(capsys):
    S = np.cov(X.T)
    *matrices, costs, n_iter = ours.graphical_lasso(S, 0.1, return_costs=True, return_n_iter=True)
    *expected, their_costs = theirs.graphical_lasso(S, 0.1, return_costs=True, **TIGHT)
    np.testing.assert_allclose(matrices, expected, atol=1e-4)
    assert len(costs) == n_iter > 1
    assert costs[-1] == pytest.approx(their_costs[-1], abs=1e-6)
    _, _, n_iter = ours.graphical_lasso(S, 0.1, verbose=True, return_n_iter=True)
    assert capsys.readouterr().out.count("dual gap") in (n_iter - 1, n_iter)


@pytest.mark.parametrize("alphas", [4, np.array([0.05, 0.8, 0.01, 0.2])])
def test_cross_validation_agrees(alphas):
    reference = theirs.GraphicalLassoCV(alphas=alphas, **TIGHT).fit(X)
    model = ours.GraphicalLassoCV(alphas=alphas).fit(X)
    assert_agree(model, reference)
    assert model.alpha_ == pytest.approx(reference.alpha_)
    assert list(model.cv_results_) == list(reference.cv_results_)
    for key, values in reference.cv_results_.items():
        np.testing.assert_allclose(model.cv_results_[key], values, atol=1e-4)


def test_folds_obey_max_iter():
    def scores(max_iter):
        model = ours.GraphicalLassoCV(alphas=[0.1], max_iter=max_iter, tol=0.01).fit(X)
        return model.cv_results_["mean_test_score"]

    assert scores(5) == pytest.approx(scores(100))
    with pytest.warns(ConvergenceWarning) as caught:
        assert scores(0)[0] < scores(5)[0] - 0.1
    assert {warning.category for warning in caught} == {ConvergenceWarning}


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_the_splitter(routing):
    groups = np.arange(150) % 3
    with sklearn.config_context(enable_metadata_routing=routing):
        model = ours.GraphicalLassoCV(alphas=[0.1], cv=GroupKFold(3)).fit(X, groups=groups)
    given = ours.GraphicalLassoCV(alphas=[0.1], cv=list(GroupKFold(3).split(X, groups=groups)))
    assert model.cv_results_["split1_test_score"] == pytest.approx(
        given.fit(X).cv_results_["split1_test_score"]
    )


def test_ebic_is_the_selector_in_the_data_s_units():
    model, choice = ours.GraphicalLassoEBIC().fit(X), tg.select.ebic(np.cov(X.T), 150)
    assert model.alpha_ == pytest.approx(choice.alpha)
    np.testing.assert_allclose(
        model.partial_correlation_, choice.result.partial_correlation, atol=1e-3
    )
    np.testing.assert_allclose(model.covariance_.diagonal(), X.var(0), rtol=1e-4)


@pytest.mark.parametrize("name", ["fmri200", "isolet"])
def test_where_scikit_learn_finds_no_positive_definite_result(name):
    case = cases.load(name)
    shifted = case.S + case.alpha * np.eye(len(case.S))
    model = ours.GraphicalLasso(case.alpha, covariance="precomputed").fit(shifted)
    assert case.excess(model.precision_) <= model.result_.gap + 1e-11 <= 1e-9


def test_forced_zeros_names_and_warm_starts():
    weights, frame = np.ones((8, 8)), pd.DataFrame(X, columns=list("abcdefgh")).astype("Float64")
    weights[0, 1] = weights[1, 0] = np.inf
    for model in (
        ours.GraphicalLassoCV(weights=weights),
        ours.GraphicalLassoEBIC(weights=weights),
        ours.GraphicalLasso(0.1 * weights, warm_start=True),
    ):
        assert model.fit(frame).precision_[0, 1] == 0
        assert ("a", "c") in [edge[:2] for edge in model.result_.edges()]
        assert model.feature_names_in_.tolist() == list("abcdefgh")
    assert model.n_iter_ > model.fit(torch.tensor(X)).n_iter_ == 0


def test_in_pipelines_searches_and_nilearn():
    from nilearn.connectome import ConnectivityMeasure

    pipeline = make_pipeline(StandardScaler(), ours.GraphicalLasso())
    search = GridSearchCV(pipeline, {"graphicallasso__alpha": [0.9, 0.05]}).fit(X)
    assert search.best_params_ == {"graphicallasso__alpha": 0.05}
    found, expected = (
        ConnectivityMeasure(cov_estimator=model, kind="partial correlation").fit_transform(
            [X[:80], X[80:]]
        )
        for model in (ours.GraphicalLasso(0.1), theirs.GraphicalLasso(0.1, **TIGHT))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def fitted():
    return [
        x.fit(X)
        for x in (ours.GraphicalLasso(0.1), ours.GraphicalLassoCV(), ours.GraphicalLassoEBIC())
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_stored_estimators_open_whole(version):
    stored = pickle.loads((STORED / f"estimators-{version}.pickle").read_bytes())
    for model, fresh in zip(stored, fitted(), strict=True):
        assert model.get_params() == fresh.get_params()
        assert model.score(X) == pytest.approx(fresh.score(X))
        assert model.costs_[-1][0] == pytest.approx(fresh.costs_[-1][0])


def test_a_covariance_passed_as_samples_warns():
    with pytest.warns(UserWarning, match='covariance="precomputed"'):
        ours.GraphicalLasso(0.1).fit(np.cov(X.T))


@pytest.mark.filterwarnings("ignore:Only one sample available")
def test_leaving_one_out_of_noise_gives_a_sparse_graph():
    noise = np.random.default_rng(0).normal(size=(30, 8))
    assert len(ours.GraphicalLassoCV(cv=LeaveOneOut()).fit(noise).result_.edges()) < 8


def test_no_penalty_gives_the_inverse_with_no_iteration():
    S = np.cov(cases.samples("madelon.npz").T)
    _, precision, n_iter = ours.graphical_lasso(S, 0, return_n_iter=True)
    assert n_iter == tg.solve(S, 0).n_iter == 0
    np.testing.assert_allclose(precision, np.linalg.inv(S), rtol=0, atol=1e-12 * precision.max())


def test_scikit_learn_s_own_tests(monkeypatch, tmp_path):
    """Three cases demand its wording of an error, or the refusal of α = 0."""
    (tmp_path / "swap.py").write_text(
        "import sklearn.covariance, torchglasso.estimators as ours\n"
        "for name in ('GraphicalLasso', 'GraphicalLassoCV', 'graphical_lasso'):\n"
        "    setattr(sklearn.covariance, name, getattr(ours, name))\n"
    )
    (tmp_path / "pytest.ini").touch()
    monkeypatch.setenv("SKLEARN_TESTS_GLOBAL_RANDOM_SEED", "0-19")
    file = Path(theirs.__file__).parent / "tests" / "test_graphical_lasso.py"
    arguments = [
        "-q",
        "-p",
        "swap",
        "-c",
        str(tmp_path / "pytest.ini"),
        "-k",
        "not invalid_array",
        "--confcutdir",
        str(file.parents[2]),
        str(file),
    ]
    code = f"import sys, pytest; sys.path.append({str(tmp_path)!r}); "
    code += f"print(int(pytest.main({arguments})))"
    report = python("-c", code)
    assert report.endswith("\n0\n"), report
    assert "3 deselected" in report


def test_refusals():
    for model, data, message in [
        (ours.GraphicalLasso(-1), X, "0 or more"),
        (ours.GraphicalLasso(tol=0), X, "tol is 0"),
        (ours.GraphicalLasso(mode="x"), X, "mode is"),
        (ours.GraphicalLasso(covariance=np.eye(8)), X, "pass the matrix to fit"),
        (ours.GraphicalLasso(), X * (np.arange(8) != 3), "variable 3 has variance 0"),
        (ours.GraphicalLassoEBIC(), X * (np.arange(8) != 3), "variable 3 has variance 0"),
        (ours.GraphicalLassoCV(alphas=1), X, "alphas is 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(data)


def test_importing_the_package_leaves_the_extras_alone():
    heavy = "{'sklearn', 'matplotlib', 'triton', 'pandas', 'networkx', 'kernels'}"
    assert python("-c", f"import sys, torchglasso; print({heavy} & set(sys.modules))") == "set()\n"


def test_a_singular_fold_has_no_unpenalised_score():
    X = tg.datasets.sample(tg.datasets.chain(40), 30, seed=0).numpy()
    table = tg.estimators.GraphicalLassoCV(alphas=[0.4, 0.2]).fit(X).cv_results_
    scores = np.array([table[f"split{k}_test_score"] for k in range(5)])
    assert np.isfinite(scores[:, :-1]).all()
    assert np.isneginf(scores[:, -1]).all()
