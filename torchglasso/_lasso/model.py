"""The graphical lasso as a model: its solve, and its derivatives by implicit differentiation.

On the support A the optimum satisfies Θ⁻¹ = S + Λ∘sign(Θ), and off it Θ stays zero under a small
change. So for an upstream gradient G, solve (WVW)_A = G_A: then ∂S = −V and ∂Λ = −V∘sign(Θ). That
map is symmetric, so forward mode is the same solve: dΘ = −V for G = dS + dΛ∘sign(Θ). The objective
needs no solve, because it is stationary in Θ: ∂S = Θ and ∂Λ = |Θ|. An invalid problem gets zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.model import Model, Optionals, Tensors
from .._core.result import Result
from .._core.settings import Settings
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike
from .._foundations.forks import fork_safe
from .._foundations.host import moved
from .._foundations.linalg import accurate_inverse
from .._kernels.plain.reference import wide_dtype
from .backward import solve_system
from .forward import solve_lasso
from .system import System


class Lasso(Model):
    def solve(self, inputs: Sequence[ArrayLike], settings: Settings) -> tuple[Result, str | None]:
        return solve_lasso(inputs[0], inputs[1], settings)

    def gradients(
        self,
        saved: Tensors,
        upstream: Optionals,
        needs: Sequence[bool],
        settings: Settings,
        solve: Any,
    ) -> Optionals:
        precision, (to_precision, to_objective), to_penalty = saved[0], upstream, None
        remedy = "Use a smaller batch, or float32."
        needed = 3 * precision.numel() * precision.element_size()
        memory.require(needed, precision.device, "The backward pass", remedy)
        if to_precision is None:
            to_S = to_penalty = torch.zeros_like(precision)
        else:
            solution, sign = solve(saved, to_precision)
            to_S = -solution
            to_penalty = to_S * sign.detach() if needs[1] else None
        if to_objective is not None:
            valid = precision == precision
            weight = to_objective[..., None, None].to(precision.dtype).where(valid, 0)
            own = precision.where(valid, 0)
            to_S = to_S.addcmul(weight, own)
            to_penalty = None if to_penalty is None else to_penalty.addcmul(weight, own.abs())
        return to_S, None if to_penalty is None else _where_penalised(to_penalty, settings)

    def tangents(
        self, saved: Tensors, of_inputs: Optionals, settings: Settings, solve: Any
    ) -> Tensors:
        precision, (of_S, of_alpha, *_) = saved[0], of_inputs
        valid, zeros = precision == precision, torch.zeros_like(precision)
        own = precision.where(valid, 0)
        rhs = zeros if of_S is None else zeros + moved(of_S, own.device, own.dtype)
        terms = own * rhs
        if of_alpha is not None:
            of_alpha = _where_penalised(zeros + moved(of_alpha, own.device, own.dtype), settings)
            # The signs are the optimum's, which only a solve knows. One for G = 0 costs little.
            sign = solve(saved, zeros)[1].detach()
            # An infinite penalty may have any tangent, and it moves nothing.
            of_alpha = of_alpha.where((sign != 0) | (own != 0), 0)
            rhs, terms = rhs + of_alpha * sign, terms + of_alpha * own.abs()
        return -solve(saved, rhs)[0], terms.where(valid, 0).sum((-2, -1)).to(wide_dtype(own))

    @fork_safe
    @memory.guarded
    def adjoint(self, tensors: Tensors, settings: Settings) -> Tensors:
        """Return V and the optimum's signs."""
        precision, gap, _, dual, S, alpha, upstream = tensors
        if precision.numel() == 0:
            return torch.zeros_like(precision), torch.zeros_like(precision)
        solution, sign = solve_system(System(precision, S, alpha, upstream, dual, gap), settings)
        if solution.shape != precision.shape:
            solution, sign = solution.reshape(precision.shape), sign.reshape(precision.shape)
        return solution.contiguous(), sign.contiguous()

    def adjoint_like(self, tensors: Tensors) -> Tensors:
        return tensors[0], tensors[0]

    def curvature(self, precision: Tensor, solution: Tensor) -> Callable[[Tensor], Tensor]:
        identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)

        def bend(direction: Tensor) -> Tensor:
            with full_precision(precision):
                W = accurate_inverse(precision.where(precision == precision, identity))
                half = W @ direction @ W @ solution @ W
            return half + half.mT

        return bend


def _where_penalised(matrices: Tensor, settings: Settings) -> Tensor:
    if settings.penalize_diagonal:
        return matrices
    identity = torch.eye(matrices.shape[-1], dtype=torch.bool, device=matrices.device)
    return matrices.masked_fill(identity, 0)


LASSO = Lasso("lasso")
