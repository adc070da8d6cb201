"""The sweeps engine: its answers, its routes, and what it would cost a GPU."""

import itertools

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._kernels.common import dispatch, rules
from torchglasso._kernels.common.exchange import LARGEST
from torchglasso._lasso.engines import sweeps
from torchglasso.nn import _precision

from ..instruments import Launches, Memory
from ..lasso import gradient_campaign as campaign
from ..lasso.test_gradients import gradients_of, random_like
from ..problems import PROBLEMS, array, assert_valid, factor_model, shuffled_blocks
from .test_real_data import assert_agrees_with_the_cpu

pytestmark = pytest.mark.usefixtures("no_cpp")


@pytest.fixture
def fmri200(gpu):
    """The case's S, once the kernels have passed their checks."""
    tg.glasso(torch.eye(70, requires_grad=True), 0.1).precision.sum().backward()
    return torch.tensor(cases.load("fmri200").S, dtype=torch.float32)


def instructions(seen):
    return sum(launch.instructions for launch in seen.kernels)


def star(p, strength=0.04):
    """Return a precision whose first variable neighbours all the others, and its S at α = 0.01."""
    precision = np.eye(p)
    precision[0, 1:] = precision[1:, 0] = strength
    return precision, np.linalg.inv(precision) - 0.01 * np.sign(precision)


@pytest.fixture
def full(monkeypatch):
    """Treat any batch as one that fills the device."""
    monkeypatch.setattr(rules, "FEWEST_PANELS", rules.MOST_PANELS)


def critical_path(seen):
    return sum(launch.longest for launch in seen.kernels)


def test_the_panels_follow_the_batch_and_the_device(gpu):
    shapes = (1, 4000), (10, 128), (10, 384), (60, 128), (3136, 100)
    batches = (torch.empty(1).expand(count, p, p) for count, p in shapes)
    assert list(map(dispatch.sweeps().state.panels_for, batches)) == [2, 2, 2, 4, 8]


def test_few_panels_take_fewer_launches_and_a_shorter_critical_path(fmri200, monkeypatch):
    S, steps = fmri200[:128, :128].clone().requires_grad_(), []
    start = tg.solve(0.97 * S.detach(), 0.1)
    for panels in (2, 8):
        monkeypatch.setattr(rules, "FEWEST_PANELS", panels)
        with Launches() as seen:
            tg.solve(S, 0.1, init=start).precision.backward(random_like(S))
        steps.append(seen)
    assert len(steps[0].launches) <= 160 < len(steps[1].launches) / 1.5
    assert critical_path(steps[0]) < critical_path(steps[1])
    monkeypatch.setattr(rules, "FEWEST_PANELS", 2)
    with Launches() as seen:
        tg.solve(S, 0.1, init=start, wait=False).precision.backward(random_like(S))
    assert len(seen.launches) <= 250


def test_a_problem_that_falters_goes_on_with_more_panels(gpu):
    S = torch.tensor(cases.load("isolet").S[:200, :200], dtype=torch.float32)
    tg.solve(S, 0.9)
    with Launches() as seen:
        assert tg.solve(S, 0.1).route[0].stops == {"converged": 1}
    widths = [x.programs for x in seen.kernels if x.kernel.endswith("lasso_kernel")]
    assert widths == sorted(widths, reverse=True)
    assert widths[0] == 100 > widths[-1]


def test_pista_leaves_strong_factors_to_the_sweeps_at_once(fmri200):
    S = fmri200[:100, :100]
    with Launches() as seen:
        result = tg.pista(S, 0.1)
    assert result.solver == "pista+glasso"
    assert "strong factors" in str(result.route.declined)
    assert len(seen.launches) <= 100
    assert len(seen.waits) <= 2
    assert tg.pista(S, 0.7).route[0].engine == "pista, stepped"


def test_a_cold_solve_is_cheap_whatever_the_batch(fmri200, full):
    with Launches() as seen:
        result = tg.solve(fmri200, 0.1)
    assert result.solver == "glasso"
    assert cases.load("fmri200").excess(array(result.precision)) <= result.gap <= 1e-5
    assert len(seen.launches) <= 150
    assert (seen.factorisations, len(seen.waits)) == (1, 1)
    assert instructions(seen) <= 16e6

    # The identity is done at the first certificate, and its programs then return at once.
    batch = torch.stack([fmri200, *[torch.eye(200)] * 3])
    with Launches() as together:
        results = tg.solve(batch, 0.1)
    assert torch.equal(results.precision[0], result.precision)
    assert len(together.launches) <= len(seen.launches)
    assert instructions(together) <= 1.4 * instructions(seen)


@pytest.mark.parametrize("move", ["another subject", "scale", "none"])
def test_a_warm_solve_takes_few_sweeps(move, fmri200, full):
    other = torch.tensor(cases.fmri_subjects()[1], dtype=torch.float32)
    moved = {"another subject": fmri200.lerp(other, 0.1), "scale": 1.1 * fmri200, "none": fmri200}
    result = tg.solve(moved[move], 0.1, init=tg.solve(fmri200, 0.1))
    assert result.converged
    assert result.n_iter <= (0 if move == "none" else 3)


