"""What the backward pass gives an adjoint, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from .._core.settings import Settings
from .._foundations.host import Batch, moved


@dataclass
class System(Batch):
    """The systems (WVW)_A = G_A of a flat batch. An invalid problem's precision and gap are NaN."""

    precision: Tensor
    S: Tensor
    alpha: Tensor  # (B, 1, 1) or (B, p, p)
    upstream: Tensor  # G
    dual: Tensor  # The forward pass's, or zeros where it found none.
    gap: Tensor  # (B, 1, 1)

    def moved(self, device: torch.device, dtype: torch.dtype) -> "System":
        return System(*(moved(x, device, dtype) for x in vars(self).values()))


# Returns V, the optimum's signs, and for which problems the measured error is small enough.
Adjoint: TypeAlias = Callable[[System, Settings], tuple[Tensor, Tensor, Tensor]]
