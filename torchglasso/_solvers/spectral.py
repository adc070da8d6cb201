"""Barzilai and Borwein's step lengths, for the gradient methods on a dual."""

import torch
from torch import Tensor

from .._kernels import rules
from .._kernels.reference import wide_dtype
from .._problem.blocks import Blocks
from .._problem.dual_point import Start
from .base import Solver


class Spectral(Solver):
    def __init__(self, blocks: Blocks, start: Start | None, tol: float) -> None:
        super().__init__(blocks, start, tol)
        self.step_length = blocks.S.new_ones(len(blocks))
        self.threshold = blocks.S.new_full((len(blocks),), 0.5, dtype=wide_dtype(blocks.S))
        self.short_steps = self.threshold.new_full((len(blocks), 2), torch.inf)  # The last two.

    def choose_step(self, long: Tensor, short: Tensor, valid: Tensor) -> None:
        """Alternate the two lengths as Bonettini, Zanella and Zanni (2009) do.

        If they disagree, the move mixed curvatures, and a short step damps the stiff ones.
        """
        recent = torch.cat([self.short_steps, short.where(valid, torch.inf).unsqueeze(-1)], 1)
        self.short_steps = recent[:, 1:]
        mixed = short < self.threshold * long
        self.threshold = (self.threshold / 1.1).where(mixed, self.threshold * 1.1).clamp_max(1)
        length = recent.amin(-1).where(mixed, long).clamp(rules.DUAL_MIN_STEP, rules.DUAL_MAX_STEP)
        self.step_length = length.to(self.step_length).where(valid, self.step_length)
