"""Whole solves on fake CUDA tensors, which need no GPU.

A real solve on the CPU is recorded, and its transfers to the host are replayed to the fake one, so
both take the same branches. Fake tensors hold no values: any other read of one raises, as does an
operation that mixes devices.
"""

import functools
from unittest import mock

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchglasso as tg
from torchglasso._core import screening
from torchglasso._core.adjoint import solve_adjoint
from torchglasso._core.dual_ascent import DualAscent
from torchglasso._core.settings import Settings
from torchglasso._foundations import host
from torchglasso._foundations.arrays import placement
from torchglasso._kernels.common import dispatch
from torchglasso._kernels.operators import build
from torchglasso._lasso import first_use, routes
from torchglasso._lasso.model import LASSO
from torchglasso._lasso.solvers.gista import Gista
from torchglasso._lasso.solvers.pista import Pista

from ..problems import PROBLEMS, factor_model, shuffled_blocks


class WithoutDriver(TorchFunctionMode):
    """Run on meta the few methods that ask for a device guard, which a CPU build lacks."""

    GUARDED = ("__getitem__", "__setitem__", "__invert__", "copy_", "contiguous")

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func.__name__ not in self.GUARDED or args[0].device.type != "cuda":
            return func(*args, **(kwargs or {}))

        def moved(device):
            return lambda x: torch.empty(x.shape, dtype=x.dtype, device=device)

        assert all(x.is_cuda for x in tree_leaves(args) if isinstance(x, torch.Tensor))
        output = func(*tree_map_only(torch.Tensor, moved("meta"), args))
        return tree_map_only(torch.Tensor, moved("cuda"), output)


