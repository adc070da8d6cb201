"""The joint model for the core, with first derivatives by implicit differentiation.

On the optimum's face, w(S − W) + α∘sign(Θ) + c∇P vanishes. With V from that face's Hessian and the
upstream gradient, ∂S = −wV, ∂α = −V∘sign(Θ), ∂c = −Σₖ V∘∇P and ∂w = −⟨V, S − W⟩. The objective is
stationary in Θ, so its derivatives are those with Θ held. An invalid family gets zeros.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._core.adjoint import MAX_STEPS, RTOL, aim_for, warn_if_inexact
from ..._core.model import Model, Optionals, Tensors
from ..._core.result import Result
from ..._core.scaling import scaled
from ..._core.settings import Settings
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.arithmetic import full_precision
from ..._foundations.arrays import ArrayLike
from ..._foundations.host import moved
from ..._foundations.linalg import accurate_inverse, diagonal, factorise, symmetric_part
from ..._kernels.plain import links
from ..._kernels.plain.links import Link
from ..._kernels.plain.reference import wide_dtype
from .hessian import solve_on_face
from .result import JointResult
from .solve import solve_families

# A gap of ε leaves it open whether an entry near √ε is zero, and whether two so near are tied. Each
# wrong guess puts a whole entry of the gradient wrong, so the backward pass first goes this far.
_SETTLED = {torch.float64: 1e-16, torch.float32: 1e-10}
_LOOSEST = 1e-5  # Of the gradient's errors to aim for. Ten times as much would get a warning.


class Joint(Model):
    """Its inputs all have rank r + 3, for a batch of rank r, and S has the whole batch's shape."""

    result = JointResult
    inputs = "S", "alpha", "coupling", "class_weights"
    rank = 3

    def __init__(self, link: Link, couple_diagonal: bool) -> None:
        super().__init__(f"joint ({link.name.lower()} link{', diagonal too' * couple_diagonal})")
        self.link, self.link_name, self.couple_diagonal = link, link.name.lower(), couple_diagonal

    def solve(self, inputs: Sequence[ArrayLike], settings: Settings) -> tuple[Result, str | None]:
        return solve_families(inputs, self.link, self.couple_diagonal, settings)

    def shape(self, shapes: Sequence[torch.Size]) -> tuple[int, ...]:
        return shapes[0]

    def scaled(self, penalties: Tensors, units: Tensor) -> Tensors:
        """The coupling is one for all the classes, so it takes the mean of their units."""
        alpha, coupling, weights = penalties
        return scaled(alpha, units), scaled(coupling, units.mean(-3, keepdim=True)), weights

    def own_fields(self, precision: Tensor) -> dict[str, Any]:
        return {"weights": precision.new_empty(precision.shape[:-2]), "link": self.link_name}

    def gradients(
        self,
        saved: Tensors,
        upstream: Optionals,
        needs: Sequence[bool],
        settings: Settings,
        solve: Any,
    ) -> Optionals:
        zeros = saved[0].new_zeros([1] * saved[0].ndim), torch.zeros_like(saved[1])
        return solve(saved, *(y if x is None else x for x, y in zip(upstream, zeros, strict=True)))

    def adjoint_like(self, tensors: Tensors) -> Tensors:
        return tensors[4:8]

    @memory.guarded
    def adjoint(self, tensors: Tensors, settings: Settings) -> Tensors:
        """Return the gradient for each input."""
        precision, given, (upstream, to_objective) = tensors[0], tensors[4:8], tensors[8:]
        shape, device, wide = precision.shape, precision.device, wide_dtype(precision)
        needed = 24 * precision.numel() * wide.itemsize
        memory.require(needed, device, "The backward pass", "Use a smaller batch.")
        moves = bool(upstream.any())
        if moves:
            precision = self._settled(tensors, settings)
        valid = (precision[..., :1, :1, :1] == precision[..., :1, :1, :1]).reshape(-1, 1, 1, 1)
        identity = torch.eye(shape[-1], dtype=wide, device=device)

        def flat(x: Tensor, otherwise: Tensor | float) -> Tensor:
            x = moved(x, device, wide).expand(*shape[:-3], *x.shape[-3:])
            return x.reshape(len(valid), *x.shape[-3:]).where(valid, otherwise)

        theta, weights = flat(precision, identity), flat(given[3], 1)
        S, alpha, coupling = (symmetric_part(flat(x, identity)) for x in given[:3])
        penalised = 1 if settings.penalize_diagonal else 1 - identity
        coupled = 1 if self.couple_diagonal else 1 - identity
        share = flat(to_objective[..., None, None, None], 0)
        change = share * theta  # The objective's part, and then the precision's.
        to_weights = (change * S).sum((-2, -1), True) - share * factorise(theta)[1][..., None, None]
        to_coupling = share * links.value(self.link, theta)
        if moves:
            largest = torch.finfo(wide).max ** 0.25  # Stands for inf.
            face = alpha.clamp_max(largest) * penalised, coupling.clamp_max(largest) * coupled
            rhs = symmetric_part(flat(upstream, 0))
            growth = (diagonal(theta) * diagonal(S)).flatten(1).amax(1)
            rtol = aim_for(min(RTOL[tensors[0].dtype], _LOOSEST), growth)
            with full_precision(theta):
                V, errors = solve_on_face(self.link, theta, *face, weights, rhs, rtol, MAX_STEPS)
            # As in any operation, a NaN from upstream passes on in silence.
            warn_if_inexact(errors.where(rhs.flatten(1).isfinite().all(1), 0), wide)
            change -= V
            to_weights -= (V * (S - accurate_inverse(theta))).sum((-2, -1), True)
            to_coupling -= (V * links.slope(self.link, theta)).sum(1, keepdim=True)
        found = (
            change * weights,
            change * theta.sign() * penalised,
            to_coupling * coupled,
            to_weights,
        )
        return [
            moved(own.view(*shape[:-3], *own.shape[1:]).sum_to_size(x.shape), x.device, x.dtype)
            for own, x in zip(found, given, strict=True)
        ]

    def _settled(self, tensors: Tensors, settings: Settings) -> Tensor:
        """Go on from the forward pass's answer, in the widest type."""
        precision, _, n_iter, dual = tensors[:4]
        settings = replace(
            settings,
            init=WarmStart(precision, dual),
            tol=min(_SETTLED[precision.dtype], settings.tolerance(precision.dtype)),
            max_iter=50 + 5 * int(n_iter.max()),
            dtype=wide_dtype(precision),
            on_error="nan",
            progress=False,
        )
        settled = self.solve(tensors[4:8], settings)[0].precision
        return settled.where((settled == settled) & (precision == precision), precision.to(settled))


JOINT = {(link.name.lower(), own): Joint(link, own) for link in Link for own in (False, True)}
