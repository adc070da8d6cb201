"""What any engine may know of its problems, whether they are the user's or blocks of those."""

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import Batch
from .route import Log
from .settings import Settings


class Posed(Batch):
    """A flat batch of problems of one size, with what is asked of them."""

    settings: Settings
    log: Log
    origin: np.ndarray  # Which of the user's problems each one is, or is a block of.
    size: int
    dtype: torch.dtype
    tol: float  # The gap per variable to reach.
    max_iter: int  # For each problem, over all its engines.

    def pose(self, settings: Settings, count: int, size: int, dtype: torch.dtype) -> None:
        """Begin a solve."""
        self.settings, self.size, self.dtype = settings, size, dtype
        self.log = Log()
        self.origin = np.arange(count)
        self.tol = settings.tolerance(dtype)
        self.max_iter = settings.budget()

    def pose_within(self, whole: "Posed", owner: np.ndarray, size: int) -> None:
        """Take part in another batch's solve, as blocks of its problems."""
        self.settings, self.log, self.dtype = whole.settings, whole.log, whole.dtype
        self.tol, self.max_iter = whole.tol, whole.max_iter
        self.origin = whole.origin[owner]
        self.size = size

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def is_watched(self) -> bool:
        return self.settings.callback is not None

    def cold_start(self) -> Tensor:
        """Return the best diagonal precisions."""
        raise NotImplementedError
