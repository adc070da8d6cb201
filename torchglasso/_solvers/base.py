"""What the driver asks of a solver."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._foundations.host import Batch
from .._kernels.dispatch import kernels_for
from .._problem.blocks import Blocks
from .._problem.certificate import Certificate
from .._problem.dual_point import Start


class Solver(Batch, ABC):
    """The state of one algorithm on a batch of blocks. Creating it takes it to iteration 0.

    ``step`` replaces tensors and never writes to those that a certificate has handed out.
    """

    name: ClassVar[str]
    default_max_iter: ClassVar[int] = 10_000
    copies: ClassVar[int] = 12  # The matrices of a block's size that it holds at its peak.
    certifies_for_free: ClassVar[bool] = False
    patience: ClassVar[int] = 200  # As in rules.PATIENCE.

    # Each has shape (b,) and describes the current iterate.
    estimate: Tensor  # Cheap, and roughly proportional to the block's gap.
    improved: Tensor  # Did the last step gain more than rounding could?
    stuck: Tensor  # Is there no point in another step?

    def __init__(self, blocks: Blocks, start: Start | None, tol: float) -> None:
        self.blocks = blocks
        self.tol = tol
        self.kernels = kernels_for(blocks.S.device)
        self.improved = blocks.S.new_ones(len(blocks), dtype=torch.bool)
        self.stuck = ~self.improved

    @abstractmethod
    def step(self) -> None:
        """Take one iteration on every member."""

    @abstractmethod
    def certify(self, careful: bool) -> Certificate:
        """Return a precision and its certificate, without waiting for the device.

        Unless ``careful``, the precision may be indefinite, with an objective of inf.
        """
