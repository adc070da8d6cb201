"""The precision layer, and the sparse mixture as a layer."""

import copy
import io
import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from sklearn.metrics import adjusted_rand_score

import torchglasso as tg
from torchglasso.nn import SparseGaussianMixture, SparsePrecision

from ..problems import STORED, array, factor_model

S = torch.tensor(np.stack([factor_model(8, 30, seed) for seed in range(3)]))


def clusters(n=60, p=8, spread=4.0):
    truths = torch.stack([tg.datasets.planar(p, seed=k) + torch.eye(p) for k in range(3)])
    X = tg.datasets.sample(truths, n, seed=0) + spread * torch.eye(p)[:3, None]
    return X.flatten(0, 1), torch.arange(3).repeat_interleave(n)


def test_the_layer_warm_starts_and_copes_with_new_shapes(device):
    layer, batch = SparsePrecision(0.125, solver="pista").to(device), S.to(device)
    torch.testing.assert_close(layer(batch), tg.pista(batch, 0.125).precision)
    layer(batch)
    assert not layer.last_result.n_iter.any()
    for other in (batch[:2], batch[0], batch[:, :5, :5].float(), batch[:, :5, :5] * 1e4):
        assert layer(other).shape == other.shape
        assert layer.last_result.converged.all()


def test_a_learnt_penalty_stays_positive_and_keeps_its_zeros():
    alpha = torch.full((8, 8), 0.1)
    alpha[0, 1] = alpha[1, 0] = np.inf
    alpha[2, 3] = alpha[3, 2] = 0
    layer = SparsePrecision(alpha, learn_alpha=True)
    layer(S).square().sum().backward()
    assert layer.log_factor.grad.isfinite().all()
    assert layer.log_factor.grad.abs().max() > 0
    torch.optim.SGD(layer.parameters(), lr=1e6).step()
    assert torch.equal(layer.alpha == 0, alpha == 0)
    assert torch.equal(layer.alpha.isinf(), alpha.isinf())


def test_densities_and_samples():
    X, _ = clusters()
    model = SparseGaussianMixture(3, 8, 0.05).double().fit(X, seed=0)
    parts = zip(*map(array, (model.weights, model.means, model.precisions)), strict=True)
    joint = np.array(
        [
            np.log(w) + scipy.stats.multivariate_normal(m, np.linalg.inv(P)).logpdf(X)
            for w, m, P in parts
        ]
    )
    np.testing.assert_allclose(model.log_prob(X), scipy.special.logsumexp(joint, axis=0))
    np.testing.assert_allclose(
        model.predict_proba(X), scipy.special.softmax(joint.T, axis=1), atol=1e-12
    )
    distribution = model.to_distribution()
    torch.testing.assert_close(distribution.log_prob(X), model.log_prob(X))
    torch.manual_seed(0)
    draws = model.sample(100_000)
    torch.testing.assert_close(draws.mean(0), distribution.mean, rtol=0, atol=0.03)
    torch.testing.assert_close(draws.var(0), distribution.variance, rtol=0.03, atol=0)


def test_the_mixture_is_differentiable_in_embeddings_and_responsibilities():
    torch.manual_seed(0)
    model = SparseGaussianMixture(2, 3, 0.05, tol=1e-26).double()
    inputs = [torch.randn(10, size, dtype=torch.float64, requires_grad=True) for size in (3, 2)]
    assert torch.autograd.gradcheck(
        lambda X, logits: model(X, logits.softmax(1)), inputs, fast_mode=True
    )


def test_running_statistics_pool_the_batches(device):
    X, labels = (x.to(device) for x in clusters())
    hard = torch.nn.functional.one_hot(labels).double()
    model, whole = (
        SparseGaussianMixture(3, 8, 0.05, momentum=0.5).double().to(device) for _ in range(2)
    )
    for half in (0, 1):
        model(X[half::2], hard[half::2])
    expected = whole(X, hard)
    model.eval()
    torch.testing.assert_close(model(X), expected, rtol=0, atol=1e-2)
    assert model.num_batches_tracked == 2


def test_training_without_responsibilities_follows_the_data():
    X, labels = clusters()
    torch.manual_seed(0)
    model = SparseGaussianMixture(3, 8, 0.05)
    for _ in range(3):
        model(X)
    assert adjusted_rand_score(labels, model.predict(X)) == 1


