"""What every solver promises, on a table of problems."""

import warnings

import numpy as np
import pytest
import torch

import torchglasso as tg

from ..problems import (
    PROBLEMS,
    array,
    assert_certified,
    assert_valid,
    factor_model,
    known_optimum,
    optimum,
    penalty_matrix,
    shuffled_blocks,
)

each_problem = pytest.mark.parametrize("name", PROBLEMS)


def run(solver, name, **options):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    result = solver(S, alpha, penalize_diagonal=penalize_diagonal, **options)
    assert_certified(result, S, penalty_matrix(S, alpha, penalize_diagonal), known_optimum(name))
    return result


@each_problem
def test_reaches_the_default_tolerance(solver, name, dtype, device):
    result = run(solver, name, dtype=dtype)
    assert result.converged
    assert result.gap <= (1e-8 if dtype == torch.float64 else 1e-5)
    assert (result.precision.dtype, result.precision.device.type) == (dtype, device)


@each_problem
@pytest.mark.parametrize("screen", [True, False])
def test_a_tight_solve_finds_the_exact_graph(solver, name, screen):
    result, best = run(solver, name, tol=1e-18, screen=screen), known_optimum(name)
    assert len(best) < np.count_nonzero(best) < best.size
    np.testing.assert_array_equal(array(result.precision) != 0, best != 0)
    np.testing.assert_allclose(array(result.precision), best, atol=1e-6)


@each_problem
@pytest.mark.parametrize("max_iter", [0, 1, 2, 5])
def test_stopped_early_is_still_certified(solver, name, dtype, max_iter):
    with pytest.warns(tg.ConvergenceWarning, match="gap is .* Raise max_iter") as caught:
        result = run(solver, name, dtype=dtype, max_iter=max_iter, tol=1e-22)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.converged
    assert result.n_iter == max_iter
    assert result.gap.isfinite() or name in ("indefinite", "singular with free edges")


def test_an_unreachable_tolerance_ends_long_before_the_budget(solver, dtype):
    with pytest.warns(tg.ConvergenceWarning, match="Rounding"):
        result = run(solver, "strong", dtype=dtype, tol=0, max_iter=10**6)
    assert result.n_iter < 3000
    assert result.gap < 1e3 * torch.finfo(dtype).eps


@each_problem
def test_a_warm_restart_ends_at_once(solver, name):
    assert run(solver, name, init=run(solver, name, tol=1e-9)).n_iter == 0


@each_problem
@pytest.mark.parametrize("start", ["huge", "tiny", "dense", "other alpha", "near"])
def test_any_start_converges(solver, name, start):
    S, best = PROBLEMS[name][0], known_optimum(name)
    noise = np.random.default_rng(0).normal(size=S.shape)
    init = {
        "huge": lambda: 1e9 * np.eye(len(S)),
        "tiny": lambda: 1e-9 * best,
        "dense": lambda: noise @ noise.T + 1e-6 * np.eye(len(S)),
        "other alpha": lambda: solver(S, 0.35),
        "near": lambda: best + 1e-4 * noise @ noise.T,
    }[start]()
    assert run(solver, name, init=init).converged


def test_a_batch_equals_the_loop(solver, monkeypatch):
    # With few panels, a GPU's problems all take the same first burst of sweeps.
    monkeypatch.setattr("torchglasso._kernels.common.rules.FEWEST_PANELS", 8)
    members = [factor_model(20, 50, seed, strength=seed / 3) for seed in range(4)]
    S = np.stack([*members, np.eye(20), shuffled_blocks([2, 7, 11])]).reshape(2, 3, 20, 20)
    alpha = np.array([0.1, 0.2, 0.15])[:, None, None]
    batch = solver(S, alpha)
    assert batch.precision.shape == batch.covariance.shape == S.shape
    assert batch.gap.shape == batch.objective.shape == batch.n_iter.shape == (2, 3)
    assert batch.converged.all()
    assert len(batch.n_iter.unique()) > 2
    for i, j in np.ndindex(2, 3):
        penalty = penalty_matrix(S[i, j], alpha[j])
        assert_certified(batch[i, j], S[i, j], penalty, optimum(S[i, j], penalty))
        assert abs(batch.objective[i, j] - solver(S[i, j], alpha[j]).objective) <= 20 * 1e-8


