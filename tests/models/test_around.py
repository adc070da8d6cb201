"""Choosing the models' penalties, their estimators and pictures, and the coupled mixture."""

import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from nilearn import connectome
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.utils.estimator_checks import check_estimator

import torchglasso as tg
from benchmarks.models import planted_factors, related_graphs
from torchglasso import estimators

from ..families import LINKS, family
from ..problems import STORED


@pytest.fixture(scope="module")
def subjects():
    return [
        pd.DataFrame(X[:n].numpy(), columns=list("abcdefghij"))
        for X, n in zip(related_graphs(3, 10, 150, seed=0)[1], (150, 60, 100), strict=True)
    ]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_ebic_scores_what_it_says(subjects, link):
    grids = {"alphas": [0.05, 0.4, 0.15], "couplings": [0.02, 0.2]}
    shuffled = [subjects[0], subjects[1].iloc[:, ::-1], subjects[2]]
    choice = tg.select.joint(shuffled, link=link, tol=1e-14, **grids)
    S, sizes = [tg.correlation(X) for X in subjects], np.array([150, 60, 100])
    result = tg.models.joint(S, 0.15, 0.02, link=link, weights=sizes / sizes.mean(), tol=1e-14)
    theta = result.precision.numpy()
    pairs = [pair for pair in zip(*np.triu_indices(10, 1), strict=True) if theta.T[pair].any()]

    def held(x, i, j):
        inertia = sizes / sizes.mean() / (theta[:, i, i] * theta[:, j, j]) * np.linalg.norm(x)
        return 1 + (x != 0) @ ((1 - x**2 / (x @ x)) * inertia / (inertia + 0.02))

    free = {
        "group": held,
        "fused": lambda x, *_: len(set(x) - {0}),
        "sequence": lambda x, *_: np.count_nonzero(x * np.diff(x, prepend=0)),
    }[link]
    fit = sizes @ (np.linalg.slogdet(theta)[1] - (np.stack(S) * theta).sum((1, 2)))
    charge = sum(free(theta.T[pair], *pair) for pair in pairs) * np.log(sizes.mean())
    charge += 2 * len(pairs) * np.log(10)
    assert float(choice.scores[2, 0]) == pytest.approx(charge - fit, abs=1e-3)
    row, column = divmod(int(choice.scores.argmin()), 2)
    assert (choice.alpha, choice.coupling) == (grids["alphas"][row], grids["couplings"][column])
    assert choice.result.names == tuple("abcdefghij")


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_cross_validation_scores_what_it_says(subjects):
    fold = [(np.arange(40), np.arange(40, 60))]
    grids = {"alphas": [0.05, 0.001], "couplings": [0.1, 0.001], "standardize": False}
    choice = tg.select.joint(subjects, criterion="cv", cv=fold, weights=[1, 1, 1], **grids)
    model = estimators.JointGraphicalLasso(0.05, 0.1).fit([X[:40] for X in subjects])
    assert float(choice.scores[0, 0]) == pytest.approx(
        model.score([X[40:60] for X in subjects]), abs=1e-3
    )
    assert choice.scores.max() == choice.scores[choice.alphas == choice.alpha].max()


def test_a_joint_choice_recovers_edges_better_than_any_separate_fits():
    truth, X = related_graphs(6, 30, 40, seed=0)
    S, alphas = tg.correlation(X), torch.logspace(-0.2, -1.4, 13).view(-1, 1, 1, 1)
    apart = tg.solve(S, alphas, penalize_diagonal=False)
    own = tg.metrics.edge_f1(tg.select.joint(X, link="fused").result, truth).mean()
    assert own > tg.metrics.edge_f1(apart, truth).mean(-1).max() + 0.05