@pytest.mark.parametrize(("solver", "steps"), [("auto", 1000), ("pista", 30)])
@pytest.mark.filterwarnings("ignore::torchglasso.nn.NoEdgesWarning")  # The encoder collapses.
def test_training_with_few_samples_dead_features_and_an_empty_component(solver, steps, device):
    torch.manual_seed(0)
    encoder = torch.nn.Linear(20, 16 + 2).to(device)
    model = SparseGaussianMixture(3, 20, 0.1, solver=solver, penalize_diagonal=False).to(device)
    optimiser = torch.optim.Adam(encoder.parameters(), lr=1e-3)
    for _ in range(steps):
        output = encoder(torch.randn(24, 20, device=device))
        embeddings = torch.nn.functional.pad(output[:, :16], (0, 4), value=0.3)
        loss = -model(embeddings, torch.nn.functional.pad(output[:, 16:].softmax(1), (0, 1))).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        assert loss.isfinite()
        assert encoder.weight.grad.isfinite().all()
    assert all(buffer.grad_fn is None for buffer in model.buffers())
    assert model.layer.last_result.precision.grad_fn is None
    assert model.eval()(embeddings).isfinite().all()
    assert model.alive.tolist() == [True, True, False]


def test_an_unused_component_lends_no_density():
    X, labels = clusters(spread=50)
    hard, between = torch.nn.functional.one_hot(labels).double(), X.mean(0, keepdim=True)
    spare, exact = SparseGaussianMixture(4, 8, 0.05), SparseGaussianMixture(3, 8, 0.05)
    torch.testing.assert_close(spare(X, torch.nn.functional.pad(hard, (0, 1))), exact(X, hard))
    expected = exact.log_prob(between)
    assert expected < -500
    torch.testing.assert_close(spare.log_prob(between), expected)
    torch.testing.assert_close(spare.to_distribution().log_prob(between.float()), expected.float())


def test_a_component_that_the_gate_abandons_is_reported_once_and_can_return():
    X, labels = clusters()
    hard = torch.nn.functional.one_hot(labels).double()
    model = SparseGaussianMixture(3, 8, 0.05, momentum=0.9)
    model(X, hard)
    with pytest.warns(tg.nn.EmptyComponentWarning, match=r"\[2\].*imbalance") as caught:
        [model(X[:120], hard[:120]) for _ in range(12)]
    assert len(caught) == 1
    assert model.alive.tolist() == [True, True, False]
    model(X, hard)
    assert torch.equal(model.predict(X), labels)


def test_imbalance_revives_a_starved_component():
    logits = torch.tensor([[0.0, 0, -20]] * 4, requires_grad=True)
    SparseGaussianMixture.imbalance(logits.softmax(1)).backward()
    torch.testing.assert_close(logits.grad.sum(0), torch.tensor([1 / 6, 1 / 6, -1 / 3]))
    assert SparseGaussianMixture.imbalance(torch.eye(4)) == 0


def test_many_samples_are_taken_in_pieces(monkeypatch):
    X = clusters(n=400)[0].requires_grad_()

    def run():
        scores = SparseGaussianMixture(3, 8, 0.05, tol=1e-20)(X, X[:, :3].softmax(1))
        return scores, torch.autograd.grad(scores.square().sum(), X)

    whole = run()
    monkeypatch.setattr("torchglasso.nn._batches.fused_kernels", lambda *_: None)
    monkeypatch.setattr("torchglasso.nn._moments._CPU_PIECE", 1)
    torch.testing.assert_close(run(), whole)


def make_modules():
    layer = SparsePrecision(torch.full((8, 8), 0.1), learn_alpha=True)
    return torch.nn.ModuleList([layer, SparseGaussianMixture(3, 8, 0.05, learn_alpha=True)])


def trained_modules():
    modules, (X, labels) = make_modules(), clusters()
    modules[0].log_factor.data += 0.5
    modules[0](S).sum().backward()
    modules[1](X.requires_grad_(), torch.nn.functional.one_hot(labels).double()).sum().backward()
    return modules


