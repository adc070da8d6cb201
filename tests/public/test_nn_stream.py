"""``update``, ``batch_shape``, and the warnings about uses that seldom give what was meant."""

import pytest
import torch

import torchglasso as tg
from torchglasso.nn import FeaturePrecision, SparseGaussianMixture, SparsePrecision

from ..instruments import Memory
from .test_nn_frozen import P, walks

SPLITS = {"whole": [600], "rows": [1] * 600, "uneven": [256, 1, 0, 2, 341]}
each_split = pytest.mark.parametrize("split", SPLITS.values(), ids=SPLITS)


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.setattr(SparsePrecision, "solve_from", lambda *_, **__: pytest.fail("It solved."))


def assert_close(found, expected, atol=2e-5):
    torch.testing.assert_close(found.double(), expected, rtol=1e-5, atol=atol)


@each_split
@pytest.mark.parametrize("shape", [(), (2,), (2, 3)])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_stream_gives_the_statistics_of_all_its_samples(split, shape, offset, no_solve):
    X = walks(*shape, 600) + torch.linspace(0, 2, 600)[:, None] + offset
    layer = FeaturePrecision(P, 0.1, batch_shape=shape, momentum=None).eval()
    for batch in X.split(split, -2):
        layer.update(batch)
    assert_close(layer.running_mean, X.double().mean(-2))
    assert_close(layer.running_covariance, tg.empirical_covariance(X.double()))


@each_split
@pytest.mark.parametrize("pooling", [0, 1])
@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("is_fused", [False, True])
def test_so_does_a_mixture_s(split, pooling, is_soft, is_fused, no_solve, monkeypatch):
    if not is_fused:
        monkeypatch.setattr("torchglasso.nn._batches.fused_kernels", lambda *_: None)
    X, labels = walks(3, 200).flatten(0, 1) + 1e3, torch.arange(600) // 200  # A class comes late.
    given = (2 * walks(601)[:, :3].diff(dim=0)).softmax(1) if is_soft else labels
    model = SparseGaussianMixture(3, P, 0.1, pooling=pooling, momentum=None)
    for batch in zip(X.split(split), given.split(split), strict=True):
        model.update(*batch)
    mass = (given if is_soft else torch.eye(3)[labels]).double().T
    weights, covariances = mass.mean(1), tg.empirical_covariance(X.double(), sample_weights=mass)
    if pooling:
        covariances = torch.einsum("k,kij->ij", weights, covariances).expand(3, -1, -1)
    assert_close(model.weights, weights)
    assert_close(model.means, mass @ X.double() / mass.sum(1, keepdim=True))
    assert_close(model.empirical_covariances, covariances, atol=3e-4)


def test_millions_of_rows_with_a_large_mean_that_drifts():
    generator, rows = torch.Generator().manual_seed(0), 2_000_000
    X = torch.randn(rows, 2, generator=generator) + 1e4 + torch.linspace(0, 1, rows)[:, None]
    layer, peaks = FeaturePrecision(2, 0.1, momentum=None), []
    for part in X.chunk(2):
        with Memory() as memory:
            layer.update(part[:500])
        peaks.append(memory.peak)
        for batch in part[500:].split(500):
            layer.update(batch)
    assert peaks[1] <= peaks[0]
    torch.testing.assert_close(layer.running_mean.double(), X.double().mean(0), rtol=0, atol=1e-3)
    assert_close(layer.running_covariance, tg.empirical_covariance(X.double()))


