"""What the backward pass gives an adjoint, and what it gets back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core.problem import flat_batch
from .._core.settings import Settings
from .._foundations.host import Batch, moved


@dataclass
class System(Batch):
    """The systems (WVW)_A = G_A of a batch. An invalid problem's precision and gap are NaN."""

    precision: Tensor
    S: Tensor
    alpha: Tensor  # It broadcasts to S.
    upstream: Tensor  # G
    dual: Tensor  # The forward pass's, or zeros where it found none.
    gap: Tensor

    def flat(self) -> "System":
        """Return ``(B, p, p)`` matrices, or ``(B, 1, 1)`` where a problem has one number."""
        like = self.precision
        place = like.shape[:-2], like.shape[-1], like.device, like.dtype
        given = like, self.S, self.alpha, self.upstream, self.dual.view(like.shape)
        precision, S, alpha, upstream, dual = (flat_batch(x, *place) for x in given)
        return System(precision, S, alpha, upstream, dual, self.gap.reshape(-1, 1, 1))

    def moved(self, device: torch.device, dtype: torch.dtype) -> "System":
        return System(*(moved(x, device, dtype) for x in vars(self).values()))


# Returns V, the optimum's signs, and for which problems the measured error is small enough.
Adjoint: TypeAlias = Callable[[System, Settings], tuple[Tensor, Tensor, Tensor | np.ndarray]]