def through_state_dict(modules, file=None):
    if file is None:
        file = io.BytesIO()
        torch.save(modules.state_dict(), file)
        file.seek(0)
    fresh = make_modules()
    fresh.load_state_dict(torch.load(file, weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "travel",
    [
        copy.deepcopy,
        lambda modules: pickle.loads(pickle.dumps(modules)),
        lambda modules: copy.deepcopy(modules).to(torch.float64),
        through_state_dict,
        lambda modules: through_state_dict(modules, STORED / "modules-1.pt"),
        lambda _: torch.load(STORED / "pickled-modules-1.pt", weights_only=False),
        lambda modules: through_state_dict(modules, STORED / "modules-2.pt"),
        lambda _: torch.load(STORED / "pickled-modules-2.pt", weights_only=False),
    ],
)
def test_the_modules_travel_whole(travel):
    modules, (X, _) = trained_modules(), clusters()
    other = travel(modules).eval()
    torch.testing.assert_close(other[0](S), modules[0](S), rtol=0, atol=1e-3)
    torch.testing.assert_close(other[1](X), modules.eval()[1](X), rtol=0, atol=5e-2)


@pytest.mark.parametrize("name", ["dead", "debiased", "running"])
def test_a_mixture_of_the_first_format_scores_as_it_did(name):
    stored = torch.load(STORED / "mixtures-1.pt", weights_only=False)
    module, state, scores = map(stored["mixtures"][name].get, ["module", "state", "scores"])
    fresh = SparseGaussianMixture(module.n_components, 4, 0.3)
    fresh.load_state_dict(dict(state))
    again = SparseGaussianMixture(module.n_components, 4, 0.3)
    again.load_state_dict(fresh.state_dict())
    for model in (module, fresh, again):
        assert (model.alpha_rule, model.format_version) == ("inverse_share", 4)
        # The pickle of a running mixture holds no precisions, so they are solved anew.
        solved = model is module and name == "running"
        found = model.log_prob(stored["points"])
        torch.testing.assert_close(found, scores, rtol=1e-3 if solved else 1e-5, atol=0)
    batch = clusters()[0][:, :4].float()
    gate = batch[:, : module.n_components].softmax(1)
    torch.testing.assert_close(module(batch, gate), fresh(batch, gate), rtol=1e-2, atol=0)


def test_the_second_format_opens():
    stored = torch.load(STORED / "layers-2.pt", weights_only=False)
    fresh = [tg.nn.FeaturePrecision(8, 0.3), SparseGaussianMixture(3, 8, 0.3)]
    for module, pickled, state, scores in zip(fresh, *stored["layers"], strict=True):
        module.load_state_dict(state)
        for model in (module, pickled):
            found = model.eval().log_prob(stored["points"])
            torch.testing.assert_close(found, scores, rtol=1e-3, atol=0)
    assert fresh[1].names == tuple("abcdefgh")
    assert stored["selection"].model.n_components == stored["selection"].n_components == 3
    assert stored["estimator"].predict(stored["points"]).shape == (6,)


def test_refusals():
    model, (X, _) = SparseGaussianMixture(3, 8, 0.1), clusters()
    newer = model.state_dict() | {"format_version": torch.tensor(99)}
    for call, message in [
        (lambda: SparsePrecision(-1), "0 or more"),
        (lambda: SparsePrecision(0, learn_alpha=True), "above 0"),
        (lambda: SparsePrecision(0.1, solver="quic"), "solver is"),
        (lambda: SparseGaussianMixture(0, 8, 0.1), "at least 1"),
        (lambda: SparseGaussianMixture(3, 8, 0.1, alpha_rule="even"), "'same' or"),
        (lambda: model.predict(X), "Call fit"),
        (lambda: model.predict_proba(X), "Call fit"),
        (lambda: model.bic(X), "Call fit"),
        (lambda: model(X, X[:, :3].exp() * np.inf), "^responsibilities"),
        (lambda: model.fit(X[:2]), "a sample for each"),
        (lambda: model.fit(X * np.nan), "row 0 of variable 0"),
        (lambda: model.log_prob(X[:, :3]), r"must be \(n, 8\)"),
        (lambda: model(X, X[:, :2]), "integer labels, not"),
        (lambda: model(X, X[:, :3]), "not logits"),
        (lambda: model.load_state_dict(newer), "newer torchglasso"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert model.num_batches_tracked == 0


@pytest.mark.parametrize("name", ["glasso", "pista", "pista in one kernel"])
def test_a_warm_start_of_the_second_format_is_resumed(name):
    stored = torch.load(STORED / "starts-2.pt", weights_only=False)
    pickled, state, precision = stored["layers"][name].values()
    fresh = SparsePrecision(0.5, solver=pickled.solver)
    fresh.load_state_dict(state)
    for layer in (pickled, fresh):
        torch.testing.assert_close(layer(stored["S"]), precision, rtol=0, atol=0.01)
        assert not layer.last_result.n_iter.any()


def test_a_coupled_mixture_of_the_second_format_opens():
    mixture, points, scores = torch.load(STORED / "starts-2.pt", weights_only=False)[
        "coupled"
    ].values()
    torch.testing.assert_close(mixture.log_prob(points), scores)
