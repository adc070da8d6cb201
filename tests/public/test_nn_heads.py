"""The layers on real features: relative units, pooling, Student's t, and labels."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

import torchglasso as tg
from benchmarks import features
from torchglasso import estimators
from torchglasso.nn import FeaturePrecision, NoEdgesWarning, SparseGaussianMixture

from ..instruments import Memory
from ..problems import array

RNG = np.random.default_rng(0)
Y = torch.arange(3).repeat(20)
X = torch.tensor(RNG.normal(size=(60, 5)) @ RNG.normal(size=(5, 5))) + Y[:, None]
QUERIES = X[:7] + 0.5
RECIPE = features.RECIPE | {"dtype": torch.float64}
OF_FEATURES = {name: value for name, value in RECIPE.items() if name != "pooling"}
traced = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.mark.parametrize(
    ("pooling", "theirs"), [(0, QuadraticDiscriminantAnalysis), (1, LinearDiscriminantAnalysis)]
)
def test_with_no_penalty_it_is_discriminant_analysis(pooling, theirs):
    head = SparseGaussianMixture(3, 5, 0.0, pooling=pooling, reg_covar=0, dtype=torch.float64)
    expected = theirs(solver="eigen").fit(X, Y).predict_proba(QUERIES)
    np.testing.assert_allclose(array(head(X, Y, queries=QUERIES).softmax(1)), expected, atol=1e-6)
    assert len(head.layer.last_result.precision) == (1 if pooling else 3)
    np.testing.assert_allclose(head.eval().predict_proba(QUERIES), expected, atol=1e-6)

    names = np.array(["c", "a", "b"])
    model = estimators.SparseGaussianMixture(alpha=0.0, pooling=pooling, supervised=True)
    model.fit(X, names[Y])
    np.testing.assert_allclose(model.predict_proba(QUERIES)[:, [2, 0, 1]], expected, atol=1e-3)
    assert (model.predict(QUERIES) == names[expected.argmax(1)]).all()


def test_pooling_moves_each_covariance():
    own = torch.stack([tg.empirical_covariance(X[k == Y]) for k in range(3)])
    head = SparseGaussianMixture(3, 5, 0.1, pooling=0.4, reg_covar=0, dtype=torch.float64)
    head.fit(X, labels=Y, supervised=True)
    expected = tg.solve(0.6 * own + 0.4 * own.mean(0), 0.1).precision
    torch.testing.assert_close(head.precisions, expected, rtol=0, atol=1e-3)
    assert head.graphs().converged.all()


def test_a_tied_mixture_counts_one_graph():
    head = SparseGaussianMixture(3, 5, 0.1, pooling=1).fit(X, seed=0)
    assert head.n_parameters() == 2 + 3 * 5 + 5 + len(head.graphs()[2].edges())


@pytest.mark.parametrize("options", [{}, {"df": 4}, RECIPE, RECIPE | {"pooling": 1}])
def test_an_episode_has_gradients_to_support_and_queries(options):
    head = SparseGaussianMixture(3, 5, 0.05, **options | {"dtype": torch.float64, "tol": 1e-24})
    inputs = X[:15].clone().requires_grad_(), QUERIES.clone().requires_grad_()
    before = {name: x.clone() for name, x in head.eval().state_dict().items()}
    assert torch.autograd.gradcheck(lambda s, q: head(s, Y[:15], queries=q), inputs, fast_mode=True)
    torch.testing.assert_close(dict(head.state_dict()), before)


@traced
def test_episodes_map_compile_and_never_raise():
    head = SparseGaussianMixture(3, 5, 0.05, wait=False, **RECIPE).eval()

    def logits(support, labels):
        return head(support, labels, queries=QUERIES)

    supports, labels = X.view(2, 30, 5), Y.view(2, 30)
    expected = torch.stack(list(map(logits, supports, labels)))
    torch.testing.assert_close(torch.vmap(logits)(supports, labels), expected, rtol=1e-3, atol=1e-3)
    head.train()
    compiled = torch.compile(logits, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(supports[0], labels[0]), expected[0], rtol=1e-3, atol=1e-3)
    assert logits(X, Y + 1).isnan().all()
    assert (head.running_samples, head.stale) == (30, 1)


def test_students_density_and_samples():
    result = tg.solve(tg.empirical_covariance(X), 0.1)
    expected = scipy.stats.multivariate_t(X[0], result.covariance, 3.5).logpdf(QUERIES)
    np.testing.assert_allclose(result.log_prob(QUERIES, X[0], df=3.5), expected)
    torch.manual_seed(0)
    mixture = SparseGaussianMixture(1, 5, 0.1, df=5, dtype=torch.float64).fit(X)
    model = estimators.SparseGaussianMixture(1, 0.1, df=5, random_state=0).fit(X)
    for points in (mixture.sample(3000), model.sample(3000)[0]):
        distances = mixture.graphs()[0].mahalanobis(points, mixture.means[0]) / 5
        assert scipy.stats.kstest(distances, scipy.stats.f(5, 5).cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="no multivariate Student"):
        mixture.to_distribution()


def test_students_fit_is_finegold_and_drtons():
    spoilt = torch.cat([X, 30 * X[:3]])
    mixture = SparseGaussianMixture(1, 5, 0.1, df=4, reg_covar=0, dtype=torch.float64, tol=1e-16)
    mixture.fit(spoilt, tol=1e-12, max_iter=500)
    assert (np.diff(mixture.history) > -1e-10).all()
    weights = 9 / (4 + mixture.graphs()[0].mahalanobis(spoilt, mixture.means[0]))
    S = tg.empirical_covariance(spoilt, weights=weights) * weights.mean()
    torch.testing.assert_close(mixture.precisions[0], tg.solve(S, 0.1).precision, rtol=0, atol=1e-3)

    clean = FeaturePrecision(5, 0.1, df=4)(X)
    errors = [(FeaturePrecision(5, 0.1, df=df)(spoilt) - clean).norm() for df in (4, None)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("scale", ["mean", "variance"])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_nothing_depends_on_the_features_scale(scale, factor):
    def outputs(factor):
        points, queries = (
            torch.nn.functional.pad(x.float(), (0, 1)) * factor for x in (X, QUERIES)
        )
        options = features.RECIPE | {"scale": scale, "tol": 1e-7}
        head, fitted = (SparseGaussianMixture(3, 6, 0.05, **options) for _ in range(2))
        del options["pooling"]
        layer = FeaturePrecision(6, 0.05, **options)
        for part in (slice(30), slice(30, None)):
            head(points[part], Y[part]), layer(points[part])
        fitted.fit(points, seed=0, tol=1e-3)
        found = [model.eval().log_prob(queries) for model in (head, layer, fitted)]
        return torch.stack(found) + 6 * np.log(factor)

    torch.testing.assert_close(outputs(factor), outputs(1.0), rtol=0, atol=0.02)


@pytest.mark.parametrize("scale", ["mean", "variance"])
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_singular_dead_and_half_precision_features(scale, half):
    normalised = torch.nn.functional.layer_norm(X[:4], (5,))
    points = torch.nn.functional.pad(normalised, (0, 2)).to(half).requires_grad_()
    options = {"scale": scale, "shrinkage": 0.1, "penalize_diagonal": False}
    loss = FeaturePrecision(7, 0.02, **options).log_prob(points).mean()
    loss += SparseGaussianMixture(3, 7, 0.02, **options)(points, Y[:4]).mean()
    assert torch.autograd.grad(loss, points)[0].isfinite().all()


def test_oas_follows_the_running_statistics_size():
    layer = FeaturePrecision(5, 0.05, shrinkage="oas", momentum=None, dtype=torch.float64)
    for part in X.split(10):
        layer(part)
    twin = FeaturePrecision(5, 0.05, shrinkage="oas", dtype=torch.float64)
    twin.load_state_dict(layer.state_dict())
    expected = tg.solve(tg.empirical_covariance(X), 0.05, shrinkage="oas").precision
    torch.testing.assert_close(twin.running_result().precision, expected, rtol=0, atol=1e-3)


def test_a_learnt_shrinkage_is_a_parameter():
    layer = FeaturePrecision(5, 0.05, shrinkage=torch.nn.Parameter(torch.tensor(0.2)))
    layer(X.float()).sum().backward()
    (share,) = pickle.loads(pickle.dumps(layer)).parameters()
    assert share == 0.2
    assert layer.layer.shrinkage.grad != 0


def test_unit_length_embeddings_warn_once_of_a_diagonal_precision():
    rows = torch.nn.functional.normalize(features.clinc(10)[0].X)
    layer, largest = FeaturePrecision(384, 0.05), tg.alpha_max(tg.empirical_covariance(rows))
    with pytest.warns(NoEdgesWarning, match=f"alpha_max = {largest:.3g}.*scale=") as caught:
        layer(rows), layer(rows)
    assert len(caught) == 1
    with pytest.warns(NoEdgesWarning):
        estimators.SparseGaussianMixture(2, random_state=0).fit(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FeaturePrecision(384, 0.05, wait=False)(rows)
        assert FeaturePrecision(384, 0.05, scale="mean")(rows).triu(1).any()


def test_the_recipe_matches_ledoit_wolf_on_sentence_embeddings():
    train, _, test = features.clinc(20)
    train, test = (features.Part(x.X[x.y < 6], x.y[x.y < 6]) for x in (train, test))
    ours = features.scores(features.ours(train, features.RECIPE_ALPHA, **features.RECIPE), test)
    for tied in (False, True):
        theirs = features.scores(features.dense(train, features.shrunk, tied), test)
        assert ours[0] >= theirs[0]
        assert ours[1] >= theirs[1] - 1


@pytest.mark.parametrize("apart", [1, 1e4])
def test_a_shared_precision_scores_many_means_in_little_memory(apart):
    torch.manual_seed(0)
    result, means = tg.solve(tg.empirical_covariance(torch.randn(99, 50)), 0.1), torch.randn(40, 50)
    points = (means * apart).repeat(10, 1) + torch.randn(400, 50)
    with Memory() as memory:
        found = result.mahalanobis(points, means * apart)
    assert memory.peak < 40 * points.nbytes / 2
    centred = points.double() - (means * apart).double()[:, None]
    expected = (centred @ result.precision.double() * centred).sum(-1)
    torch.testing.assert_close(found.double(), expected, rtol=2e-3 if apart > 1 else 1e-5, atol=0)


def test_a_mean_with_a_kept_dimension_warns():
    batch = X.view(3, 20, 5)
    result = tg.solve(tg.empirical_covariance(batch), 0.1)
    with pytest.warns(UserWarning, match=r"pass \(3, 5\)"):
        assert result.log_prob(batch, batch.mean(1, keepdim=True)).shape == (3, 3, 20)


def test_a_layer_with_a_process_group_pickles():
    layer = FeaturePrecision(5, 0.1, synchronize=True, process_group=(x for x in ()))
    twin = pickle.loads(pickle.dumps(layer))
    assert twin.eval().log_prob(X).isfinite().all()
    with pytest.raises(ValueError, match="Set its process_group again"):
        twin.train()(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SparseGaussianMixture(3, 5, 0.1, pooling=2), "pooling is 2"),
        (lambda: SparseGaussianMixture(3, 5, 0.1, df=0), "df is 0"),
        (lambda: SparseGaussianMixture(3, 5, 0.1)(X, Y + 1), "A label is 3"),
        (lambda: SparseGaussianMixture(3, 5, 0.1)(X, queries=X), "pass its labels"),
        (lambda: SparseGaussianMixture(3, 5, 0.1).fit(X, supervised=True), "needs labels"),
        (lambda: estimators.SparseGaussianMixture(supervised=True).fit(X), r"fit\(X, y\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
