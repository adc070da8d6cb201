"""GLASSO's sweeps for a joint model, on the CPU. kernels/cpp/joint/column.h has the step."""

from typing import ClassVar

import numpy as np
import torch

from ..._core.certificate import Certificate
from ..._core.solver import Solver
from ..._core.warm_start import WarmStart
from ..._foundations.linalg import symmetric_part
from ..._kernels.operators import joint
from .certificate import certify_family, feasible_offset
from .problem import FamilyBlocks

_OMEGA = 1.3  # After the first sweep, while the sweeps contract.


class JointSweeps(Solver):
    name = "glasso"
    patience = 100
    dtype: ClassVar[torch.dtype] = torch.float64  # Of the sweeps, and not of the certificate.
    oversteps: ClassVar[bool] = True
    blocks: FamilyBlocks

    def __init__(self, blocks: FamilyBlocks, start: WarmStart | None) -> None:
        super().__init__(blocks, start)
        offset, feasible = feasible_offset(blocks, start)
        precision = blocks.cold_start() if start is None else start.precision
        self.S, self.penalty, self.coupling, self.W, self.theta = (
            joint.padded(x, self.dtype)
            for x in (
                blocks.S,
                blocks.penalty,
                blocks.coupling,
                blocks.covariance(offset),
                precision,
            )
        )
        self.stuck, self.improved = ~feasible, torch.zeros_like(feasible)
        self.change, self.omega = np.full(len(blocks), np.inf), np.ones(len(blocks))
        self.estimate = torch.from_numpy(self.change)

    def step(self) -> None:
        blocks, before = self.blocks, self.change
        problem = blocks.link, self.S, self.penalty, self.coupling, blocks.weights
        change = joint.sweep(
            *problem, self.W, self.theta, self.omega, ~self.stuck.numpy(), self.oversteps
        )
        self.stuck = self.stuck | torch.from_numpy(~np.isfinite(change))
        self.change = np.where(self.stuck.numpy(), np.inf, change)
        eased = np.where(self.change < before, self.omega, (1 + self.omega) / 2)
        self.omega = np.where(np.isinf(before), _OMEGA, eased) if self.oversteps else self.omega
        self.estimate = torch.from_numpy(
            self.change * np.maximum(blocks.weights, 1).mean(1) / blocks.count
        )

    def certify(self, careful: bool) -> Certificate:
        blocks, m = self.blocks, self.blocks.size
        estimate = symmetric_part(self.theta[..., :m].to(blocks.S.dtype))
        offset = blocks.offset(self.W[..., :m].to(blocks.S.dtype))
        return certify_family(blocks, estimate, offset, self.tol, careful)


class JointSweepsInFloats(JointSweeps):
    patience = 40
    dtype = torch.float32


class CautiousJointSweeps(JointSweeps):
    """One column at a time, and no over-relaxation."""

    title = "cautious glasso"
    oversteps = False
