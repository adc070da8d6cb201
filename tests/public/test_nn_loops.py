"""Each layer in what real training loops do, beside the plain run. ``ranks`` has two processes."""

import copy
import io

import pytest
import torch
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint

import torchglasso as tg
from torchglasso.nn import FeaturePrecision, SparseGaussianMixture, SparsePrecision

P = 6
LAYERS = {
    "precision": lambda alpha, **options: SparsePrecision(alpha, **options),
    "features": lambda alpha, **options: FeaturePrecision(P, alpha, **options),
    "gated mixture": lambda alpha, **options: SparseGaussianMixture(2, P, alpha, **options),
    "mixture": lambda alpha, **options: SparseGaussianMixture(2, P, alpha, **options),
}
each_layer = pytest.mark.parametrize("kind", LAYERS)
compiles = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def batches(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, 64, P, generator=generator)
    return noise.cumsum(-1) / 2 + 3 * (torch.arange(64) % 2)[:, None]


def apply(kind, layer, Z):
    if kind == "precision":
        return layer(tg.empirical_covariance(Z, wait=False))
    return layer(Z, Z[:, :2].softmax(1)) if kind == "gated mixture" else layer(Z)


class Net(torch.nn.Module):
    """Its encoder is one that autocast leaves alone, so that every run sees the same features."""

    def __init__(self, kind, alpha=0.05, **options):
        super().__init__()
        self.kind, self.gain = kind, torch.nn.Parameter(torch.linspace(0.5, 1.5, P))
        self.layer = LAYERS[kind](alpha, learn_alpha=True, **options)

    def forward(self, X):
        return apply(self.kind, self.layer, X * self.gain).square().mean()


def train(net, data, run=lambda net, X: net(X)):
    """Return each step's loss and gradients, and the final state."""
    optimiser, trace = torch.optim.SGD(net.parameters(), lr=1e-3), []
    for X in data:
        optimiser.zero_grad()
        loss = run(net, X.clone().requires_grad_())
        loss.backward()
        trace.append([loss.detach(), *(x.grad.clone() for x in net.parameters())])
        optimiser.step()
    return trace, net.state_dict()


