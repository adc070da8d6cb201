"""What is particular to the C++ solvers."""

import signal
import time

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases
from torchglasso._core.problem import Problem
from torchglasso._core.settings import Settings
from torchglasso._core.state import State
from torchglasso._core.warm_start import WarmStart, read_start
from torchglasso._kernels.common.exchange import Status
from torchglasso._kernels.operators import native
from torchglasso._lasso import forward, routes
from torchglasso._lasso.engines.native import GLASSO

from ..problems import (
    PROBLEMS,
    array,
    assert_certified,
    factor_model,
    known_optimum,
    objective,
    penalty_matrix,
    shuffled_blocks,
)
from ..processes import finish, start

SOLVERS = [tg.glasso, tg.pglasso, tg.dpglasso]


@pytest.fixture
def unaided(monkeypatch):
    """Take the fallbacks away, which would otherwise hide a fault in the fast form."""
    route_for = forward.route_for
    monkeypatch.setattr(
        forward, "route_for", lambda x: [GLASSO] if x.in_cpp and x.size < 1025 else route_for(x)
    )


def excess(result, S, penalty, best):
    return (objective(S, penalty, array(result.precision)) - float(best.objective)) / len(S)


@pytest.mark.parametrize("name", cases.NAMES)
def test_the_nine_cases(name, dtype, unaided, threads):
    threads(2)
    case, tol = cases.load(name), cases.EQUAL_ACCURACY if dtype == torch.float64 else None
    result = tg.solve(case.S, case.alpha, tol=tol, dtype=dtype)
    assert (result.solver, len(result.route), bool(result.converged)) == ("glasso", 1, True)
    assert torch.equal(result.precision, result.precision.T)
    assert case.excess(array(result.precision)) <= result.gap
    assert int(result.precision.count_nonzero()) == pytest.approx(case.nonzeros, rel=0.03)


@pytest.mark.parametrize("solver", [tg.pglasso, tg.dpglasso])
@pytest.mark.parametrize("name", ["weak", "strong", "few samples", "per edge", "large", "blocks"])
def test_the_primal_methods_converge_unaided(solver, name, dtype):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    result = solver(S, alpha, penalize_diagonal=penalize_diagonal, fallback=False, dtype=dtype)
    assert result.solver == solver.__name__
    assert_certified(result, S, penalty_matrix(S, alpha, penalize_diagonal), known_optimum(name))


@pytest.mark.parametrize("solver", [tg.pglasso, tg.dpglasso])
def test_each_primal_sweep_descends(solver):
    values = []
    for sweeps in range(6):
        with pytest.warns(tg.ConvergenceWarning):
            values.append(solver(*PROBLEMS["strong"][:2], max_iter=sweeps).objective)
    assert (np.diff(values) < 0).all()


