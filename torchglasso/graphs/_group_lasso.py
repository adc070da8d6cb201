"""The graphical grouped lasso (21), by projected gradient ascent on its dual.

The groups overlap, since Θᵢⱼ is in rows i and j. The dual gives each row a copy of its own,

    maximise logdet(S + (U + Uᵀ) / 2)   over U with a zero diagonal and rows ‖Uᵢ‖ ≤ α,

so that projecting is rescaling rows. The gradient is Θ. At the optimum each row of Θ is, off the
diagonal, a multiple of that of U, and is zero unless ‖Uᵢ‖ = α.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.host import to_device, to_host
from .._foundations.linalg import diagonal, factorise, invert_definite, symmetric_part
from .._kernels.plain.reference import total
from ._estimator import Estimator, Fit
from ._graph import Graph

_MEMORY = 10  # A step must improve on the worst of this many values.
_CHECK_EVERY = 5
_NOISE = 10  # A row of Θ within this many times the stationarity error counts as zero.
_SPLIT_STEPS = 500


class GraphicalGroupLasso(Estimator):
    name = "graphical_group_lasso"
    default_tol = 1e-10
    standardises = False

    @cached_property
    def cancelling(self) -> Tensor:
        """The U that makes S + (U + Uᵀ) / 2 diagonal with the shortest longest row.

        Each −2Sᵢⱼ is split between its two rows, by multipliers that grow where rows are long.
        """
        S = self.off_diagonal()
        multiplier, tiny = torch.ones_like(S[..., :1]), torch.finfo(S.dtype).tiny ** 0.5
        for _ in range(_SPLIT_STEPS):
            U = -2 * S * multiplier.mT / (multiplier + multiplier.mT)
            multiplier = multiplier * _lengths(U)
            multiplier = (
                (multiplier / multiplier.amax(-2, keepdim=True)).nan_to_num(1).clamp_min(tiny)
            )
        return U

    def alpha_max(self) -> Tensor:
        return _lengths(self.cancelling).amax((-2, -1))

    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        S = self.design
        with full_precision(S):
            ascent = _Ascent(S, to_device(alpha.clip(max=1e30), S.device, S.dtype), start)
            # α_max lies between these two, and steps would only creep towards the empty graph.
            lengths = _lengths(self.off_diagonal())
            least, most = to_host(lengths.square().mean((-2, -1)).sqrt(), lengths.amax((-2, -1)))
            if ((least <= alpha) & (alpha < most)).any():
                ascent.offer(self.cancelling)
            precision, gap = ascent.certify()
            n_iter = np.zeros(len(S), dtype=np.int64)
            while True:
                gaps, value, stuck = to_host(gap, ascent.value, ascent.stuck)
                active = (gaps > self.tol) & np.isfinite(value) & (stuck == 0)
                steps = min(_CHECK_EVERY, self.max_iter - n_iter.max(initial=0))
                if not (active.any() and steps):
                    return Fit(precision, gaps, n_iter, {"_dual": ascent.offset})
                self.bar.update()
                moving = to_device(active, S.device)
                for _ in range(steps):
                    ascent.step(moving)
                n_iter += steps * active
                precision, gap = ascent.certify()


class _Ascent:
    """Barzilai–Borwein steps with a non-monotone test. A step that fails is halved for the next."""

    def __init__(self, S: Tensor, alpha: Tensor, start: Graph | None) -> None:
        self.S, self.alpha = S, alpha.view(-1, 1, 1)
        self.offset, self.inverse = torch.zeros_like(S), torch.zeros_like(S)
        self.value = total(self.offset) - torch.inf
        self.offer(-S)
        if start is not None:
            wanted = start._dual
            self.offer(invert_definite(start.weights)[0] - S if wanted is None else wanted)
        self.length = diagonal(S).amin(-1).square().view(-1, 1, 1)
        self.stuck = torch.zeros_like(self.value, dtype=torch.bool)
        self.drift, self.streak = torch.zeros_like(S), torch.zeros_like(self.stuck, dtype=S.dtype)
        self.iteration = 0

    def offer(self, offset: Tensor) -> None:
        """Start from this, shrunk to fit, where it is better. Shrinking keeps it definite."""
        offset = _hollow(offset)
        longest = _lengths(offset).amax(-2, keepdim=True)
        offset *= (self.alpha / longest).where(longest > self.alpha, 1)
        inverse, value = invert_definite(self.S + symmetric_part(offset))
        # A singular matrix can pass the factorisation by luck of rounding.
        sound = (diagonal(inverse) * diagonal(self.S)).amax(-1) < 1e-3 / torch.finfo(
            offset.dtype
        ).eps
        self._move((value > self.value) & sound, offset, inverse, value)
        self.history = self.value.unsqueeze(-1).repeat(1, _MEMORY)

    def step(self, active: Tensor) -> None:
        gradient = _hollow(self.inverse)
        offset = self.offset + self.length * gradient + self.drift
        lengths = _lengths(offset)
        offset *= (self.alpha / lengths).where(lengths > self.alpha, 1)
        inverse, value = invert_definite(self.S + symmetric_part(offset))
        move, change = offset - self.offset, gradient - _hollow(inverse)
        slack = 8 * torch.finfo(offset.dtype).eps * (self.value.abs() + offset.shape[-1])
        accepted = active & (
            value >= self.history.amin(-1) + 1e-4 * total(move * gradient).clamp_min(0) - slack
        )

        # Passing weight from Uᵢⱼ to Uⱼᵢ changes no value, so the gradient hardly drives it.
        # Nesterov's momentum, on that part alone, saves most of the steps near α_max.
        self.streak = (self.streak + 1) * accepted * (total(move * gradient) > 0)
        momentum = (self.streak / (self.streak + 3)).view(-1, 1, 1).to(move)
        self.drift = momentum * (move - move.mT) / 2
        self.stuck |= active & (total(move.square()) == 0)

        cross, moves = total(move * change), total(symmetric_part(move).square())
        secant = moves / cross if self.iteration % 2 else cross / total(change.square())
        length = secant.view(-1, 1, 1).to(offset).where(cross.view(-1, 1, 1) > 0, self.length)
        self.length = length.where(accepted.view(-1, 1, 1), self.length / 2)
        self._move(accepted, offset, inverse, value)
        self.iteration += 1
        latest = self.history.roll(1, -1)
        latest[:, 0] = self.value
        self.history = latest.where(accepted.unsqueeze(-1), self.history)

    def certify(self) -> tuple[Tensor, Tensor]:
        """Return Θ, still definite with its idle nodes cut off, and the gap per variable."""
        rows, U = _hollow(self.inverse), self.offset
        tight = _lengths(U) >= self.alpha * (1 - 100 * torch.finfo(U.dtype).eps)
        multiple = ((rows * U).sum(-1, keepdim=True) / self.alpha**2).nan_to_num(0).clamp_min(0)
        error = _lengths(rows - multiple * tight * U).amax(-2, keepdim=True)
        floor = 100 * torch.finfo(U.dtype).eps * diagonal(self.inverse).unsqueeze(-1)
        kept = (_lengths(rows) > (_NOISE * error).maximum(floor)) | (self.alpha == 0)
        own = diagonal(self.inverse).where(kept.squeeze(-1), 1 / diagonal(self.S))
        precision = rows.where(kept & kept.mT, 0) + own.diag_embed()
        penalty = total(self.alpha * _lengths(_hollow(precision)))
        objective = total(self.S * precision) + penalty - factorise(precision)[1]
        p = U.shape[-1]
        return precision, ((objective - self.value - p) / p).clamp_min(0)

    def _move(self, where: Tensor, offset: Tensor, inverse: Tensor, value: Tensor) -> None:
        self.offset = offset.where(where.view(-1, 1, 1), self.offset)
        self.inverse = inverse.where(where.view(-1, 1, 1), self.inverse)
        self.value = value.where(where, self.value)


def _hollow(matrices: Tensor) -> Tensor:
    matrices = matrices.clone()
    diagonal(matrices).zero_()
    return matrices


def _lengths(matrices: Tensor) -> Tensor:
    return matrices.norm(dim=-1, keepdim=True)
