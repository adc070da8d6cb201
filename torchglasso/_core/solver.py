"""What the stepped engine asks of a solver, and the line search that most of them use."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import Batch, put, to_host
from .._kernels.common.dispatch import kernels_for
from .blocks import Blocks
from .certificate import Certificate
from .warm_start import WarmStart


class Solver(Batch, ABC):
    """The state of one algorithm on a batch of blocks. Creating it takes it to iteration 0.

    ``step`` replaces tensors and never writes to those that a certificate has handed out.
    """

    name: ClassVar[str]
    title: ClassVar[str] = ""  # If its name does not tell it from another.
    copies: ClassVar[int] = 12  # The matrices of a block's size that it holds at its peak.
    certifies_for_free: ClassVar[bool] = False
    patience: ClassVar[int] = 200  # As in rules.PATIENCE.
    leaves_together: ClassVar[bool] = False  # Is the next engine the faster one for every block?
    shortest_step: float = 0  # A block whose step is no longer than this goes to the next engine.

    # Each has shape (b,) and describes the current iterate.
    estimate: Tensor  # Cheap, and roughly proportional to the block's gap.
    improved: Tensor  # Did the last step gain more than rounding could?
    stuck: Tensor  # Is there no point in another step?

    def __init__(self, blocks: Blocks, start: WarmStart | None) -> None:
        self.blocks = blocks
        self.tol = blocks.tol
        self.kernels = kernels_for(blocks.S.device)
        self.improved = blocks.S.new_ones(len(blocks), dtype=torch.bool)
        self.stuck = ~self.improved

    @abstractmethod
    def step(self) -> None:
        """Take one iteration on every problem."""

    @abstractmethod
    def certify(self, careful: bool) -> Certificate:
        """Return a precision and its certificate, without waiting for the device.

        Unless ``careful``, the precision may be indefinite, with an objective of inf.
        """


SolverT = TypeVar("SolverT", bound=Solver)


class Trial(NamedTuple):
    """A candidate for the next iterate."""

    point: Tensor
    factor: Tensor  # Of the matrix that must stay positive definite.
    logdet: Tensor
    value: Tensor  # Of the function being minimised.
    step: Tensor
    accepted: Tensor


def backtrack(
    solver: SolverT, attempt: Callable[[SolverT, int | None], Trial], max_attempts: int
) -> Trial:
    """Call ``attempt(members, k)`` for k = 0, 1, … on the problems that have yet to accept.

    Each attempt waits for the device once. Those that never accept get ``attempt(members, None)``,
    which must be a step of length zero, so that every factor returned can be inverted.
    """
    result = attempt(solver, 0)
    pending = np.flatnonzero(to_host(result.accepted)[0] == 0)
    size = len(result.accepted)
    rejected = np.isin(np.arange(size), pending)
    for k in [*range(1, max_attempts), None]:
        if len(pending) == 0:
            break
        solver = solver.take(rejected)
        if len(pending) == size:
            del result  # Free its matrices before the next are made.
            result = trial = attempt(solver, k)
        else:
            trial = attempt(solver, k)
            result = Trial(
                *(put(old, pending, new) for old, new in zip(result, trial, strict=True))
            )
        rejected = to_host(trial.accepted)[0] == 0
        pending = pending[rejected]
        del trial
    return result