@pytest.mark.parametrize("p", [17, 64, 65, 129, 200, 401])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_any_size_and_thread_count_with_a_matrix_penalty(p, count, threads, unaided):
    rng = np.random.default_rng(p)
    S = factor_model(p, p // 2 + 10, strength=0.5) * np.outer(*[rng.uniform(0.7, 1.5, p)] * 2)
    penalty = np.triu(np.where(rng.random((p, p)) < 0.1, np.inf, rng.uniform(0.1, 0.3, (p, p))), 1)
    penalty += penalty.T
    best = tg.dual_gradient(S, penalty, tol=1e-11)
    threads(count)
    result = tg.glasso(S, penalty)
    assert -1e-11 <= excess(result, S, penalty, best) <= result.gap
    assert not array(result.precision)[np.isinf(penalty)].any()


def test_a_start_that_clipping_makes_indefinite(unaided):
    S = np.eye(400) + 0.06 * (np.eye(400, k=1) + np.eye(400, k=-1))
    S[:30, :30] = factor_model(30, 3, strength=3)
    clipped = np.sign(S) * np.maximum(np.abs(S) - 0.05, 0) + 0.05 * np.eye(400)
    assert np.linalg.eigvalsh(clipped)[0] < 0
    assert tg.glasso(S, 0.05, penalize_diagonal=False, tol=1e-6).converged


def test_twins_in_different_threads_do_not_diverge(threads, unaided):
    X = np.random.default_rng(0).normal(size=(100, 128))
    X += 0.5 * X[:, :1]
    S = np.corrcoef(np.hstack([X, X + 0.1 * X[::-1]]).T)
    threads(2)
    assert tg.glasso(S, 0.05, tol=1e-12).converged


@pytest.mark.parametrize("solver", SOLVERS)
def test_pausing_changes_nothing(solver, monkeypatch):
    S = np.stack([factor_model(80, 60, seed, strength=0.4) for seed in range(3)])
    expected = solver(S, 0.2)
    monkeypatch.setattr(native, "SLICE_SECONDS", 0.0)
    assert torch.equal(solver(S, 0.2).precision, expected.precision)
    assert torch.equal(solver(S, 0.2, progress=True).precision, expected.precision)


@pytest.mark.parametrize(
    "name", ["strong", "few samples", "per edge", "uneven variances", "blocks"]
)
def test_screening_on_the_host_changes_nothing(name, dtype, monkeypatch):
    S, alpha, penalize_diagonal = PROBLEMS[name]
    S, options = (
        torch.tensor(np.stack([S, 3 * S]), dtype=dtype),
        {"penalize_diagonal": penalize_diagonal},
    )
    whole = tg.solve(S, alpha, **options)
    monkeypatch.setattr(routes, "_LARGE", 0)
    staged = tg.solve(S, alpha, **options)
    assert staged._start.dual is None
    duals = (x._start.dense_dual().triu(1) for x in (whole, staged))
    torch.testing.assert_close(*duals)
    for field in ("precision", "gap", "objective", "n_iter", "converged"):
        torch.testing.assert_close(getattr(whole, field), getattr(staged, field))


def test_members_that_one_call_leaves_rejoin_the_batch():
    hard, alpha, _ = PROBLEMS["indefinite"]
    S = torch.tensor(np.stack([factor_model(20, 50), hard, hard * np.nan, factor_model(20, 9)]))
    options = {"penalize_diagonal": False, "on_error": "nan"}
    result = tg.solve(S.view(2, 2, 20, 20), alpha, **options)
    assert result.converged.flatten().tolist() == [True, True, False, True]
    alone = torch.stack([tg.solve(member, alpha, **options).objective for member in S])
    torch.testing.assert_close(result.objective.flatten(), alone, equal_nan=True)
    assert not tg.solve(S.view(2, 2, 20, 20), alpha, init=result, **options).n_iter.any()


def test_an_unrelated_start_costs_no_sweeps(dtype):
    S, other = (np.stack([factor_model(40, 60, k + i) for i in range(8)]) for k in (0, 8))
    cold = tg.solve(S, 0.1, dtype=dtype)
    warm = tg.solve(S, 0.1, init=tg.solve(other, 0.1, dtype=dtype), dtype=dtype)
    assert (warm.n_iter <= cold.n_iter).all()


@pytest.mark.parametrize("size", [4, 100])
def test_an_indefinite_stationary_point_is_not_certified(size):
    """Θ = S⁻¹ has δ = 0 whatever its signs, so only the proof of definiteness can refuse it."""
    S = np.eye(size) * 1.8 - 0.8
    start = WarmStart(torch.tensor(np.linalg.inv(S)), torch.tensor(S))
    problem = Problem(S, 0.0, Settings(max_iter=0, init=start), in_cpp=True)
    (found,) = GLASSO.run(problem, State.new(problem, read_start(problem)))
    assert (found.status, found.gap) == (Status.STALLED, np.inf)
    assert torch.equal(found.point.precision[0], torch.eye(size))


def test_subnormal_numbers_survive_a_solve():
    tg.glasso(*PROBLEMS["large"][:2])
    assert np.float32(1e-38) / np.float32(100) > 0


LONG_SOLVE = """
import signal, torchglasso as tg
signal.signal(signal.SIGINT, signal.default_int_handler)
S = tg.correlation(tg.datasets.sample(tg.datasets.chain(2500), 100, seed=0))
tg.glasso(S[:3, :3], 0.1)
try:
    print("solving", flush=True)
    tg.pglasso(S, 0.05, fallback=False)
except KeyboardInterrupt:
    print("interrupted", bool(tg.glasso(S[:9, :9], 0.1).converged))
"""


def test_an_interrupt_ends_a_long_solve():
    process = start("-c", LONG_SOLVE)
    assert "solving\n" in process.stdout
    time.sleep(2)
    process.send_signal(signal.SIGINT)
    assert "interrupted True" in finish(process)


def test_a_crowded_machine_changes_no_answer(threads):
    """With far more threads than cores, the workers soon take turns on one."""
    S = factor_model(400, 200, strength=0.4)
    threads(32)
    first, *others = (tg.glasso(S, 0.2).precision for _ in range(6))
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("earlier", [tg.glasso, tg.dual_gradient])
@pytest.mark.parametrize("kind", [torch.float64, torch.float32])
def test_a_start_is_read_in_place_whatever_its_blocks(earlier, kind, dtype, unaided):
    units = np.geomspace(0.3, 3, 120)
    S = np.stack([shuffled_blocks([1, 9, 30, 80]), factor_model(120, 80)]) * np.outer(units, units)
    penalty = 0.15 * np.outer(units, units)
    start = earlier(S, penalty, dtype=kind, tol=1e-7, screen=earlier is tg.glasso)
    assert not tg.glasso(S, penalty, init=start, dtype=dtype, tol=1e-5).n_iter.any()
    penalty[5, :5] = penalty[:5, 5] = np.inf
    assert start.precision[1, 5, :5].any()
    assert not tg.glasso(S, penalty, init=start, dtype=dtype).precision[:, 5, :5].any()