@pytest.mark.parametrize("early_stop", [False, True])
def test_ebic_finds_the_planted_rank(early_stop):
    truth, X = planted_factors(40, 2, 2000, seed=0)
    choice = tg.select.latent(X, early_stop=early_stop)
    assert choice.result.rank == 2
    assert tg.metrics.edge_f1(choice.result, truth) > 0.7
    assert choice.rank_penalty == choice.second_penalty
    assert choice.rank_penalty in choice.rank_penalties
    assert choice.scores.isnan().any() == early_stop
    assert len(tg.plot.selection(choice).lines) == 9
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X[0], "a list with"),
        (lambda X: [X[0], X[1].iloc[:, :9]], "'j'"),
        (lambda X: [X[0].values, X[1].values[:, :9]], r"X\[1\] has shape"),
        (lambda X: [X[0], X[1].where(X[1] < 2)], "In class 1|'[a-j]'"),
    ],
)
def test_bad_classes(subjects, change, message):
    for fit in (tg.select.joint, estimators.JointGraphicalLasso().fit):
        with pytest.raises(ValueError, match=message):
            fit(change(subjects))


def test_it_is_nilearns_estimator(subjects):
    arrays = [(X / X.std()).to_numpy() for X in subjects]
    theirs = connectome.GroupSparseCovariance(0.1, tol=1e-10, max_iter=200).fit(arrays)
    ours = estimators.GroupSparseCovariance(0.1).fit(arrays)
    np.testing.assert_allclose(ours.precisions_, theirs.precisions_, atol=2e-3)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=1e-12)
    assert 0.2 < (ours.precisions_ == 0).mean() < 0.9


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_classes_by_label(subjects):
    X, y = pd.concat(subjects, ignore_index=True), np.repeat(["a", "b", "c"], [150, 60, 100])
    model = estimators.JointGraphicalLasso(0.05, 0.05, link="fused")
    np.testing.assert_allclose(clone(model).fit(subjects).precisions_, model.fit(X, y).precisions_)
    assert model.score(X[y == "b"].iloc[:, ::-1], y[y == "b"]) == pytest.approx(
        float(model.result_[1].log_prob(subjects[1], subjects[1].mean()).mean())
    )
    search = GridSearchCV(model, {"alpha": [0.03, 30]}, cv=StratifiedKFold(3)).fit(X, y)
    assert search.best_params_ == {"alpha": 0.03}
    assert (
        clone(model)
        .set_params(alpha=[0.03, 30], criterion="cv", coupling=[0.05, 0])
        .fit(X, y)
        .alpha_
        == 0.03
    )
    with pytest.raises(ValueError, match="'z', which was not fitted"):
        model.score(X[:1], ["z"])
    legend = [text.get_text() for text in tg.plot.shared(model).get_legend().get_texts()]
    edges = model.precisions_.T[np.triu_indices(10, 1)].T
    assert f"in all ({(abs(np.sign(edges).sum(0)) == 3).sum()})" in legend
    assert f"only in b ({((edges[1] != 0) & ~edges[[0, 2]].any(0)).sum()})" in legend
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["LatentGraphicalLasso", "AdaptiveGraphicalLasso"])
def test_scikit_learns_checks(name):
    check_estimator(getattr(estimators, name)(0.3))


def test_the_estimators_are_their_functions():
    X = planted_factors(12, 1, 300, seed=0)[1]
    S = tg.empirical_covariance(X)
    latent = estimators.LatentGraphicalLasso(0.1, [0.001, 0.3, 50]).fit(X)
    expected = tg.models.latent(S, 0.1, latent.rank_penalty_, tol=1e-12)
    np.testing.assert_allclose(latent.low_rank_, expected.low_rank, atol=1e-3)
    adaptive = estimators.AdaptiveGraphicalLasso(0.1, penalty="mcp").fit(X)
    expected = tg.models.adaptive(S, 0.1, penalty="mcp", tol=1e-14)
    np.testing.assert_allclose(adaptive.precision_, expected.precision, atol=1e-3)


def clusters():
    X = related_graphs(3, 8, 50, seed=1)[1]
    return (X + 8 * torch.arange(3).view(3, 1, 1)).flatten(0, 1)