def test_a_backward_pass_is_sweeps_too(fmri200, first_adjoint_only, full):
    with Launches() as forward:
        precision = tg.solve(fmri200.requires_grad_(), 0.1).precision
    with Launches() as backward:
        precision.backward(random_like(precision))
    assert backward.factorisations == 1
    assert instructions(backward) <= 1.8 * instructions(forward)


@pytest.mark.parametrize("wait", [True, False])
def test_memory_is_under_eight_matrices(wait, fmri200, full):
    first = tg.solve(fmri200, 0.12)
    for init in (None, first):
        with Memory() as memory:
            tg.solve(fmri200, 0.1, init=init, wait=wait)
        assert 6 < memory.peak / fmri200.nbytes <= sweeps.Sweeps.copies


@pytest.mark.parametrize(("subject", "alpha"), [(9, 0.03), (0, 0.1), ("isolet", 0.1)])
def test_hard_real_data(subject, alpha, panels, device, plain, first_adjoint_only):
    S = cases.load(subject).S[:200, :200] if subject == "isolet" else cases.fmri_subjects()[subject]
    assert_agrees_with_the_cpu(tg.solve, S[None], alpha, torch.float32, device, plain)
    assert tg.solve(S, alpha, dtype=torch.float32, device=device).solver == "glasso"


def test_a_part_of_the_campaign_in_sweeps(panels, gpu, monkeypatch):
    for dtype in LARGEST:
        monkeypatch.setitem(LARGEST, dtype, 0)
    verdicts = [campaign.judge(campaign.draw(seed, cases.DATA.is_dir())) for seed in range(20)]
    assert campaign.passes(campaign.tally(verdicts)), [x for x in verdicts if x.is_silently_off]


@pytest.mark.parametrize("p", [70, 129, 300])
def test_a_working_set_of_any_length(p, dtype, device, plain, first_adjoint_only):
    precision, S = star(p)
    result = tg.solve(S, 0.01, dtype=dtype, device=device)
    assert result.solver == "glasso"
    assert np.array_equal(array(result.precision) != 0, precision != 0)
    assert_agrees_with_the_cpu(tg.solve, S[None], 0.01, dtype, device, plain)


def test_strong_pairs_within_one_panel_do_not_overshoot(device, panels):
    precision = np.eye(80) - 0.49 * (np.eye(80, k=8) + np.eye(80, k=-8))
    result = tg.glasso(np.linalg.inv(precision), 0.02, device=device)
    assert result.solver == "glasso"
    assert result.n_iter < 60


@pytest.mark.parametrize("wait", [True, False])
def test_zero_and_infinite_penalties_with_a_free_diagonal(
    wait, panels, device, plain, first_adjoint_only
):
    rng, S = np.random.default_rng(0), factor_model(70, 200)
    alpha = np.triu(rng.choice([0, np.inf, 0.1, 0.2], S.shape, p=[0.03, 0.1, 0.4, 0.47]), 1)

    def solver(*problem, **options):
        return tg.solve(*problem, penalize_diagonal=False, **options)

    problem = S, alpha + alpha.T
    found = gradients_of(lambda *x: solver(*x, wait=wait, device=device), *problem, torch.float32)
    exact = plain(gradients_of, lambda *x: solver(*x, tol=1e-16), *problem, torch.float64)
    for ours, theirs in zip(found, exact, strict=True):
        assert torch.dist(ours, theirs) <= 1e-3 * theirs.norm()


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_forward_mode(device, plain, first_adjoint_only):
    def tangent(device):
        S = torch.tensor(PROBLEMS["large"][0], device=device)
        move = random_like(S)
        return torch.func.jvp(lambda S: tg.solve(S, 0.15).precision, (S,), (move + move.mT,))[1]

    torch.testing.assert_close(tangent(device).cpu(), plain(tangent, "cpu"), rtol=0, atol=1e-4)


def test_only_the_dense_graphs_of_a_large_batch_go_to_the_dual(device, plain, monkeypatch):
    assert tg.solve(factor_model(100, 400), 0.002, device=device).solver == "glasso"
    monkeypatch.setattr("torchglasso._lasso.engines.sweeps._FILLS_DEVICE", 0)
    monkeypatch.setattr(rules, "FEWEST_PANELS", rules.MOST_PANELS)
    S, alpha = np.stack([factor_model(100, 400)] * 2), np.array([0.002, 0.2])[:, None, None]
    result, alone = tg.solve(S, alpha, device=device), tg.solve(S[1], 0.2, device=device)
    assert (result.solver, alone.solver) == ("glasso+dual_gradient", "glasso")
    assert result.route[0].stops == {"converged": 1, "too dense": 1}
    assert result.converged.all()
    assert torch.equal(result.precision[1], alone.precision)
    assert_agrees_with_the_cpu(tg.solve, S[:1], 0.002, torch.float64, device, plain)


