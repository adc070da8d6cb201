"""The sparse mixture as a model to fit: by EM, through selection, and as an estimator."""

import numpy as np
import pandas as pd
import pytest
import sklearn.exceptions
import torch
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

import torchglasso as tg
from torchglasso.nn import EmptyComponentWarning, SparseGaussianMixture

from .test_nn import clusters

X, LABELS = clusters()
TABLE = pd.DataFrame(X.numpy(), columns=list("abcdefgh"))
RULES = ["same", "inverse_share"]


def mixture(count=3, alpha=0.05, **options):
    return SparseGaussianMixture(count, 8, alpha, dtype=torch.float64, **options)


@pytest.mark.parametrize("debias", [False, True])
def test_fit_finds_the_clusters(debias, device):
    model = SparseGaussianMixture(3, 8, 0.05).to(device).fit(X, n_init=3, debias=debias, seed=0)
    predicted = model.predict(X).cpu()
    assert adjusted_rand_score(LABELS, predicted) == 1
    assert (model.precisions == 0).any()
    assert (model.converged, model.n_iter) == (True, len(model.history))
    variances = torch.linalg.inv(model.precisions[0]).diagonal().cpu().double()
    expected = X[predicted == 0].var(0, correction=0) + (0 if debias else 0.05)
    torch.testing.assert_close(variances, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_gives_its_penalty(rule):
    rows = slice(40, None)
    model = mixture(alpha_rule=rule, tol=1e-16).fit(X[rows] * 3, labels=LABELS[rows])
    alpha = 0.05 if rule == "same" else 0.05 / (3 * 20 / 140)
    expected = tg.solve(tg.empirical_covariance(X[40:60] * 3), alpha).precision
    torch.testing.assert_close(model.precisions[0], expected, rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore::torchglasso.nn.EmptyComponentWarning")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("count", [2, 5, 12])
@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_the_objective_never_falls(rule, count, penalize_diagonal):
    points, _ = clusters(n=20, spread=1.0)
    weights = torch.linspace(0.5, 1.5, 60, dtype=torch.float64)
    model = mixture(
        count, 0.1, alpha_rule=rule, penalize_diagonal=penalize_diagonal, reg_covar=1e-3
    )
    history = model.fit(points, weights=weights, seed=1, max_iter=2000, tol=1e-8).history
    assert len(history) > 3
    assert np.diff(history).min() > -1e-9
    sizes = model.precisions.abs()
    traces = sizes.diagonal(dim1=1, dim2=2).sum(1)
    costs = 0.1 * (sizes.sum((1, 2)) - (0 if penalize_diagonal else traces)) + 1e-3 * traces
    normals = model.to_distribution().component_distribution
    terms = normals.log_prob(points[:, None]) + model.weights.log()
    terms -= (costs if rule == "same" else costs.mean()) / 2
    assert history[-1] == pytest.approx(float((terms.logsumexp(1) * weights).mean()))


@pytest.mark.parametrize("name", ["iris", "wine", "digits"])
def test_components_live_and_cluster_real_data(name):
    points, classes = getattr(datasets, f"load_{name}")(return_X_y=True)
    points, count = scale(points), len(set(classes))
    ours = tg.estimators.SparseGaussianMixture(count, 0.1, random_state=0).fit(points)
    theirs = GaussianMixture(count, reg_covar=0.1, random_state=0).fit(points)
    assert ours.weights_.min() * len(points) > 0.5
    scores = [adjusted_rand_score(classes, model.predict(points)) for model in (ours, theirs)]
    assert scores[0] > scores[1] - 0.03


def test_no_component_hides_outliers():
    noise = torch.randn(500, 4, generator=torch.Generator().manual_seed(0))
    outlier = torch.full((4,), 50.0)
    model = SparseGaussianMixture(2, 4, 0.1).fit(noise, seed=0)
    assert model.alive.all()
    assert model.log_prob(outlier) < -3000
    old = SparseGaussianMixture(2, 4, 0.1, alpha_rule="inverse_share")
    with pytest.warns(EmptyComponentWarning, match="of 2 emptied"):
        old.fit(noise, seed=0, max_iter=1000)
    assert old.weights.sort().values.tolist() == [0, 1]
    assert old.log_prob(outlier) < -3000


def test_more_components_than_distinct_points():
    points = torch.eye(4)[:2].repeat(10, 1)
    with pytest.warns(EmptyComponentWarning, match="fewer components"):
        model = SparseGaussianMixture(4, 4, 0.1).fit(points, seed=0)
    assert model.log_prob(points).isfinite().all()
    assert model.weights.sort().values.tolist() == pytest.approx([0, 0, 0.5, 0.5])
    assert model.n_parameters() == 1 + 2 * 8


def test_distant_clusters_keep_their_own_spread():
    near = mixture().fit(X + 10 * LABELS[:, None], labels=LABELS)
    far = mixture().fit(X + 1e7 * LABELS[:, None], labels=LABELS)
    torch.testing.assert_close(far.precisions, near.precisions, rtol=0, atol=1e-3)


def test_a_fit_scores_and_does_not_learn_until_it_is_given_responsibilities():
    model, outlier = mixture().fit(X, seed=0), torch.full((1, 8), 9.0)
    before, score = {k: v.clone() for k, v in model.state_dict().items()}, model.log_prob(outlier)
    assert model(outlier) == score < -100
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    model(X, model.predict_proba(X))
    assert (model.training, model.num_batches_tracked) == (True, 2)
    model.fit(X, seed=0).eval()(X, model.predict_proba(X))
    assert not model.training


def test_a_weight_counts_as_so_many_samples():
    points, _ = clusters(spread=1.5)
    counts = torch.arange(180) % 3
    weighted = mixture().fit(points, weights=counts, labels=LABELS)
    repeated = mixture().fit(
        points.repeat_interleave(counts, 0), labels=LABELS.repeat_interleave(counts)
    )
    assert weighted.history == pytest.approx(repeated.history)
    torch.testing.assert_close(weighted.precisions, repeated.precisions, rtol=0, atol=1e-4)
    assert weighted.bic(points, counts) == pytest.approx(
        repeated.bic(points.repeat_interleave(counts, 0))
    )


def test_starts_name_the_components():
    means = torch.stack([X[k == LABELS].mean(0) for k in (2, 1, 0)])
    for start in [
        {"labels": 2 - LABELS},
        {"labels": np.array(["z", "y", "x"])[LABELS]},
        {"labels": torch.eye(3)[2 - LABELS]},
        {"means": means},
        {"means": pd.DataFrame(means.numpy(), columns=TABLE.columns).iloc[:, ::-1]},
    ]:
        assert torch.equal(mixture().fit(TABLE, **start).predict(X), 2 - LABELS)


def test_with_no_penalty_the_estimator_is_scikit_learn_s():
    options = {"random_state": 0, "tol": 1e-9, "reg_covar": 1e-9}
    ours = tg.estimators.SparseGaussianMixture(3, 0.0, **options).fit(TABLE)
    theirs = GaussianMixture(3, **options).fit(TABLE)
    for name in ("weights_", "means_", "covariances_", "precisions_", "lower_bound_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=2e-3)
    for name in ("bic", "aic", "score", "score_samples", "predict", "predict_proba"):
        found, expected = (getattr(model, name)(TABLE) for model in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=2e-3)
    draws, components = ours.sample(30_000)
    np.testing.assert_allclose(np.cov(draws[components == 1].T), ours.covariances_[1], atol=0.05)


def test_the_estimator_resumes_and_warns_as_scikit_learn_s_does():
    points = clusters(spread=1.0)[0]
    model = tg.estimators.SparseGaussianMixture(
        3, max_iter=2, tol=0, warm_start=True, random_state=0
    )
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        bounds = [model.fit(points).lower_bound_ for _ in range(3)]
    assert bounds[0] < bounds[1] < bounds[2]
    assert (model.converged_, model.n_iter_) == (False, 2)


def test_the_criteria_count_edges():
    model = mixture().fit(X, seed=0)
    count = 2 + 3 * 16 + sum(len(model.graphs()[k].edges()) for k in range(3))
    deviance = -2 * float(model.log_prob(X).sum())
    assert 50 < count < 50 + 3 * 28
    assert model.aic(X) == pytest.approx(deviance + 2 * count)
    assert model.bic(X) == pytest.approx(deviance + count * np.log(180))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("debias", [False, True])
def test_graphs_have_names_and_true_gaps(rule, debias):
    model = mixture(alpha_rule=rule, reg_covar=0).fit(TABLE[30:], labels=LABELS[30:], debias=debias)
    graphs, alpha = (
        model.graphs(),
        0.05 / (1 if rule == "same" else 3 * model.weights[:, None, None]),
    )
    optimum = tg.solve(model.empirical_covariances, alpha, tol=1e-16).objective
    assert torch.equal(graphs.precision, model.precisions)
    assert graphs[0].edges()[0].source in TABLE.columns
    assert graphs.converged.tolist() == [not debias] * 3
    assert ((graphs.objective - optimum) / 8 <= graphs.gap + 1e-14).all()
    assert torch.equal(model.log_prob(TABLE.iloc[:, ::-1]), model.log_prob(X))


def test_progress(capsys):
    mixture().fit(X, seed=0)
    assert capsys.readouterr().err == ""
    model = mixture().fit(X, seed=0, progress=True)
    assert f"EM: {model.n_iter} iterations" in capsys.readouterr().err


def test_selection_finds_the_number_of_clusters():
    choice = tg.select.mixture(TABLE, [6, 3, 1], n_alphas=5, min_ratio=0.003, cv=3, n_init=2)
    assert (choice.n_components, choice.model.names) == (3, tuple(TABLE.columns))
    assert choice.scores[1, choice.alphas.tolist().index(choice.alpha)] == choice.scores.max()
    train, test = np.arange(0, 180, 2), np.arange(1, 180, 2)
    one = tg.select.mixture(X, 3, alphas=[0.1], cv=[(train, test)])
    expected = mixture(3, 0.1).fit(X[train], seed=0).log_prob(X[test]).mean()
    assert float(one.scores) == float(one.fold_scores) == pytest.approx(float(expected))


def test_refusals_leave_the_fit_as_it_was():
    model = mixture().fit(TABLE, seed=0)
    scores = model.log_prob(X)
    for call, message in [
        (lambda: model.fit(X, labels=LABELS[:5]), "one per sample"),
        (lambda: model.fit(X, labels=np.arange(180)), "180 distinct"),
        (lambda: model.fit(X, labels=[None] + ["a"] * 179), "missing"),
        (lambda: model.fit(X, labels=X[:, :3]), "sum to 1"),
        (lambda: model.fit(X, means=X[:2]), r"must be \(3, 8\)"),
        (lambda: model.fit(X, means=X[:3], labels=LABELS), "only one"),
        (lambda: model.fit(X, weights=-torch.ones(180)), "weights"),
        (lambda: model.fit(X, weights=torch.eye(180)[0]), "weight zero"),
        (lambda: model.fit(X, tol=-1), "tol is"),
        (lambda: model.predict(X.index_fill(0, torch.tensor(4), np.nan)), "Row 4"),
        (lambda: model.predict(X * 1e200), "too large"),
        (lambda: model.predict(TABLE.rename(columns={"a": "z"})), "no variable 'a'"),
        (lambda: tg.select.mixture(X, []), "n_components"),
        (lambda: tg.select.mixture(X, 150), "too few"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert torch.equal(model.log_prob(X), scores)
