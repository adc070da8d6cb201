"""Go on in float64 with the float32 problems that have stalled.

In float32 a certificate must allow for the rounding of every entry of W, which ruins it once tr Θ
is large. Rounding Θ alone does far less harm. So the answer is found in float64, rounded as the
user will get it, and certified in float64.
"""

import copy
from collections.abc import Iterator

import numpy as np
import torch

from ..._core.certificate import least_linear
from ..._core.engine import Engine, follow
from ..._core.in_blocks import Bound
from ..._core.problem import Problem
from ..._core.state import State
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.host import to_host
from ..._foundations.linalg import diagonal, symmetric_part
from ..._kernels.common import rules
from ..._kernels.common.exchange import Status
from ..splitting import split

_EPS = torch.finfo(torch.float32).eps
_LEAST_TOL = _EPS**2 / 100  # Rounding the answer adds more than this.


class InFloat64(Engine):
    def __init__(self, *engines: Engine) -> None:
        self.engines = engines

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        memory.require(
            16 * problem.S.nbytes,
            problem.S.device,
            f"Going on in float64 with {len(problem):,} problem(s) that stalled in float32",
            "A larger alpha or tol lets float32 finish.",
        )
        wide = copy.copy(problem.check())
        wide.S = symmetric_part(problem.S.double())
        wide.penalty = problem.penalty.double()
        wide.dtype = torch.float64
        tighter = copy.copy(wide)
        tighter.tol = max(problem.tol / 4, _LEAST_TOL)
        found = State.new(wide, _converted(state.point, torch.float64), state.n_iter)
        for _ in follow(self.engines, tighter, found):
            if problem.is_watched:
                yield _rounded(wide, found)
        yield _rounded(wide, found)


def _rounded(problem: Problem, found: State) -> State:
    """Round the answers to float32, and certify them as they then are."""
    point = _converted(found.point, torch.float32)
    state = State.new(problem, _converted(point, torch.float64), found.n_iter)
    state.is_new = False
    state.objective[:] = np.inf
    growth = to_host(diagonal(point.precision))[0] * problem.diagonal
    state.culprit = np.where(found.has_failed, found.culprit, growth.argmax(1))
    # An answer that rests on less than the rounding of S is none.
    failed = found.has_failed | (found.linear <= least_linear(point.precision) * growth.max(1))
    state.status[failed] = Status.UNBOUNDED
    state.gap[failed] = state.linear[failed] = np.nan
    for _ in follow([Bound(split)], problem, state):
        pass
    state.gap += (rules.ROUNDING * _EPS) ** 2  # The isolated variables are rounded too.
    state.point = _converted(state.point, torch.float32)
    return state


def _converted(point: WarmStart, dtype: torch.dtype) -> WarmStart:
    dual = point.dense_dual()
    return WarmStart(point.precision.to(dtype), None if dual is None else dual.to(dtype))