def test_no_solution_is_found_out_and_spoils_no_other(device):
    S = np.stack([factor_model(70, 90), factor_model(70, 90) - 0.9 * np.eye(70), np.eye(70)])
    S[2, 0, 1] = np.nan
    with pytest.raises(tg.UnboundedError, match="member 1"):
        tg.solve(S[:2], 0.01, device=device)
    with pytest.raises(ValueError, match="must be finite"):
        tg.solve(S, 0.01, device=device)
    S = torch.tensor(S, device=device, requires_grad=True)
    result = tg.solve(S, 0.01, on_error="nan")
    assert result.converged.tolist() == [True, False, False]
    assert result.precision[1:].isnan().all()
    result.precision[0].sum().backward()
    assert S.grad[0].isfinite().all()
    assert not S.grad[1:].any()


def test_screened_blocks_go_to_the_engine_for_their_size(device, monkeypatch):
    S = shuffled_blocks([1, 3, 20, 90])
    whole = tg.solve(S, 0.15, device=device)
    monkeypatch.setattr("torchglasso._lasso.routes.GROUP_OVERHEAD", 1)
    first = tg.solve(S, 0.2, device=device)
    for init in (None, first):
        result = tg.solve(S, 0.15, init=init, device=device)
        assert result.solver == "glasso+dual_gradient"
        torch.testing.assert_close(result.precision, whole.precision, rtol=0, atol=2e-3)


@pytest.mark.filterwarnings("ignore::torchglasso.select.GridEdgeWarning")
def test_the_functions_around_a_solve_use_it(gpu):
    X = tg.datasets.sample(tg.datasets.ar2(70), 200, seed=0).float()
    calls = [
        lambda: tg.path(tg.correlation(X), [0.2, 0.1]),
        lambda: tg.select.ebic(tg.correlation(X), n_samples=200, alphas=[0.3, 0.2]),
        lambda: tg.sting(X, 0.1),
        lambda: tg.nn.FeaturePrecision(70, 0.1)(X),
        lambda: tg.pista(tg.correlation(cases.fmri_windows(1, 70)), 0.1),
    ]
    for call in calls * 2:  # The kernels' checks are over by the second time.
        with Launches() as seen:
            call()
        assert "sweeps.columns.lasso_kernel" in seen.launches


@pytest.mark.parametrize("budget", [0, 1, 2, 3])
def test_any_budget_gives_a_valid_answer_and_a_true_bound(budget, device):
    case, S = cases.load("fmri200"), torch.tensor(cases.load("fmri200").S, device=device).float()
    start = tg.solve(S, 0.3)
    for init in (None, start):
        result = tg.solve(S.requires_grad_(), 0.1, wait=False, max_iter=budget, init=init)
        assert_valid(result)
        assert result.n_iter == budget
        assert case.excess(array(result.precision)) <= result.gap
        assert torch.autograd.grad(result.precision.sum(), S)[0].isfinite().all()
    with pytest.warns(tg.ConvergenceWarning, match="Raise max_iter"):
        assert tg.solve(S, 0.1, max_iter=budget).gap < np.inf
    assert case.excess(array(result.precision)) <= case.excess(array(start.precision)) + 1e-6


def test_a_step_on_384_features_makes_no_wait(fmri200, plain):
    def step(**options):
        X = torch.tensor(cases.samples("clinc_minilm.npz")[:512]).float()
        X = (X / X.std()).requires_grad_()
        layer = tg.nn.FeaturePrecision(384, 0.2, learn_alpha=True, **options)
        with Launches() as seen:
            layer.log_prob(X).mean().backward()
        return seen, X.grad, layer.layer.last_result

    seen, gradient, result = step(wait=False)
    assert seen.waits == []
    assert result.converged
    expected = plain(step)[1]
    assert torch.dist(gradient, expected) <= 0.01 * expected.norm()


def test_the_launches_without_waiting_do_not_depend_on_values(fmri200):
    traces = []
    for S in (fmri200[:80, :80], torch.eye(80), torch.full((80, 80), torch.nan)):
        with Launches() as seen:
            tg.pista(S.clone().requires_grad_(), 0.1, wait=False).precision.sum().backward()
        traces.append((seen.launches, [launch.programs for launch in seen.kernels], seen.waits))
    assert traces[0] == traces[1] == traces[2]
    assert traces[0][2] == []


@pytest.mark.parametrize("p", [20, 80])
def test_a_captured_layer_reads_and_writes_its_start_in_place(p, fmri200, monkeypatch):
    layer, problems = tg.nn.SparsePrecision(0.1, wait=False), (fmri200[:p, :p], fmri200[-p:, -p:])
    layer(problems[0])
    (kept,) = layer._starts._fixed.values()
    address = kept.precision.data_ptr()
    monkeypatch.setattr(_precision, "is_capturing", lambda _: True)
    results = [layer.solve(S) for S in itertools.chain(problems, problems[1:])]
    assert [bool(result.n_iter) for result in results] == [False, True, False]
    assert kept.precision.data_ptr() == address
    assert torch.equal(kept.precision, results[-1].precision)