def assert_identical(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def through_a_file(thing, **options):
    torch.save(thing, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


def under_autocast(net, X):
    with torch.autocast("cpu", torch.bfloat16):
        return net(X)


RUNS = {
    "autocast": under_autocast,
    "checkpoint": lambda net, X: checkpoint(net, X, use_reentrant=False),
    "reentrant checkpoint": lambda net, X: checkpoint(net, X, use_reentrant=True),
    "state_dict": lambda net, X: (net.state_dict(), net(X))[1],
}


@each_layer
@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("run", RUNS)
def test_a_run_is_the_plain_one(kind, warm_start, run):
    nets = [Net(kind, warm_start=warm_start) for _ in range(2)]
    assert_identical(train(nets[0], batches(4), RUNS[run]), train(nets[1], batches(4)))


@each_layer
@pytest.mark.parametrize("run", ["checkpoint", "reentrant checkpoint", "state_dict"])
def test_gradients_accumulate(kind, run):
    one_by_one, together = Net(kind), Net(kind)
    data = batches(3)[[0, 1, 2, 1]].requires_grad_()
    for X in data:
        one_by_one(X).backward(retain_graph=True)
    sum(RUNS[run](together, X) for X in data).backward()
    torch.testing.assert_close(
        *([x.grad for x in net.parameters()] for net in (together, one_by_one))
    )
    assert_identical(together.state_dict(), one_by_one.state_dict())


@each_layer
@pytest.mark.parametrize(
    "options", [{}, {"warm_start": True}, {"warm_start": True, "solver": "pista"}]
)
@pytest.mark.parametrize("medium", ["state dict", "pickle", "deepcopy"])
def test_a_resumed_run_is_the_uninterrupted_one(kind, options, medium):
    data = batches(1) + batches(6, seed=1) / 50
    trace, state = train(Net(kind, **options), data)
    first, second = Net(kind, **options), Net(kind, **options)
    train(first, data[:3])
    if medium == "state dict":
        train(second, batches(1, seed=2))
        second.load_state_dict(through_a_file(first.state_dict(), weights_only=True))
    else:
        second = (
            through_a_file(first, weights_only=False)
            if medium == "pickle"
            else copy.deepcopy(first)
        )
    assert_identical(train(second, data[3:]), (trace[3:], state))


def average_floats(average, net):
    for own, theirs in zip(average.state_dict().values(), net.state_dict().values(), strict=True):
        if own.is_floating_point():
            own.lerp_(theirs, 0.5)


@each_layer
@pytest.mark.parametrize("how", ["copied", "mean", "decayed", "by hand"])
def test_an_averaged_model_agrees(kind, how):
    net, (X,) = Net(kind), batches(1)
    rule = swa_utils.get_ema_multi_avg_fn(0.9) if how == "decayed" else None
    average = swa_utils.AveragedModel(net, multi_avg_fn=rule, use_buffers=how != "copied")
    average.eval()(X)
    for _ in range(100):
        net(X)
    for noise in batches(20, seed=1):
        net(X + noise / 500)
        if how == "by hand":
            average_floats(average.module, net)
        else:
            average.update_parameters(net)
    torch.testing.assert_close(average(X), net.eval()(X), rtol=2e-3, atol=0)
    if "mixture" in kind:
        assert torch.equal(average.module.layer.predict(X), net.layer.predict(X))


@compiles
@each_layer
@pytest.mark.parametrize("wait", [True, False])
def test_a_compiled_run_is_the_plain_one(kind, wait):
    torch.compiler.reset()
    nets = [Net(kind, warm_start=False, wait=wait) for _ in range(2)]
    compiled = torch.compile(nets[0], fullgraph=True, backend="aot_eager")
    found = train(nets[0], batches(3), lambda _, X: compiled(X))
    torch.testing.assert_close(found, train(nets[1], batches(3)), rtol=1e-3, atol=1e-4)
    torch.testing.assert_close(
        compiled.eval()(batches(1)[0]), nets[1].eval()(batches(1)[0]), rtol=1e-3, atol=0
    )


@compiles
@each_layer
@pytest.mark.parametrize("inside", [False, True])
def test_a_checkpoint_with_compilation_is_right_or_refused(kind, inside):
    torch.compiler.reset()
    nets = [Net(kind, warm_start=False) for _ in range(2)]
    if inside:
        run = torch.compile(RUNS["checkpoint"], backend="aot_eager")
    else:
        compiled = torch.compile(nets[0], fullgraph=True, backend="aot_eager")

        def run(_, X):
            return RUNS["checkpoint"](compiled, X)

    if kind == "mixture":
        with pytest.raises(ValueError, match="Pass responsibilities"):
            train(nets[0], batches(3), run)
    else:
        found = train(nets[0], batches(3), run)
        torch.testing.assert_close(found, train(nets[1], batches(3)), rtol=1e-3, atol=1e-4)


@compiles
@pytest.mark.parametrize("wait", [True, False])
def test_a_changing_alpha_compiles_at_most_twice(wait):
    torch.compiler.reset()
    S, graphs = tg.empirical_covariance(batches(1)[0]), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    step = torch.compile(
        lambda S, alpha: tg.solve(S, alpha, wait=wait).precision, backend=backend, fullgraph=True
    )
    for alpha in [0.02 * k for k in range(1, 12)]:
        assert_identical(step(S, alpha), tg.solve(S, alpha).precision)
    assert len(graphs) <= 2


@each_layer
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_leaves_the_statistics_wide(kind, half):
    plain, cast = LAYERS[kind](1e-3), LAYERS[kind](1e-3).to(half)
    data = batches(3).to(half)
    for Z in data:
        for layer in (plain, cast):
            apply(kind, layer, Z)
    assert_identical(cast.to(half).state_dict(), plain.state_dict())
    assert_identical(apply(kind, cast.eval(), data[0]), apply(kind, plain.eval(), data[0]))
    narrow = {k: v.to(half) if v.is_floating_point() else v for k, v in plain.state_dict().items()}
    cast.load_state_dict(narrow, assign=True)
    assert {x.dtype for x in cast.buffers()} == {torch.float32, torch.int64}


@each_layer
@pytest.mark.parametrize("factor", [1e20, torch.inf, torch.nan])
@pytest.mark.parametrize("position", [0, 2])
def test_a_bad_batch_is_refused_or_left_out(kind, factor, position):
    clean, lenient, strict = (
        LAYERS[kind](0.05, on_error=x, warm_start=False) for x in ("raise", "nan", "raise")
    )
    for index, Z in enumerate(batches(4)):
        if index == position:
            assert apply(kind, lenient, Z * factor).isnan().all()
            with pytest.raises(ValueError, match="^S" if kind == "precision" else "^X is"):
                apply(kind, strict, Z * factor)
        expected = apply(kind, clean, Z)
        for layer in (lenient, strict):
            assert_identical(apply(kind, layer, Z), expected)
    for layer in (lenient, strict):
        assert_identical(layer.state_dict(), clean.state_dict())


@each_layer
def test_a_layer_is_made_late_or_reset(kind):
    alpha, Z = torch.full((P, P), 0.05), batches(1)[0]
    fresh = LAYERS[kind](alpha, learn_alpha=True)
    with torch.device("meta"):
        late = LAYERS[kind](alpha, learn_alpha=True)
    assert all(x.is_meta for x in late.state_dict().values())
    assert "alpha=<(6, 6)>" in str(late)
    late.to_empty(device="cpu").reset_parameters()
    sizes = {"precision": (), "features": (P,)}.get(kind, (2, P))
    skipped = torch.nn.utils.skip_init(type(fresh), *sizes, alpha, learn_alpha=True)
    used = Net(kind, alpha)
    train(used, batches(2))
    used.layer.reset_parameters()
    state, expected = copy.deepcopy(fresh.state_dict()), apply(kind, fresh, Z)
    for layer in (late, skipped, used.layer):
        assert_identical(layer.state_dict(), state)
        assert_identical(apply(kind, layer, Z), expected)


@each_layer
def test_an_alpha_with_no_values_waits_for_a_state_dict(kind):
    with torch.device("meta"):
        late = LAYERS[kind](torch.full((P, P), 0.05))
    fresh, Z = LAYERS[kind](torch.full((P, P), 0.05)), batches(1)[0]
    late.to_empty(device="cpu")
    with pytest.raises(ValueError, match="meta device"):
        apply(kind, late, Z)
    late.load_state_dict(fresh.state_dict())
    assert_identical(apply(kind, late, Z), apply(kind, fresh, Z))


@each_layer
def test_device_and_dtype_are_as_in_torch(kind, device):
    layer, Z = LAYERS[kind](0.05, device=device, dtype=torch.float64), batches(1)[0].to(device)
    assert {(x.device.type, x.dtype) for x in layer.buffers()} == {
        (device, torch.float64),
        (device, torch.int64),
    }
    assert apply(kind, layer, Z).dtype == torch.float64
    assert apply(kind, layer.float(), Z).dtype == torch.float32
