"""Solves and training steps on generated problems, which need no data folder."""

import warnings

import pytest
import torch

import torchglasso as tg

from . import cases, training

PROBLEMS = {"one of 200": (1, 200), "one of 1,000": (1, 1000), "256 of 16": (256, 16)}


def generated(name):
    S, _ = training.planar(*PROBLEMS[name])
    return S, 0.15


@pytest.mark.parametrize("solver", ["solve", "pista", "dual_gradient"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_solve(measure, name, solver, device):
    S, alpha = generated(name)
    S, solve = S.to(device), getattr(tg, solver)
    result = measure(lambda: solve(S, alpha, tol=cases.EQUAL_ACCURACY), group=f"solve, {name}")
    assert result.converged.all()


@pytest.mark.parametrize("name", ["one of 200", "256 of 16"])
def test_scikit_learn(measure, report, name):
    """At its defaults, and on one BLAS thread. Its diagonal is free, so it gets S + αI."""
    from sklearn.covariance import graphical_lasso
    from threadpoolctl import threadpool_limits

    S, alpha = generated(name)
    shifted = (S + alpha * torch.eye(S.shape[-1], dtype=S.dtype)).numpy()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = measure(
            lambda: [graphical_lasso(own, alpha)[1] for own in shifted],
            group=f"solve, {name}",
            rounds=1,
        )
    values = [cases.objective(own, alpha, fit) for own, fit in zip(S.numpy(), fits, strict=True)]
    excess = torch.tensor(values, dtype=S.dtype) - tg.solve(S, alpha).objective
    report(worst_excess=float(excess.max()) / S.shape[-1])


@pytest.mark.parametrize("kind", ["warm", "cold", "plain inverse"])
@pytest.mark.parametrize("name", training.GENERATED, ids=lambda name: name.replace("×", "of"))
def test_step(measure, name, kind, device):
    """Forward and backward in float32. A warm step starts from a batch that is 1% different."""
    S, alpha = training.GENERATED[name]()
    S, before = (x.to(device, torch.float32) for x in (training.drifted(S), S))
    init = tg.solve(before, alpha) if kind == "warm" else None
    ridge, upstream = alpha * torch.eye(S.shape[-1], device=device), torch.randn_like(S)
    S.requires_grad_()

    def step():
        is_plain = kind == "plain inverse"
        precision = (S + ridge).inverse() if is_plain else tg.solve(S, alpha, init=init).precision
        return torch.autograd.grad(precision, S, upstream)[0]

    assert measure(step, group=f"training step, {name}", rounds=10).isfinite().all()
