"""A call leaves the user's process as it found it, and can be forked from and interrupted."""

import os
import signal

import pytest
import torch

import torchglasso as tg

from ..problems import factor_model
from ..processes import python

# A hang ends in a traceback, and so fails the test in minutes.
CALLS = """
import faulthandler, os, sys, warnings
import numpy as np, scipy.linalg, threadpoolctl, torch, torchglasso as tg

warnings.simplefilter("ignore", UserWarning)
X = tg.datasets.sample(tg.datasets.chain(200), 400, seed=0)
S = tg.correlation(X)

def step():
    own = S.detach().requires_grad_()
    torch.autograd.grad(tg.solve(own, 0.2).precision, own, S)

CALLS = [
    lambda: tg.solve(S, 0.2, scale="mean"),
    step,
    lambda: tg.pista(S, 0.2, dtype=torch.float32),
    lambda: tg.refit(S, tg.solve(S, 0.3)),
    lambda: tg.path(tg.correlation(X), n_alphas=3, min_ratio=0.5),
    lambda: tg.sting(X, 0.3),
    lambda: tg.graphs.neighborhood_lasso(S, 0.2),
    lambda: tg.models.joint(S.expand(2, 200, 200), 0.3, 0.05),
    lambda: tg.select.ebic(S, n_alphas=3, min_ratio=0.5),
    lambda: tg.inference.edge_tests(S),
]
"""

FACTORISATIONS = """
def state():
    flags = torch.get_float32_matmul_precision(), torch.get_default_dtype(), np.geterr()
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
    is_subnormal_kept = bool(torch.tensor(1e-38) / 100 > 0)
    return flags, pools, random, dict(os.environ), torch.get_num_threads(), is_subnormal_kept

torch.set_num_threads(8)
torch.set_float32_matmul_precision("high")
threadpoolctl.threadpool_limits(int(sys.argv[1]), "blas")
A = np.random.default_rng(0).normal(size=(500, 500))
CALLS.append(lambda: tg.nn.SparseGaussianMixture(2, 200, 0.5).fit(X, max_iter=2, seed=0))
before = state()
for call in CALLS:
    call()
    faulthandler.dump_traceback_later(120, exit=True)
    scipy.linalg.lu_factor(A)
    scipy.linalg.cho_factor(A @ A.T)
    np.linalg.solve(A, A[0])
    np.linalg.cholesky(A @ A.T)
    faulthandler.cancel_dump_traceback_later()
    assert state() == before
print("returned")
"""


@pytest.mark.slow
@pytest.mark.parametrize("count", ["4", "8"])
def test_other_libraries_are_left_alone(count):
    assert "returned" in python("-c", CALLS + FACTORISATIONS, count, OPENBLAS_THREAD_TIMEOUT=None)


FORK = """
torch.set_num_threads(int(sys.argv[1]))
for call in CALLS:
    call()
if os.fork() == 0:
    signal.alarm(120)
    for call in CALLS:
        call()
    os._exit(torch.get_num_threads())
print("threads", os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork")
@pytest.mark.parametrize("count", ["2", "8"])
def test_a_forked_child_solves_and_keeps_its_setting(count):
    assert f"threads {count}" in python("-c", "import signal" + CALLS + FORK, count)


class Alarm(Exception):
    pass


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="This system has no timers")
@pytest.mark.parametrize(
    "method", ["neighborhood_lasso", "symmetric_lasso", "paired_group_lasso", "space", "edge_out"]
)
def test_a_signal_is_handled_inside_the_graph_estimators_cpp(method):
    """Only a handler that runs while the operator does is called from the watching generator."""
    S, callers = torch.tensor(factor_model(700, 60)), []
    estimate = getattr(tg.graphs, method)
    expected = estimate(S[:20, :20], 0.2).estimate

    def handler(_, frame):
        callers.append(frame.f_code.co_name)
        if callers[-1] == "answers":
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            raise Alarm

    before = signal.signal(signal.SIGVTALRM, handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.01, 0.01)
    try:
        with pytest.raises(Alarm):
            estimate(S.expand(4, 700, 700), 0.002)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert torch.equal(estimate(S[:20, :20], 0.2).estimate, expected)
