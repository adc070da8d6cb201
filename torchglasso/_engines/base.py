"""What the solve asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from .._problem.arguments import Arguments
from .._problem.dual_point import Start
from .._problem.result import Result
from .._problem.settings import Settings
from .adjoint import Adjoint, Forward, dense_adjoint
from .answers import Answers
from .monitor import Monitor


class Turn(NamedTuple):
    """An engine's turn at some blocks of a group."""

    answers: Answers  # The blocks, their starts, and where to record what is found.
    mask: np.ndarray  # The blocks that are still open.
    max_iter: int  # For each block, over all its turns.
    has_fallback: bool  # Is there an engine to leave a stalled block to?
    monitor: Monitor


class Launched(NamedTuple):
    """What came of a batch that an engine took whole."""

    result: Result
    # Is it final? If not, only the members that have converged have answers.
    complete: bool = True
    # The reports of an engine on a device, in which the host may look for faults.
    table: Tensor | None = None


class Engine(ABC):
    """One way to run one algorithm: it takes blocks and a start, and records certified answers."""

    name: str  # The algorithm's, for ``Result.solver``.
    default_max_iter: int
    copies: int  # The matrices of a block's size that it holds at its peak.
    on_host: ClassVar[bool] = False  # Does it compute in C++, wherever the problem is?

    @abstractmethod
    def run(self, turn: Turn) -> Iterator[float]:
        """Work until each block converges, stalls or has had its iterations.

        Yield an estimate of the worst gap per variable whenever there is progress to show.
        """

    def solve_whole(
        self, arguments: Arguments, start: Start | None, settings: Settings
    ) -> Launched:
        """Check, rescale, solve and assemble a batch as it came, if this engine can."""
        raise NotImplementedError(f"{self.name} takes only checked blocks")

    def adjoint(
        self, known: Forward, upstream: Tensor, penalize_diagonal: bool, tol: float
    ) -> Adjoint:
        """Solve the backward pass's system for a flat batch that was solved to ``tol``.

        By default, by dense algebra.
        """
        return dense_adjoint(known, upstream, penalize_diagonal)

    def adopt(self, answers: Answers, start: Start) -> bool:
        """Take a start as the user gave it, or return False to have it certified first."""
        return False

    def alone(self) -> tuple["Engine", ...]:
        """Return the chain that runs this algorithm and no other."""
        return (self,)


def fell_back(init: object, primal: str) -> bool:
    """A primal method that stalled on the start's problem would stall again on one so like it."""
    return isinstance(init, Result) and init.solver == f"{primal}+dual_gradient"