class Waits(TorchDispatchMode):
    """Lists the operations that would wait for a real GPU although they read no value."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        output = func(*args, **kwargs)
        crosses = name == "_to_copy" and args[0].device != output.device
        if name in ("_linalg_check_errors", "cholesky_inverse") or (
            crosses and not kwargs.get("non_blocking")
        ):
            self.found.append(name)
        return output


@pytest.fixture
def transfers(monkeypatch):
    recorded, download = [], host._download

    def record(tensor):
        recorded.append(download(tensor).copy())
        return download(tensor)

    monkeypatch.setenv("TORCHGLASSO_KERNELS", "torch")
    monkeypatch.setattr(screening, "_GROUP_OVERHEAD", 0)  # Split as the CPU does.
    monkeypatch.setattr(routes, "has_operators", lambda: False)  # Hand over as a GPU does.
    monkeypatch.setattr(build, "is_available", lambda: False)
    monkeypatch.setattr(host, "_download", record)
    return recorded


BATCH = np.stack(
    [factor_model(12, 20, strength=2), shuffled_blocks([1, 4, 7]), np.eye(12) * np.nan]
)
CALLS = {
    "batch": (BATCH, np.full((1, 1), 0.2), {"on_error": "nan", "max_iter": 8, "tol": 1e-3}),
    "shifted": (
        *PROBLEMS["singular with free edges"][:2],
        {"penalize_diagonal": False, "max_iter": 6},
    ),
    "warm": (BATCH[:2], np.full((1, 1), 0.2), {"init": np.eye(12), "max_iter": 1}),
}


@pytest.mark.filterwarnings("ignore::torchglasso.ConvergenceWarning")
@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.obn, tg.alm, tg.dual_gradient])
@pytest.mark.parametrize("call", CALLS)
def test_nothing_leaves_the_device(solver, call, dtype, transfers, monkeypatch):
    S, alpha, options = CALLS[call]
    solver(S, alpha, dtype=dtype, **options)
    monkeypatch.setattr(host, "_download", lambda _: transfers.pop(0))
    with FakeTensorMode(allow_non_fake_inputs=True):
        S, alpha = (torch.empty(x.shape, dtype=dtype, device="cuda") for x in (S, alpha))
        if "init" in options:
            options = options | {"init": torch.empty_like(S)}
        with WithoutDriver(), Waits() as waits:
            result = solver(S, alpha, **options)
            fields = (
                result.precision,
                result.covariance,
                result.objective,
                result.gap,
                result.n_iter,
            )
    assert {field.device.type for field in fields} == {"cuda"}
    assert waits.found == []
    assert transfers == []


def test_refitting_and_the_backward_pass_stay_on_the_device(dtype, transfers, monkeypatch):
    def run(S, support):
        result, settings = tg.refit(S, support), Settings(penalize_diagonal=False, solver="refit")
        penalty = torch.zeros_like(S).masked_fill(support == 0, torch.inf)
        saved = result.precision, result.gap, result.n_iter, torch.zeros_like(S), S, penalty
        solve = functools.partial(solve_adjoint, LASSO, settings, False)
        return LASSO.gradients(saved, (S, S[:, 0, 0]), (True, True), settings, solve)

    S = torch.tensor(BATCH[:2], dtype=dtype)
    run(S, (S.abs() > 0.5).to(dtype))
    monkeypatch.setattr(host, "_download", lambda _: transfers.pop(0))
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDriver(), Waits() as waits:
        gradients = run(*(torch.empty(S.shape, dtype=dtype, device="cuda") for _ in range(2)))
    assert {gradient.device.type for gradient in gradients} == {"cuda"}
    assert waits.found == []
    assert transfers == []


@pytest.mark.parametrize("solver", [tg.pista, tg.gista, tg.dual_gradient])
@pytest.mark.parametrize("size", [1, 64])
def test_one_transfer_per_trial_and_one_per_iteration(solver, size, transfers, monkeypatch):
    calls = []
    for method in (Pista, Gista, DualAscent):
        for name in ("step", "_attempt"):
            original = getattr(method, name)
            monkeypatch.setattr(method, name, lambda *a, f=original: calls.append(f) or f(*a))
    S = np.stack([factor_model(15, 30, seed, strength=1.5) for seed in range(size)])
    solver(S, 0.1, screen=False)
    setting_up = 2 + 1 + 2  # The checks, iteration 0, and the dual's start with its iteration 0.
    assert 20 < len(transfers) <= len(calls) + setting_up


def test_an_argument_on_the_host_is_pinned_and_cannot_be_captured(monkeypatch):
    pinned, cuda = [], torch.device("cuda")
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: pinned.append(x.shape) or x)
    host._pinned(torch.ones(3, 3), cuda)
    assert pinned == [(3, 3)]
    monkeypatch.setattr(host, "is_capturing", lambda _: True)
    with pytest.raises(ValueError, match="Move it to cuda before the capture"):
        host.moved(torch.ones(3, 3), cuda, torch.float64)


def test_an_argument_that_is_pinned_already_is_copied(monkeypatch):
    given = torch.ones(3, 3)
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda x: x.data_ptr() == given.data_ptr())
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x: x if x.is_pinned() else x.clone())
    for most in (0, 2**26):
        monkeypatch.setattr(host, "_MOST_PINNED", most)
        sent = host._pinned(given.fill_(1), torch.device("cuda"))
        given.zero_()
        assert (sent == 1).all()


@pytest.fixture
def two_gpus(monkeypatch):
    for name, value in {"is_available": True, "device_count": 2, "current_device": 1}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


@pytest.mark.parametrize("name", ["alpha", "shrinkage"])
@pytest.mark.parametrize("shape", [(), (1, 1)])
def test_a_capture_does_not_freeze_a_tensor_of_one_value(name, shape, two_gpus, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    arguments = {"alpha": 0.1, name: torch.full(shape, 0.1)}
    with pytest.raises(ValueError, match="Move it to cuda:1 before the capture"):
        tg.solve(torch.eye(3), **arguments, device="cuda", wait=False)


def test_a_device_with_no_index_is_the_current_one(two_gpus, monkeypatch):
    monkeypatch.delenv("TORCHGLASSO_KERNELS", raising=False)
    monkeypatch.setattr(dispatch, "_is_installed", lambda: True)
    with mock.patch.object(dispatch, "_failed", set()):
        dispatch.give_up_on(dispatch.Kernels.SWEEPS, torch.device("cuda:1"))
        for name, has_failed in [("cuda", True), ("cuda:1", True), ("cuda:0", False)]:
            device, _ = placement(torch.eye(3), name, None)
            assert routes.uses_cpp(Settings(solver="glasso"), device) == has_failed
    assert placement(torch.eye(3), "cpu:0", None)[0] == torch.eye(3).device


def test_a_step_on_384_features_never_waits(monkeypatch):
    """Fake tensors have no addresses, so the kernels are not launched. The emulator runs them."""
    launching, launched = pytest.importorskip("torchglasso._kernels.common.launching"), []

    def launch(kernel, programs, arguments, *_, **__):
        assert all(x.is_cuda for x in arguments if isinstance(x, torch.Tensor))
        launched.append(kernel.kernel.__name__)

    monkeypatch.delenv("TORCHGLASSO_KERNELS", raising=False)
    monkeypatch.setattr(launching.EntryPoint, "launch", launch)
    monkeypatch.setattr(first_use, "works", lambda *_: True)
    monkeypatch.setattr("torchglasso.nn._first_use.works", lambda *_: True)
    monkeypatch.setattr("torchglasso._kernels.sweeps.state._multiprocessors", lambda _: 108)
    layer = tg.nn.FeaturePrecision(384, 0.1, wait=False, warm_start=True)
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDriver(), Waits() as waits:
        layer._apply(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"))
        for _ in range(2):
            S = layer(torch.empty(512, 384, device="cuda"))
        # A CPU build of torch cannot run autograd's engine on CUDA, so this calls what it would.
        settings, gap = Settings(wait=False), S.new_empty(())
        solve = functools.partial(solve_adjoint, LASSO, settings, False)
        gradients = LASSO.gradients((S, gap, gap, S, S, gap), (S, gap), (1, 1), settings, solve)
    assert {x.device.type for x in (S, *gradients)} == {"cuda"}
    assert {"lasso_kernel", "column_kernel"} <= set(launched)
    assert waits.found == []
