"""The backward pass in Triton, for any size: settle the weakest edges, and then solve for V."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.adjoint import MAX_STEPS, NEAR_GAP, RTOL, gradient_rtol
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.host import some, to_host
from ..._foundations.linalg import invert_unchecked
from ..._kernels.common import dispatch, rules
from ..system import System
from .sweeps import Run, rule_for

_PATIENCE = 2 * rules.PATIENCE["glasso"]  # Dense algebra is a poorer substitute here.
_BUDGET = 21  # The steps with wait=False, unless max_iter allows more.


def sweeps_adjoint(
    system: System, settings: Settings, panels: int = 0
) -> tuple[Tensor, Tensor, np.ndarray]:
    """It leaves the problems that are far from their optimum, too dense, or stalled.

    With ``wait=False`` it keeps them all, and differentiates one that has not settled where the
    solve left it. It then measures nothing, as nothing could be done about it.
    """
    system, kernels = system.flat(), dispatch.sweeps()
    S, rtol = system.S, gradient_rtol(settings, system.S.dtype)
    panels = panels or kernels.state.panels_for(S)
    is_full = panels == rules.MOST_PANELS
    if not is_full:
        memory.require(16 * S.nbytes, S.device, "The backward pass", memory.IN_PARTS)
    run = Run(S, system.alpha, settings.penalize_diagonal, 1, panels, panels if is_full else 1)
    rule = rule_for(rtol**2 / 2, S, not settings.wait)
    rule = rule._replace(settles=True, patience=max(rule.patience, _PATIENCE))
    # A full device has the time, and learns from the sweeps which graphs are too dense for it.
    settles = is_full or not settings.in_layer
    if settles:
        run.begin(WarmStart(system.precision, system.dual), rule)
        _settle(run, system.gap.flatten(), settings)
    with full_precision(S):
        if not (settles and settings.wait):
            kernels.adjoint.take_precision(
                run.state, system.precision, (2 * NEAR_GAP) ** 0.5 * settles
            )
            run.state.dual = invert_unchecked(run.state.precision)
        most_gap = NEAR_GAP if settings.wait else math.inf
        demands = kernels.adjoint.Demands(
            most_gap, rule.densest, RTOL[S.dtype], settles and settings.wait
        )
        iterate = kernels.adjoint.begin(run.state, system.upstream, system.gap, demands)
        kind = kernels.LinearSweeps if is_full else kernels.Conjugate
        return _solve(run.state, kind(run.state, iterate, rtol, _PATIENCE), settings)


def _settle(run: Run, gap: Tensor, settings: Settings) -> None:
    """Resume the forward sweeps until no edge is in doubt."""
    run.state.running.mul_(gap <= (NEAR_GAP if settings.wait else math.inf))
    is_full = run.state.panels == rules.MOST_PANELS
    for count in (4, 2) if is_full else (10,):  # Fewer are seldom enough.
        run.sweep(count)
    while settings.wait and run.sweeps < MAX_STEPS and some(to_host(run.state.running)[0]):
        if run.sweeps > 16:
            run.state.add_panels()
        for count in (2, 2) if run.state.panels == rules.MOST_PANELS else (4,):
            run.sweep(count)


def _solve(state: Any, method: Any, settings: Settings) -> tuple[Tensor, Tensor, np.ndarray]:
    """Take bursts of steps, until each error is accepted or has stopped falling."""
    finish, rtol = dispatch.sweeps().adjoint.finish, RTOL[state.dual.dtype]
    if not settings.wait:
        for _ in range(max(_BUDGET, settings.max_iter or 0)):
            method.step()
        solution, sign, *_ = finish(state, None, rtol)
        return solution, sign, np.ones(state.count, dtype=bool)
    before = np.full(state.count, np.inf)
    burst = method.BURST * (3 if settings.in_layer else 2) // 2  # A layer would rather not wait.
    for _ in range(MAX_STEPS // burst):
        for _ in range(burst):
            method.step()
        solution, sign, table = finish(state, method.product(), rtol)
        ((excess, is_running),) = to_host(table)
        goes_on = (is_running != 0) & (excess > 1) & (excess < 0.8 * before)
        if not some(goes_on):
            break
        before = np.where(goes_on, excess, 0)
    return solution, sign, excess <= 1