@pytest.mark.parametrize("momentum", [None, 0.3])
@pytest.mark.parametrize("kind", ["features", "patches", "labels", "E-step"])
def test_an_update_is_a_training_batch_without_its_solve(kind, momentum):
    def make():
        options = {"momentum": momentum, "scale": "mean", "shrinkage": "oas"}
        if kind in ("features", "patches"):
            return FeaturePrecision(P, 0.2, batch_shape=(2,) * (kind == "patches"), **options)
        return SparseGaussianMixture(2, P, 0.2, **options)

    trained, updated = make(), make()
    for n in (40, 20, 30):
        X = walks(2, 90)[:, -n:] + n / 100
        batch = {
            "features": [X[0].view(2, -1, P)],
            "patches": [X.view(2, 2, -1, P).transpose(0, 1)],
            "labels": [X.flatten(0, 1), torch.arange(2 * n) // n],
            "E-step": [X.flatten(0, 1)],
        }[kind]
        trained(*batch), updated.update(*batch)
    torch.testing.assert_close(updated.state_dict(), trained.state_dict(), rtol=1e-4, atol=1e-5)


def test_an_update_goes_on_from_a_fit_and_the_next_use_solves_once(monkeypatch):
    X, labels = walks(2, 100).flatten(0, 1), torch.arange(200) // 100
    whole, model = (SparseGaussianMixture(2, P, 0.2, momentum=None) for _ in range(2))
    whole.fit(X, labels=labels, supervised=True)
    model.fit(X[::2], labels=labels[::2], supervised=True).update(X[1::2], labels[1::2])
    solves, solve = [], SparsePrecision.solve_from
    monkeypatch.setattr(SparsePrecision, "solve_from", lambda *a: solves.append(1) or solve(*a))
    for scores in (model(X), model.log_prob(X), model.freeze()(X)):
        torch.testing.assert_close(scores, whole(X), rtol=1e-3, atol=0)
    assert solves == [1]


def test_a_bad_batch_loses_nothing():
    X, labels = walks(40), torch.arange(40) % 2
    bad = X.index_fill(0, torch.tensor(3), torch.nan)
    for on_error in ("raise", "nan"):
        features = FeaturePrecision(P, 0.1, on_error=on_error)
        mixture = SparseGaussianMixture(2, P, 0.1, on_error=on_error)
        for layer, rest in ((features, ()), (mixture, (labels,))):
            for _ in range(2):  # As the first batch, and as a later one.
                before = {name: x.clone() for name, x in layer.state_dict().items()}
                if on_error == "raise":
                    with pytest.raises(ValueError, match="nan in row 3"):
                        layer.update(bad, *rest)
                else:
                    layer.update(bad, *rest)
                torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
                layer.update(X, *rest)
    with pytest.raises(ValueError, match="A label is 2"):
        SparseGaussianMixture(2, P, 0.1).update(X, labels + 1)
    with pytest.raises(ValueError, match=r"must end in \(3, n, 12\)"):
        FeaturePrecision(P, 0.1, batch_shape=3).update(walks(5, 3))
    with pytest.raises(ValueError, match="batch_shape is 0"):
        FeaturePrecision(P, 0.1, batch_shape=(2, 0))


def test_a_tied_head_holds_one_matrix():
    count, p = 200, 128
    X, labels = walks(count, 2, p=p).flatten(0, 1), torch.arange(2 * count) // 2
    with Memory() as memory:
        head = SparseGaussianMixture(count, p, 0.1, pooling=1, momentum=None)
        for batch in zip(X.split(50), labels.split(50), strict=True):
            head.update(*batch)
        found = head.freeze().predict(X)
    assert torch.equal(found, labels)
    assert memory.peak < count * p * p  # A quarter of a matrix for each class.
    assert head.state_dict()["empirical_covariances"].shape == (1, p, p)


@pytest.mark.parametrize("method", ["forward", "update"])
def test_groups_that_differ_need_a_batch_shape(method):
    X = walks(50, 200)
    layer = FeaturePrecision(P, 0.1, batch_shape=50)
    getattr(layer, method)(X)
    assert layer.eval()(X).shape == (50, P, P)
    assert layer.log_prob(X).max() > layer.log_prob(X).min() > layer.log_prob(X.roll(1, 0)).mean()
    with pytest.warns(UserWarning, match=r"batch_shape=\(50,\)"):
        getattr(FeaturePrecision(P, 0.1), method)(X)
    for n in (2, 10, 200):
        getattr(FeaturePrecision(P, 0.1), method)(walks(50 * n).view(50, n, P))


def learn_alpha(layer, loss):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.2)
    for batch in walks(1200).split(60):
        optimiser.zero_grad()
        loss(layer, batch).backward()
        optimiser.step()
    return layer.layer.alpha.item()


def test_a_learnt_alpha_needs_samples_that_were_not_fitted():
    labels = torch.arange(60) % 2
    with pytest.warns(UserWarning, match="queries="):
        learn_alpha(
            SparseGaussianMixture(2, P, 0.2, learn_alpha=True), lambda m, X: -m(X, labels).mean()
        )
    with pytest.warns(UserWarning, match="queries="):
        learn_alpha(FeaturePrecision(P, 0.2, learn_alpha=True), lambda m, X: -m.log_prob(X).mean())

    def held_out(mixture, X):
        return -mixture(X[:40], labels[:40], queries=X[40:]).logsumexp(1).mean()

    assert (
        learn_alpha(SparseGaussianMixture(2, P, 3.0, learn_alpha=True, scale="mean"), held_out)
        < 0.9
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda X, **own: tg.solve(tg.empirical_covariance(X), 0.1, **own),
        lambda X, **own: tg.path(tg.empirical_covariance(X), [0.2, 0.1], **own),
        lambda X, **own: SparsePrecision(0.1, **own)(tg.empirical_covariance(X)),
        lambda X, **own: FeaturePrecision(P, 0.1, batch_shape=4, **own)(X),
        lambda X, **own: FeaturePrecision(P, 0.1, batch_shape=4, **own).update(X).freeze(),
    ],
)
def test_a_constant_problem_has_no_scale(call):
    X = walks(4, 30)
    call(X, scale="mean")
    X[2] = 0.7
    call(X)
    with pytest.warns(UserWarning, match="constant in batch member 2"):
        call(X, scale="mean")