@pytest.mark.parametrize("rule", ["same", "inverse_share"])
@pytest.mark.parametrize("link", LINKS)
def test_a_coupled_mixture(link, rule):
    X = clusters()[:-20]
    options = {"coupling": 0.2, "link": link, "alpha_rule": rule, "dtype": torch.float64}
    model = tg.nn.SparseGaussianMixture(3, 8, 0.03, **options).fit(X / 2, tol=1e-9, seed=0)
    assert (np.diff(model.history) >= -1e-9).all()
    weights = 3 * model.weights
    expected = tg.models.joint(
        model.empirical_covariances + 1e-6 * torch.eye(8),
        0.03 * weights.view(3, 1, 1) if rule == "same" else 0.03,
        0.2,
        link=link,
        weights=weights,
        penalize_diagonal=True,
    )
    torch.testing.assert_close(model.precisions, expected.precision, atol=5e-3, rtol=0)
    assert model.graphs().converged
    assert float(model.graphs().objective) == pytest.approx(float(expected.objective), abs=1e-3)


def test_a_coupled_layer_has_the_right_gradient():
    X, logits = clusters()[::4, :4] / 4, torch.randn(38, 3, dtype=torch.float64)
    layer = tg.nn.SparseGaussianMixture(
        3, 4, 0.02, coupling=0.02, link="fused", dtype=torch.float64, tol=1e-22
    )
    inputs = X.requires_grad_(), logits.requires_grad_()
    assert torch.autograd.gradcheck(lambda x, z: layer(x, z.softmax(1)), inputs, fast_mode=True)
    assert layer.eval()(X).isfinite().all()
    assert layer.graphs().gap < 1e-12
    for bad in (
        {"coupling": -1},
        {"coupling": 1, "wait": False},
        {"coupling": 1, "solver": "pista"},
    ):
        with pytest.raises(ValueError, match=r"coupling|solver"):
            tg.nn.SparseGaussianMixture(3, 4, 0.02, **bad)
    fitted = estimators.SparseGaussianMixture(3, 0.02, coupling=5, link="fused").fit(clusters())
    assert np.ptp(np.triu(fitted.precisions_, 1), axis=0).max() == 0


def stored_objects():
    X = related_graphs(2, 4, 50, seed=0)[1]
    return {
        "joint": tg.models.joint(family(2, 4), 0.1, 0.05, link="fused", weights=[1, 2]),
        "latent": tg.models.latent(family(1, 4)[0], 0.1, 0.1),
        "adaptive": tg.models.adaptive(family(1, 4)[0], 0.1),
        "selection": tg.select.joint(X, alphas=[0.1], couplings=[0.1]),
    }


def test_stored_results_open():
    buffer, fresh = io.BytesIO(), stored_objects()
    torch.save(fresh, buffer)
    for source in (io.BytesIO(buffer.getvalue()), STORED / "models-1.pt"):
        opened = torch.load(source, weights_only=True)
        torch.testing.assert_close(
            opened["selection"].scores, fresh["selection"].scores, atol=0.1, rtol=0
        )
        assert (opened["joint"].link, opened["adaptive"].penalty) == ("fused", "scad")
        assert opened["latent"].rank == fresh["latent"].rank > 0
        for name in ("joint", "latent", "adaptive"):
            assert type(opened[name]) is type(fresh[name])
        for name in ("joint", "latent"):
            torch.testing.assert_close(opened[name].objective, fresh[name].objective)
        # The last step's penalty follows the earlier steps' answers, and so their tolerance.
        last_step = tg.solve(
            family(1, 4)[0], opened["adaptive"].final_alpha, penalize_diagonal=False
        )
        torch.testing.assert_close(opened["adaptive"].objective, last_step.objective)


def stored_estimators():
    X = related_graphs(2, 4, 50, seed=0)[1]
    return [
        estimators.JointGraphicalLasso(0.1, 0.1).fit(X),
        estimators.GroupSparseCovariance().fit(X),
        estimators.LatentGraphicalLasso(0.1, 0.1).fit(X[0]),
        estimators.AdaptiveGraphicalLasso(0.1).fit(X[0]),
    ]


def test_stored_estimators_open():
    opened = pickle.loads((STORED / "model-estimators-2.pickle").read_bytes())
    for old, new in zip(opened, stored_estimators(), strict=True):
        assert old.get_params() == new.get_params()
        torch.testing.assert_close(old.result_.precision, new.result_.precision, atol=1e-3, rtol=0)
