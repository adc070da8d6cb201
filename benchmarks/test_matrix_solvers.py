"""The matrix solvers on the nine cases, the cost of an iteration, and a large batch."""

import time
import timeit
import warnings

import numpy as np
import pytest
import torch

import torchglasso as tg
from tests.instruments import Memory, Work
from torchglasso._kernels.plain import sparse
from torchglasso._lasso.solvers.pista import Pista

from . import cases


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["float64", "float32"])
@pytest.mark.parametrize("solver", ["pista", "dual_gradient", "solve"])
@pytest.mark.parametrize("name", cases.NAMES)
def test_case(measure, report, name, solver, dtype, device):
    case = cases.load(name)
    S = torch.from_numpy(case.S).to(device, dtype)
    tol = cases.EQUAL_ACCURACY if dtype == torch.float64 else None
    result = measure(lambda: getattr(tg, solver)(S, case.alpha, tol=tol), group=name, rounds=1)
    excess = case.excess(result.precision.cpu().numpy())
    report(solver=result.solver, n_iter=int(result.n_iter), gap=float(result.gap), excess=excess)
    assert result.converged
    assert excess <= result.gap


WAYS = {
    # Alone, pISTA may never converge on real data, so it is cut short, and its gap reported.
    "pista alone": lambda S, alpha: tg.pista(S, alpha, fallback=False, max_iter=30),
    "pista": tg.pista,
    "solve": tg.solve,
}


@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", [*cases.NAMES, 16, 32, 64, 200])
def test_hand_over(measure, report, name, way, device):
    """Time pISTA alone, with its hand-over, and solve, on a case or on 16 windows of fMRI."""
    if isinstance(name, int):
        S, alpha = tg.correlation(cases.fmri_windows(16, name)), 0.1
    else:
        S, alpha = torch.from_numpy(cases.load(name).S), cases.load(name).alpha
    S, rounds = S.to(device, torch.float32), 1 if S.shape[-1] > 1000 else 3
    result = measure(lambda: WAYS[way](S, alpha), group=f"hand-over {name}", rounds=rounds)
    report(solver=result.solver, n_iter=int(result.n_iter.max()), gap=float(result.gap.max()))
    assert result.converged.all() or way == "pista alone"


@pytest.mark.parametrize(
    "name", ["chain1000", "planar1000", "ar2_500", "fmri200", "sp500", "isolet"]
)
def test_work(measure, report, name, monkeypatch):
    """Count pISTA's cubic work in p × p products, with sparse products charged as dense ones."""
    monkeypatch.setattr(sparse, "pays", lambda _: False)
    case = cases.load(name)
    with Work(len(case.S)) as work:
        result = measure(lambda: tg.pista(case.S, case.alpha, tol=1e-6), group="work", rounds=1)
    report(products=work.products)
    assert result.converged


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["float64", "float32"])
@pytest.mark.parametrize(("p", "alpha"), [(1000, 0.4), (2000, 0.3)])
def test_pista_iteration(measure, report, p, alpha, dtype, monkeypatch):
    """Compare iterations with two dense products, an inverse, and a factorisation per trial."""
    S = tg.correlation(tg.datasets.sample(tg.datasets.chain(p), 3 * p // 100, seed=0), dtype=dtype)
    with Memory() as memory:
        precision = tg.pista(S, alpha, fallback=False, tol=1e-5).precision

    steps, trials = [], []
    step, attempt = Pista.step, Pista._attempt

    def timed_step(solver):
        start = time.perf_counter()
        step(solver)
        steps.append(time.perf_counter() - start)

    monkeypatch.setattr(Pista, "step", timed_step)
    monkeypatch.setattr(Pista, "_attempt", lambda *a: trials.append(1) or attempt(*a))
    result = measure(lambda: tg.pista(S, alpha, fallback=False, tol=1e-5), group="iteration")

    factor = torch.linalg.cholesky(precision)
    product, factorisation, inverse = (
        np.median(timeit.repeat(call, number=1, repeat=9))
        for call in (
            lambda: S @ precision,
            lambda: torch.linalg.cholesky_ex(precision),
            lambda: torch.cholesky_inverse(factor),
        )
    )
    floor = len(steps) * (2 * product + inverse) + len(trials) * factorisation
    report(over_dense_algebra=float(sum(steps) / floor), peak_matrices=memory.peak / S.nbytes)
    assert result.converged


@pytest.mark.parametrize("solver", ["pista", "dual_gradient", "solve"])
def test_bootstraps(measure, solver, device):
    S = torch.from_numpy(cases.bfi_bootstraps()).to(device)
    assert measure(
        lambda: getattr(tg, solver)(S, 0.05, tol=1e-6), group="bootstraps"
    ).converged.all()


def test_bootstraps_scikit_learn(measure, report):
    """scikit-learn at its defaults, on one BLAS thread, which is its fastest at this size."""
    from sklearn.covariance import graphical_lasso
    from threadpoolctl import threadpool_limits

    batch = cases.bfi_bootstraps()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = measure(
            lambda: [graphical_lasso(S + 0.05 * np.eye(25), 0.05)[1] for S in batch],
            group="bootstraps",
            rounds=1,
        )
    values = [cases.objective(S, 0.05, fit) for S, fit in zip(batch, fits, strict=True)]
    report(worst_excess=float((values - tg.solve(batch, 0.05).objective.numpy()).max() / 25))
