"""Ordinary tables that could give a confident, false graph: gaps, counts and paired waves."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso import estimators, inference, select

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchglasso.select.GridEdgeWarning", "ignore:X has too few values"
)
LAGS = abs(np.subtract.outer(*[np.arange(12)] * 2))


def chain(n, p, rng):
    return rng.multivariate_normal(np.zeros(p), 0.4 ** LAGS[:p, :p], n)


def thin_column(rng):
    """Return a table with gaps, the same with as few complete rows, and the true graph."""
    X = np.column_stack([chain(1000, 11, rng), rng.normal(size=1000)])
    small, truth = X[:60].copy(), (LAGS == 1) & (np.maximum.outer(*[np.arange(12)] * 2) < 11)
    X[60:, 11] = np.nan
    return X, small, truth


def two_forms(rng):
    X = chain(630, 12, rng)
    small = X[300:330].copy()
    X[:300, :6], X[330:, 6:] = np.nan, np.nan
    return X, small, LAGS == 1


def scattered(rng):
    X = chain(300, 12, rng)
    return np.where(rng.random(X.shape) < 0.3, np.nan, X), X[:147], LAGS == 1


def false_edges(found, truth):
    return np.triu(np.asarray(found != 0) & ~truth, 1).sum()


each_design = pytest.mark.parametrize("design", [thin_column, two_forms, scattered])
each_estimate = pytest.mark.parametrize("missing", ["pairwise", "em"])


@each_design
@each_estimate
def test_tests_keep_their_size_despite_gaps(design, missing):
    rng, shares, families = np.random.default_rng(0), [], 0
    for _ in range(25):
        X, _, truth = design(rng)
        tests = inference.edge_tests(tg.correlation(X, missing=missing), correction="holm")
        shares.append(false_edges(tests.p_value < 0.05, truth) / np.triu(~truth, 1).sum())
        families += false_edges(tests.significant, truth) > 0
    print(np.mean(shares), families)
    assert 0.01 < np.mean(shares) < 0.07
    assert families <= 3


@pytest.mark.parametrize("design", [thin_column, two_forms])
@each_estimate
def test_ebic_adds_no_more_false_edges_than_on_few_complete_rows(design, missing):
    rng, counts = np.random.default_rng(0), np.zeros(3)
    for _ in range(15):
        X, small, truth = design(rng)
        ours, theirs = (select.ebic(tg.correlation(x, missing=missing)).result for x in (X, small))
        thin = (~np.isnan(X)).T.astype(int) @ ~np.isnan(X) <= len(small)
        counts[:2] += [false_edges(x.precision, truth | ~thin) for x in (ours, theirs)]
        counts[2] += (ours.precision[truth] != 0).float().mean()
    print(counts)
    assert counts[0] <= counts[1]
    assert counts[2] > 13  # The pairs that have many rows keep their power.


def test_the_other_selectors_allow_for_a_thin_column_or_name_it():
    X, *_ = thin_column(np.random.default_rng(1))
    stars = select.stars(X, missing="pairwise", subsample_size=500).result
    both = inference.compare(X[::2], X[1::2], missing="pairwise", n_permutations=19).result
    for precision in (stars.precision, *both.precision):
        assert precision[11].count_nonzero() <= 2
    for call in (
        lambda: select.bootstrap(X, 0.1, missing="pairwise", n_resamples=3),
        lambda: select.latent(X, missing="em", alphas=0.1, rank_penalties=1),
    ):
        with pytest.warns(UserWarning, match="Only 60 rows have both variable 11"):
            call()


def counts(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(np.exp(4 + rng.normal(size=(n, p)) + rng.normal(size=(n, 1)))).astype(float)


@pytest.mark.parametrize(
    "matrix",
    [
        lambda X: tg.correlation(X, method="clr"),
        lambda X: tg.correlation(tg.clr(X)),
        lambda X: tg.empirical_covariance(X / X.sum(1, keepdims=True)),
    ],
)
def test_parts_of_a_whole_are_not_tested_and_warn_when_chosen(matrix):
    S = matrix(counts(300, 8))
    with pytest.raises(ValueError, match="sum to a constant"):
        inference.edge_tests(S)
    with pytest.warns(UserWarning, match="sum to a constant"):
        select.ebic(S)


def test_absent_and_rare_taxa_make_no_edges_and_change_no_other():
    X, rng = counts(200, 40), np.random.default_rng(0)
    extra = (rng.random((200, 8)) < [0, 0, 0, 0.01, 0.02, 0.05, 0.2, 0.3]) * X.min(
        initial=1, where=X > 0
    )
    with pytest.warns(UserWarning, match="8 column.*absent.*variable 40"):
        S = tg.correlation(np.hstack([X, extra]), method="clr")
    torch.testing.assert_close(S, torch.block_diag(tg.correlation(X, method="clr"), torch.eye(8)))
    assert tg.correlation(cases.samples("amgut.npz"), method="clr").all()


def waves():
    rng = np.random.default_rng(0)
    first = chain(101, 4, rng)
    second = first + 0.3 * rng.normal(size=first.shape)
    second[:, 0] += 0.3 * second[:, 1]
    return [pd.DataFrame(x, index=[f"id{k}" for k in range(101)]) for x in (first, second)]


def test_waves_that_each_lack_a_case_are_paired_by_index():
    (first, second), options = waves(), {"paired": True, "alpha": 0.05, "n_permutations": 99}
    with pytest.warns(UserWarning, match="2 case.*'id90'"):
        found = inference.compare(first.drop("id3"), second.drop("id90")[::-1], **options)
    expected = inference.compare(
        *(x.drop(["id3", "id90"]).values for x in (first, second)), **options
    )
    assert found.structure_p_value == expected.structure_p_value < 0.05
    with pytest.raises(ValueError, match="share 9 label"):
        inference.compare(first[:55], second[46:], **options)


def test_ordered_classes_are_chained_in_their_order():
    rng, names = np.random.default_rng(0), ["pre", "during", "post"]
    parts = [chain(50, 4, rng) * [1, 1, k, 1] for k in (1, 2, 3)]
    y = pd.Categorical(np.repeat(names, 50), names, ordered=True)
    model, expected = (estimators.JointGraphicalLasso(0.05, 0.1, link="sequence") for _ in range(2))
    model.fit(np.vstack(parts), y)
    assert model.classes_.tolist() == names
    np.testing.assert_allclose(model.precisions_, expected.fit(parts).precisions_)
    mixture = tg.nn.SparseGaussianMixture(3, 4, 0.01).fit(
        np.vstack(parts), labels=y, supervised=True
    )
    assert mixture.empirical_covariances[:, 2, 2].diff().min() > 0


@pytest.mark.filterwarnings("error::torchglasso.select.GridEdgeWarning")
def test_two_penalties_warn_at_the_end_of_either_grid():
    rng = np.random.default_rng(0)
    noise, X = rng.normal(size=(2, 30, 20)), chain(400, 8, rng)
    for call, message in [
        (lambda: select.joint(list(noise)), "may support no edge"),
        (lambda: select.latent(noise[0]), "may support no edge"),
        (lambda: select.joint([X, X], alphas=0, couplings=[0.9, 0.3]), "coupling.*smallest"),
        (
            lambda: select.latent(X, alphas=0.1, rank_penalties=[0.05, 0.02]),
            "rank_penalty.*smallest",
        ),
    ]:
        with pytest.warns(select.GridEdgeWarning, match=message):
            call()
