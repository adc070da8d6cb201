"""A joint model as a torch operation, with first derivatives by implicit differentiation.

On the optimum's face, w(S − W) + α∘sign(Θ) + c∇P vanishes. With V from that face's Hessian and the
upstream gradient, ∂S = −wV, ∂α = −V∘sign(Θ), ∂c = −Σₖ V∘∇P and ∂w = −⟨V, S − W⟩. The objective is
stationary in Θ, so its derivatives are those with Θ held.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._engines.adjoint import MAX_STEPS, RTOL
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import is_tracked, with_names
from .._foundations.autograd import uncompiled
from .._foundations.host import moved
from .._foundations.linalg import accurate_inverse, factorise, symmetric_part
from .._foundations.tables import Names
from .._kernels import links
from .._kernels.links import Link
from .._kernels.reference import wide_dtype
from .._problem.family import Coupled
from .._problem.model_results import JointResult
from .._problem.settings import Settings
from .._solvers.joint_hessian import solve_on_face
from .inverse_hessian import warn_if_inexact
from .joint import solve_families

_FIELDS = "precision", "_linear", "gap", "converged", "n_iter", "weights"
# A gap of ε leaves it open whether an entry near √ε is zero, and whether two so near are tied. Each
# wrong guess puts a whole entry of the gradient wrong, so the backward pass first goes this far.
_SETTLED = {torch.float64: 1e-16, torch.float32: 1e-10}


@dataclass
class _Call:
    """Carries what is not a tensor into the solve, and out again."""

    link: Link
    couple_diagonal: bool
    settings: Settings
    names: Names
    result: Any = None
    complaint: str | None = None

    def solve(self, given: Coupled, settings: Settings) -> tuple[JointResult, str | None]:
        given = given._replace(S=with_names(given.S[...], self.names))
        return solve_families(given, self.link, self.couple_diagonal, settings)


def run_joint(
    given: Coupled, names: Names, link: Link, couple_diagonal: bool, settings: Settings
) -> tuple[JointResult, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    settings.require_waiting("joint")
    call = _Call(link, couple_diagonal, settings, names)
    if not any(map(is_tracked, given)):
        return call.solve(given, settings)
    call.settings = replace(settings, progress=bool(settings.progress))
    outputs = _Joint.apply(*given, call)
    duals = call.result._duals if outputs[0].shape == call.result.precision.shape else None
    fields = dict(zip(_FIELDS, outputs, strict=True))
    return replace(call.result, **fields, _duals=duals), call.complaint


def _batched(function: Any, info: Any, in_dims: tuple[Any, ...], inputs: tuple[Any, ...]) -> Any:
    """Make a mapped dimension the first of the batch."""
    stacked = (
        x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
        for x, dim in zip(inputs[:-1], in_dims, strict=False)
    )
    outputs = function.apply(*stacked, inputs[-1])
    return outputs, (0,) * len(outputs)


class _Joint(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        call = inputs[-1]
        call.result, call.complaint = call.solve(Coupled(*inputs[:-1]), call.settings)
        return tuple(getattr(call.result, name).detach() for name in _FIELDS)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*inputs[:-1], output[0])
        ctx.save_for_forward(*inputs[:-1], output[0])
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)
        ctx.call = inputs[-1]

    @staticmethod
    @uncompiled
    def backward(
        ctx: Any, to_precision: Tensor | None, to_objective: Tensor | None, *_: Any
    ) -> Any:  # type: ignore[override]
        precision = ctx.saved_tensors[-1]
        if to_objective is None:
            to_objective = precision.new_zeros(precision.shape[:-3])
        upstream = (
            precision.new_zeros(*[1] * precision.ndim) if to_precision is None else to_precision
        )
        return *_Backward.apply(*ctx.saved_tensors, upstream, to_objective, ctx.call), None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _batched(_Joint, info, in_dims, inputs)

    @staticmethod
    def jvp(*_: Any) -> NoReturn:
        raise NotImplementedError("joint has no forward mode: use backward, grad or jacrev.")


class _Backward(torch.autograd.Function):
    """An operation of its own, so that it can be mapped, and refuses to be differentiated."""

    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, ...]:
        return _gradients(Coupled(*inputs[:4]), *inputs[4:])

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def backward(*_: Any) -> NoReturn:
        raise NotImplementedError("joint has first derivatives only, and this needs a second.")

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        return _batched(_Backward, info, in_dims, inputs)


@memory.guarded
def _gradients(
    given: Coupled, precision: Tensor, upstream: Tensor, to_objective: Tensor, call: _Call
) -> tuple[Tensor, ...]:
    """Return a gradient for each of the arguments. An invalid family gets zeros."""
    shape, device, wide = precision.shape, precision.device, wide_dtype(precision)
    needed = 24 * precision.numel() * wide.itemsize
    memory.require(needed, device, "The backward pass", "Use a smaller batch.")
    moves, rtol = bool(upstream.any()), RTOL[precision.dtype]
    if moves:
        precision = _settled(given, precision, call)
    valid = (precision[..., :1, :1, :1] == precision[..., :1, :1, :1]).reshape(-1, 1, 1, 1)
    identity = torch.eye(shape[-1], dtype=wide, device=device)

    def flat(x: Tensor, otherwise: Tensor | float) -> Tensor:
        x = moved(x, device, wide).expand(*shape[:-3], *x.shape[-3:])
        return x.reshape(len(valid), *x.shape[-3:]).where(valid, otherwise)

    theta, weights = flat(precision, identity), flat(given.weights, 1)
    S, alpha, coupling = (symmetric_part(flat(x, identity)) for x in given[:3])
    penalised = 1 if call.settings.penalize_diagonal else 1 - identity
    coupled = 1 if call.couple_diagonal else 1 - identity
    share = flat(to_objective[..., None, None, None], 0)
    change = share * theta  # The objective's part, and then the precision's.
    to_weights = (change * S).sum((-2, -1), True) - share * factorise(theta)[1][..., None, None]
    to_coupling = share * links.value(call.link, theta)
    if moves:
        largest = torch.finfo(wide).max ** 0.25  # Stands for inf.
        face = alpha.clamp_max(largest) * penalised, coupling.clamp_max(largest) * coupled
        rhs = symmetric_part(flat(upstream, 0))
        with full_precision(theta):
            V, errors = solve_on_face(call.link, theta, *face, weights, rhs, rtol, MAX_STEPS)
        warn_if_inexact(errors, rtol)
        change -= V
        to_weights -= (V * (S - accurate_inverse(theta))).sum((-2, -1), True)
        to_coupling -= (V * links.slope(call.link, theta)).sum(1, keepdim=True)
    found = change * weights, change * theta.sign() * penalised, to_coupling * coupled, to_weights
    return tuple(
        moved(own.view(*shape[:-3], *own.shape[1:]).sum_to_size(x.shape), x.device, x.dtype)
        for own, x in zip(found, given, strict=True)
    )


def _settled(given: Coupled, precision: Tensor, call: _Call) -> Tensor:
    """Go on from the forward pass's answer, in the widest type."""
    known = call.result.precision.shape == precision.shape
    settings = replace(
        call.settings,
        init=replace(
            call.result, precision=precision, _duals=call.result._duals if known else None
        ),
        tol=min(_SETTLED[precision.dtype], call.settings.tolerance(precision.dtype)),
        max_iter=50 + 5 * int(call.result.n_iter.max()),
        dtype=wide_dtype(precision),
        on_error="nan",
        progress=False,
        callback=None,
    )
    settled = call.solve(given, settings)[0].precision
    return settled.where((settled == settled) & (precision == precision), precision.to(settled))