def test_alpha_can_make_the_batch(solver):
    result = solver(
        PROBLEMS["weak"][0],
        torch.tensor([0.05, 0.2, 2, np.inf])[:, None, None],
        penalize_diagonal=False,
    )
    edges = [len(member.edges()) for member in result]
    assert edges[0] > edges[1] > edges[2] == edges[3] == 0
    with pytest.raises(IndexError, match="no problem -5 in a batch of 4"):
        result[-5]


def test_an_empty_batch(solver):
    result = solver(np.zeros((0, 4, 4)), 0.1)
    assert result.precision.shape == result.covariance.shape == (0, 4, 4)


def test_no_penalty_gives_the_inverse(solver):
    S = factor_model(10, 30)
    np.testing.assert_allclose(
        array(solver(S, 0, tol=1e-18).precision), np.linalg.inv(S), atol=1e-6
    )


def test_the_input_is_not_modified(solver, device):
    S, alpha = (torch.tensor(x, device=device) for x in PROBLEMS["per edge"][:2])
    init = torch.eye(len(S), dtype=S.dtype, device=device)
    before = [x.clone() for x in (S, alpha, init)]
    solver(S, alpha, init=init)
    assert all(map(torch.equal, before, (S, alpha, init)))


@pytest.mark.parametrize("name", ["strong", "blocks"])
def test_the_callback_sees_true_bounds(solver, name):
    seen = []
    result = run(solver, name, callback=seen.append)
    p = len(result.precision)
    assert [info.iteration for info in seen] == list(range(1, len(seen) + 1))
    # Blocks wait for one another before they fall back, which takes calls but no iterations.
    assert len(seen) >= result.n_iter if name == "blocks" else len(seen) == result.n_iter
    assert all((info.objective - result.objective) / p <= info.gap + 1e-14 for info in seen)
    assert all(info.objective.isfinite() for info in seen)
    assert seen[-1].gap == result.gap


def test_the_callback_can_stop_the_run(solver):
    with pytest.warns(tg.ConvergenceWarning, match="callback"):
        result = run(solver, "blocks", callback=lambda info: info.iteration == 2)
    assert result.n_iter == 2


def test_the_progress_bar(solver, capsys):
    run(solver, "weak")  # A first solve may say that it is compiling.
    capsys.readouterr()
    run(solver, "weak")
    assert capsys.readouterr().err == ""
    run(solver, "weak", progress=True)
    assert "gap" in capsys.readouterr().err


def test_one_warning_for_a_batch(solver):
    S = np.stack([np.eye(20), *(factor_model(20, 30, seed) for seed in range(3))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solver(S, 0.05, max_iter=1)
    assert len(caught) == 1
    assert "3 of 4" in str(caught[0].message)
    assert result.converged.tolist() == [True, False, False, False]
    assert_valid(result)


def test_autocast_and_tf32_change_nothing(solver, device):
    flags = torch.backends.cuda.matmul if device == "cuda" else torch.backends.mkldnn.matmul
    inside = []

    def look(_):
        inside.append((flags.fp32_precision, torch.is_autocast_enabled(device)))

    plain = run(solver, "strong", dtype=torch.float32, callback=look)
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        with torch.autocast(device, dtype=torch.bfloat16):
            result = run(solver, "strong", dtype=torch.float32, callback=look)
        assert flags.fp32_precision == "tf32"
    finally:
        flags.fp32_precision = before
    assert inside[-1] == ("ieee", False)
    torch.testing.assert_close(result.precision, plain.precision)
