"""Implicit gradients against finite differences, and the solver as a torch operation."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from .. import emulator
from ..instruments import Memory
from ..problems import PROBLEMS, factor_model, shuffled_blocks

pytestmark = pytest.mark.usefixtures("each_adjoint")

FIELDS = ["precision", "covariance", "partial_correlation", "objective"]
SMALL = torch.tensor(np.stack([factor_model(5, 20, seed) for seed in range(3)]))


def random_like(tensor, seed=0):
    return torch.randn(
        tensor.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    ).to(tensor)


def probe(result, field="precision"):
    value = getattr(result, field)
    return (value * random_like(value)).sum()


def assert_matches_differences(solve, S, alpha, fields=FIELDS, step=1e-6, seed=1):
    """Compare along one random direction in S, and one in alpha that keeps its 0 and inf."""
    S, alpha = (torch.tensor(np.asarray(x), requires_grad=True) for x in (S, alpha))
    move = random_like(S, seed)
    moves = (
        [(move + move.mT) / 2, 0],
        [0, (alpha.detach() * random_like(alpha, seed)).nan_to_num(0, 0, 0)],
    )
    result = solve(S, alpha)
    for which, (dS, dalpha) in enumerate(moves):
        with torch.no_grad():
            above, below = (solve(S + h * dS, alpha + h * dalpha) for h in (step, -step))
        for field in fields:
            gradient = torch.autograd.grad(probe(result, field), (S, alpha), retain_graph=True)[
                which
            ]
            expected = (probe(above, field) - probe(below, field)) / (2 * step)
            assert abs(expected) > 1e-4
            assert float((gradient * (dS + dalpha)).sum()) == pytest.approx(
                float(expected), rel=1e-4
            )


@pytest.mark.parametrize("name", ["uneven variances", "per edge", "few samples", "blocks"])
def test_every_solver(solver, name):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    assert_matches_differences(
        lambda *x: solver(*x, penalize_diagonal=penalize_diagonal, tol=1e-23), S, alpha
    )


@pytest.mark.parametrize("shape", [(), (3, 1, 1), (5, 5), (3, 5, 5), (2, 1, 1, 1)])
@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_batches(solver, shape, penalize_diagonal):
    alpha = np.random.default_rng(0).uniform(0.05, 0.2, shape)
    assert_matches_differences(
        lambda *x: solver(*x, penalize_diagonal=penalize_diagonal, tol=1e-23),
        SMALL,
        alpha,
        step=1e-5,
    )


@pytest.mark.parametrize("seed", [1] if emulator.CAPABILITY else [1, 2])
def test_an_ill_conditioned_case(seed):
    case = cases.load("fmri200")
    assert_matches_differences(
        lambda *x: tg.solve(*x, tol=1e-23), case.S, case.alpha, step=4e-7, seed=seed
    )


def test_the_backward_pass_by_blocks():
    sizes = [[1, 1, 2, 3, 5, 18, 20], [50], [1] * 50]
    S = np.stack([shuffled_blocks(size) for size in sizes])
    alpha = np.random.default_rng(0).uniform(0.14, 0.16, (50, 50))
    alpha[0, 1] = alpha[1, 0] = 0
    assert_matches_differences(lambda *x: tg.solve(*x, tol=1e-23), S, alpha)


def test_a_free_entry_that_happens_to_be_zero():
    S = torch.eye(3, dtype=torch.float64, requires_grad=True)
    tg.solve(S, 0).precision[0, 1].backward()
    assert float(S.grad[0, 1]) == pytest.approx(-0.5)


def gradients_of(solve, S, alpha, dtype):
    inputs = [torch.tensor(np.asarray(x), dtype=dtype, requires_grad=True) for x in (S, alpha)]
    gradients = torch.autograd.grad(probe(solve(*inputs)), inputs)
    assert gradients[0].dtype == dtype
    return gradients


@pytest.mark.parametrize("name", ["uneven variances", "per edge", "few samples", "many edges"])
def test_the_default_tolerance_gives_the_optimum_s_gradient(solver, name, dtype):
    many = np.stack([factor_model(40, 30, seed, strength=2) for seed in range(4)]), 0.1, True
    S, alpha, penalize_diagonal = PROBLEMS.get(name, many)
    options = {"penalize_diagonal": penalize_diagonal}
    exact = gradients_of(lambda *x: tg.solve(*x, tol=1e-20, **options), S, alpha, torch.float64)
    found = gradients_of(lambda *x: solver(*x, **options), S, alpha, dtype)
    for ours, expected in zip(found, exact, strict=True):
        assert torch.dist(ours, expected) <= 2e-3 * expected.norm()


@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
def test_a_run_cut_short_has_the_gradient_of_its_own_graph():
    S = torch.tensor(PROBLEMS["strong"][0], requires_grad=True)
    result = tg.gista(S, 0.1, max_iter=3)
    probe(result).backward()
    assert torch.equal(S.grad != 0, result.precision != 0)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("field", FIELDS)
def test_second_derivatives(field):
    def function(S, alpha):
        return getattr(tg.solve(S + S.mT, alpha, tol=1e-26), field)

    alpha = torch.tensor(0.15, dtype=torch.float64, requires_grad=True)
    inputs = (SMALL[0, :4, :4] / 2).requires_grad_(), alpha
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_no_graph_unless_asked(solver):
    S = SMALL.clone().requires_grad_()
    result = solver(S, 0.1)
    assert not result.gap.requires_grad
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert solver(S, 0.1).precision.grad_fn is None
            assert not result.covariance.requires_grad
    assert result.covariance.requires_grad


def test_the_graph_holds_no_iterates():
    peaks = []
    for tol in (1e-4, 1e-14):
        S = torch.tensor(PROBLEMS["strong"][0], requires_grad=True)
        with Memory() as memory:
            result = tg.dual_gradient(S, 0.1, tol=tol)
            held = sum(memory.live.values())
        with Memory() as memory:
            probe(result).backward()
        peaks.append((held, memory.peak))
    (held_early, peak_early), (held, peak) = peaks
    assert held == pytest.approx(held_early, rel=0.1)
    assert peak <= 1.1 * peak_early
    assert held < 3 * S.nbytes


def test_a_backward_pass_that_falls_short_warns(monkeypatch):
    monkeypatch.setattr("torchglasso._core.adjoint.MAX_STEPS", 2)
    result = tg.solve(torch.tensor(PROBLEMS["strong"][0], requires_grad=True), 0.1)
    with pytest.warns(tg.ConvergenceWarning, match="backward pass"):
        probe(result).backward()


def test_an_invalid_member_does_not_spoil_the_others_gradient():
    gradients = []
    for S in (SMALL[:2], torch.cat([SMALL[:2], SMALL[2:] * np.nan])):
        alpha = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
        result = tg.solve(S, alpha, on_error="nan")
        gradients += torch.autograd.grad(sum(getattr(result, f)[:2].sum() for f in FIELDS), alpha)
    torch.testing.assert_close(*gradients)


def test_autocast_leaves_the_gradient_alone(device):
    S = SMALL.to(device, torch.float32).requires_grad_()
    (expected,) = torch.autograd.grad(probe(tg.pista(S, 0.1), "covariance"), S)
    with torch.autocast(device, dtype=torch.bfloat16):
        (gradient,) = torch.autograd.grad(probe(tg.pista(S, 0.1), "covariance"), S)
    torch.testing.assert_close(gradient, expected)


def loss(S, alpha):
    result = tg.solve(S, alpha, tol=1e-16)
    return sum(getattr(result, field).square().sum() for field in FIELDS)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_torch_func(device):
    S, alpha = (
        SMALL.to(device, copy=True).requires_grad_(),
        torch.tensor([0.1, 0.2, 0.15]).double().to(device).requires_grad_(),
    )
    expected = torch.autograd.grad(loss(S, alpha[:, None, None]), (S, alpha))
    S, alpha = S.detach(), alpha.detach()
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss, (0, 1)))(S, alpha), expected)
    torch.testing.assert_close(
        torch.func.grad(lambda S: torch.vmap(loss)(S, alpha).sum())(S), expected[0]
    )
    mapped = torch.vmap(lambda a: tg.pista(S, a, init=S[0]), out_dims=0)(alpha)
    assert mapped.precision.shape == (3, 3, 5, 5)
    torch.testing.assert_close(mapped.objective[1], tg.pista(S, alpha[1]).objective)
    jacobian = torch.func.jacrev(lambda a: tg.solve(S[0], a).precision)(alpha[0])
    torch.testing.assert_close(
        jacobian,
        torch.autograd.functional.jacobian(lambda a: tg.solve(S[0], a).precision, alpha[0]),
    )


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = torch.nn.Linear(6, 4)
        self.layer = tg.nn.SparsePrecision(0.05, learn_alpha=True, warm_start=False)
        self.mixture = tg.nn.SparseGaussianMixture(2, 4, 0.05, warm_start=False)

    def forward(self, X):
        Z = self.encoder(X)
        S = tg.empirical_covariance(Z)
        result = tg.pista(S, 0.05, penalize_diagonal=False, max_iter=500)
        parts = [self.layer(S), tg.refit(S, result).precision, self.mixture(Z, Z[:, :2].softmax(1))]
        return sum(part.square().mean() for part in parts + [getattr(result, f) for f in FIELDS])


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_model_compiles_as_one_graph(device):
    torch.manual_seed(0)
    model = Model().double().to(device)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for n in (30, 40):
        X = torch.randn(n, 6, dtype=torch.float64, device=device)
        ours, eager = (
            torch.autograd.grad(f(X), list(model.parameters())) for f in (compiled, model)
        )
        torch.testing.assert_close(ours, eager)
    torch.testing.assert_close(compiled.eval()(X), model(X))


def test_a_path_is_differentiable():
    S = SMALL[0].clone().requires_grad_()
    along = torch.autograd.grad(probe(tg.path(S, [0.3, 0.1], tol=1e-16, sparse=True)[1]), S)
    torch.testing.assert_close(
        along, torch.autograd.grad(probe(tg.solve(S, 0.1, tol=1e-16)), S), rtol=1e-5, atol=1e-6
    )
