"""A frozen module scores as what was frozen did. ``test_nn_export`` takes it out of the process."""

import copy
import io
import pickle

import pandas as pd
import pytest
import torch

import torchglasso as tg
from torchglasso._core.frozen import building, sparse
from torchglasso.nn import FeaturePrecision, FrozenGaussian, SparseGaussianMixture

from ..instruments import Memory, Operations
from ..problems import STORED

P = 12
each_form = pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])


def walks(*shape, seed=0, p=P):
    """Return samples of a chain, about means that differ."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(*shape, p + 1, generator=generator)
    means = 3 * torch.randn(*shape[:-1], 1, p, generator=generator)
    return noise[..., 1:] + 0.7 * noise[..., :-1] + means


def mixture(count=3, p=P, **options):
    X, labels = walks(count, 80, p=p).flatten(0, 1), torch.arange(count).repeat_interleave(80)
    return SparseGaussianMixture(count, p, 0.3, **options).update(X, labels).eval(), X


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=2e-5, atol=2e-5)


def through_a_file(thing, **options):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


@each_form
@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize(
    ("batch", "means", "points"),
    [
        ((), None, (7,)),
        ((), (), ()),
        ((), (), (2, 3, 7)),
        ((), (4,), (7,)),
        ((), (4,), ()),
        ((), (4,), (4, 7)),
        ((1,), (4,), (7,)),
        ((3,), None, (7,)),
        ((3,), (3,), (3, 0)),
        ((3,), (3,), (3, 600)),
        ((3,), (3,), (2, 1, 7)),
        ((2, 3), (3,), (2, 3, 7)),
        ((2, 1), (2, 4), (7,)),
        ((2, 1, 3), (), (5, 2, 4, 3, 7)),
    ],
)
def test_a_result_of_any_shape(batch, means, points, df, is_sparse, monkeypatch):
    monkeypatch.setattr(sparse, "_ROWS_IN_A_PART", 2 * P)
    monkeypatch.setattr(building, "_CPU_PART", 3 * P * P)
    result = tg.solve(tg.empirical_covariance(walks(*batch, 50)), 0.2)
    mean = None if means is None else walks(*means, 1, seed=1)[..., 0, :]
    X = walks(1, *points, 1, seed=2)[0, ..., 0, :].requires_grad_()
    frozen = result.freeze(is_sparse, mean=mean, df=df)
    assert f"sparse={is_sparse}" in repr(frozen)
    assert_close(frozen.mahalanobis(X), result.mahalanobis(X, mean))
    found, expected = frozen(X), result.log_prob(X, mean, df=df)
    assert_close(found, expected)
    gradients = [torch.autograd.grad(x.sum(), X) for x in (found, expected)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-4)


@each_form
@pytest.mark.parametrize("options", [{}, {"df": 5}, {"pooling": 1}, {"coupling": 0.1}])
def test_a_mixture(options, is_sparse):
    model, X = mixture(**options)
    frozen = model.freeze(is_sparse)
    precisions, moves = model.precisions.double(), (X[:, None] - model.means).double()
    squares = torch.einsum("nki,kij,nkj->nk", moves, precisions, moves)
    assert_close(frozen.mahalanobis(X), squares.float())
    if model.df is None:
        assert_close(frozen(X), model.to_distribution().log_prob(X))
    for points in (X, X[0], X.view(4, -1, P), X[:0], X.numpy()):
        for method in ("log_prob", "predict", "predict_proba"):
            assert_close(getattr(frozen, method)(points), getattr(model, method)(points))
    assert frozen.predict(X[:2] * torch.tensor([[1], [torch.nan]])).tolist() == [0, -1]


def test_a_dropped_component_and_a_debiased_fit_are_kept():
    X = walks(2, 60).flatten(0, 1)
    with pytest.warns(tg.nn.EmptyComponentWarning):
        model = SparseGaussianMixture(3, P, 0.3).fit(
            X, labels=torch.arange(120) // 60, supervised=True, debias=True
        )
    assert_close(model.freeze()(X), model.to_distribution().log_prob(X))
    assert not model.freeze().predict_proba(X)[:, 2].any()


def test_a_result_with_several_means_is_a_classifier():
    X = walks(4, 30)
    result = tg.solve(tg.empirical_covariance(X).mean(0), 0.1)
    frozen = result.freeze(mean=X.mean(1))
    assert frozen.predict(X[:, 0]).tolist() == [0, 1, 2, 3]
    assert_close(frozen.predict_proba(X[0]), result.log_prob(X[0], X.mean(1)).T.softmax(1))
    with pytest.raises(ValueError, match="no components"):
        result.freeze().predict(X[0])


@pytest.mark.parametrize("is_sparse", [None, False])
def test_the_other_kinds_of_result(is_sparse):
    X = walks(2, 200, p=30)
    S = tg.correlation(X)
    for result in (tg.sting(X[0], 0.3), tg.models.joint(S, 0.2, 0.1), tg.models.latent(S, 0.2, 1)):
        assert_close(result.freeze(is_sparse)(X[0]), result.log_prob(X[0]))


@each_form
@pytest.mark.parametrize("means", [(), (3,)])
def test_an_ill_conditioned_precision_in_float32(is_sparse, means):
    generator = torch.Generator().manual_seed(0)
    Z, noise = (torch.randn(500, 6, generator=generator, dtype=torch.float64) for _ in range(2))
    X = torch.cat([Z, Z + 1e-3 * noise], 1).float()
    result = tg.solve(tg.empirical_covariance(X.double()), 1e-6, dtype=torch.float32, tol=1e-1)
    assert result.precision.dtype == torch.float32
    assert torch.linalg.cond(result.precision.double()) > 1e5
    mean = 0.1 * X[: sum(means) or 1].reshape(*means, P)
    moves = X.double() - mean.double().unsqueeze(-2)
    expected = ((moves @ result.precision.double()) * moves).sum(-1)
    found = result.freeze(is_sparse, mean=mean).mahalanobis(X)
    torch.testing.assert_close(found.double(), expected, rtol=1e-4, atol=0)
    assert (result.freeze(is_sparse, mean=mean).mahalanobis(mean.view(-1, P)) >= 0).all()


@each_form
def test_an_invalid_problem_spoils_no_other(is_sparse):
    S, X = tg.empirical_covariance(walks(3, 50)), walks(5)
    S[1, 0, 0] = torch.nan
    frozen = tg.solve(S, 0.2, on_error="nan").freeze(is_sparse)
    for scores in (frozen(X), frozen.mahalanobis(X)):
        assert scores.isnan().all(1).tolist() == scores.isnan().any(1).tolist() == [0, 1, 0]


def size_of(module):
    return sum(buffer.nbytes for buffer in module.state_dict().values())


def test_the_default_is_sparse_only_where_that_is_smaller():
    S = tg.empirical_covariance(walks(4, 300, p=100))
    thin, full = tg.solve(S, 0.4), tg.solve(S, 1e-3)
    assert size_of(thin.freeze()) == size_of(thin.freeze(True)) < thin.precision.nbytes / 10
    assert size_of(full.freeze()) == size_of(full.freeze(False))


@each_form
@pytest.mark.parametrize("pooling", [0, 1])
def test_it_travels_with_no_data(is_sparse, pooling):
    model, X = mixture(pooling=pooling, df=7)
    frozen = model.freeze(is_sparse)
    state = through_a_file(frozen.state_dict(), weights_only=True)
    with torch.device("meta"):
        unborn = FrozenGaussian()
    others = FeaturePrecision(3, 0.1).freeze(), mixture(2, 5)[0].freeze(not is_sparse)
    for other in (FrozenGaussian(), unborn.to_empty(device="cpu"), *others):
        other.load_state_dict(state)
        assert torch.equal(other(X), frozen(X))
    for other in (copy.deepcopy(frozen), through_a_file(frozen, weights_only=True)):
        assert torch.equal(other(X), frozen(X))
    model.update(X + 1, torch.zeros(len(X), dtype=torch.int64))
    assert torch.equal(frozen(X), other(X))


def test_the_stored_format_opens():
    stored = torch.load(STORED / "layers-4.pt", weights_only=False)
    fresh = {
        "patches": FeaturePrecision(P, 0.3, batch_shape=2),
        "tied": SparseGaussianMixture(3, P, 0.3, pooling=1),
    }
    for name, (pickled, state, scores) in stored["modules"].items():
        loaded = fresh.get(name, FrozenGaussian())
        loaded.load_state_dict(state)
        for module in (pickled, loaded):
            found = module.eval().log_prob(stored["points"])
            torch.testing.assert_close(found, scores, rtol=1e-3, atol=0)


def test_the_third_format_opens_and_goes_on():
    stored = torch.load(STORED / "layers-3.pt", weights_only=False)
    X, labels = stored["points"], torch.arange(6) % 3
    fresh = FeaturePrecision(P, 0.3), SparseGaussianMixture(3, P, 0.3, pooling=1)
    for loaded, (pickled, state, scores) in zip(fresh, stored["modules"].values(), strict=True):
        loaded.load_state_dict(state)
        for module in (pickled, loaded):
            torch.testing.assert_close(module.freeze()(X), scores, rtol=1e-3, atol=0)
            module.update(*(X, labels)[: 1 + (loaded is fresh[1])])
        assert_close(pickled.freeze()(X), loaded.freeze()(X))


@each_form
def test_casts_and_autocast_cost_no_accuracy(is_sparse):
    model, X = mixture()
    frozen = model.freeze(is_sparse)
    expected = frozen(X)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(frozen(X), expected)
    assert torch.equal(frozen.half()(X), expected)
    assert frozen(X.half()).dtype == torch.float32
    assert_close(frozen(X.double()).float(), expected)
    assert_close(frozen.type(torch.float64)(X).float(), expected)


def test_a_table_is_matched_by_name():
    table = pd.DataFrame(walks(90).numpy(), columns=list("abcdefghijkl"))
    result = tg.solve(tg.empirical_covariance(table), 0.2)
    loaded = FrozenGaussian()
    loaded.load_state_dict(result.freeze(mean=table.mean()).state_dict())
    assert_close(loaded(table.iloc[:, ::-1]), result.log_prob(table, table.mean()))


def test_refusals():
    model, X = mixture()
    newer = model.freeze().state_dict() | {"format_version": torch.tensor(99)}
    result = tg.solve(tg.empirical_covariance(walks(3, 50)), 0.2)
    for call, message in [
        (lambda: model.freeze()(X[:, 1:]), r"must be \(n, 12\)"),
        (lambda: result.freeze()(walks(2, 5)), r"or \(3, n, 12\)"),
        (lambda: result.freeze(X[0]), "use True, False"),
        (lambda: result.freeze(df=0), "df is 0"),
        (lambda: result.freeze(mean=X[:2]), "mean has shape"),
        (lambda: SparseGaussianMixture(2, P, 0.1).freeze()(X), "has seen data"),
        (lambda: FrozenGaussian().load_state_dict(newer), "newer torchglasso"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("alpha", [0.4, torch.linspace(0.3, 0.6, 50).view(50, 1, 1)])
def test_a_large_batch_is_solved_and_frozen_in_parts(alpha, monkeypatch):
    X = walks(8, 50, 60, p=40)
    layer = FeaturePrecision(40, alpha, batch_shape=(8, 50), scale="mean", shrinkage="oas")
    layer.update(X)
    monkeypatch.setattr(building, "_CPU_PART", 7 * 40 * 40)
    with Memory() as memory:
        frozen = layer.freeze()
    assert memory.peak < layer.running_covariance.nbytes
    expected = layer.running_result().log_prob(X, layer.running_mean)
    for found in (frozen(X), layer.eval().log_prob(X)):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


def move_an_edge(layer, _):
    covariances = next(x for x in layer.buffers() if x.shape[-2:] == (P, P))
    covariances.data[..., [0, 1], [1, 0]] *= 0.5


CHANGES = {
    "data": lambda own, other: [
        a.data.copy_(b) for a, b in zip(own.buffers(), other.buffers(), strict=True)
    ],
    "load": lambda own, other: own.load_state_dict(other.state_dict()),
    "assign": lambda own, other: own.load_state_dict(other.state_dict(), assign=True),
    "one edge": move_an_edge,
    "alpha": lambda own, _: own.layer.log_factor.data.sub_(1),
    "reg_covar": lambda own, _: setattr(own, "reg_covar", 0.5),
    "df": lambda own, _: setattr(own, "df", 3),
    "option": lambda own, _: own.layer.options.update(penalize_diagonal=False),
}


def in_evaluation(kind, seed=0, **options):
    X, labels = walks(2, 60, seed=seed).flatten(0, 1), torch.arange(120) // 60
    if kind == "features":
        return FeaturePrecision(P, 0.3, learn_alpha=True, **options).update(X).eval()
    return SparseGaussianMixture(2, P, 0.3, learn_alpha=True, **options).update(X, labels).eval()


@pytest.mark.parametrize("kind", ["features", "mixture"])
@pytest.mark.parametrize("change", CHANGES)
def test_evaluation_mode_keeps_its_factors_and_follows_its_state(kind, change):
    layer, X = in_evaluation(kind), walks(5, seed=3)
    with torch.inference_mode():
        before = layer.log_prob(X)
    with Operations() as operations:
        layer.log_prob(X.clone().requires_grad_())
    assert len(operations.names) < 12
    CHANGES[change](layer, in_evaluation(kind, seed=1))
    after = layer.log_prob(X)
    assert not torch.allclose(after, before, rtol=1e-3)
    assert torch.equal(after, pickle.loads(pickle.dumps(layer)).log_prob(X))


def test_no_stored_buffer_looks_like_an_answer_and_is_not():
    trained, X = mixture()
    assert not trained.state_dict()["solved_precisions"].any()
    fitted = trained.fit(X, seed=0)
    held = fitted.precisions
    assert torch.equal(fitted.state_dict()["solved_precisions"], held)
    fitted.train()(X)
    assert not fitted.state_dict()["solved_precisions"].any()
    assert held.any()
