"""The graphical lasso as a layer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._foundations.arrays import ArrayLike, as_tensor, can_read_values, home_device
from .._foundations.host import is_capturing
from .._problem.result import Result
from .._problem.settings import Options, Settings
from .._solve import check_name, solve
from ._versioned import VersionedModule


class SparsePrecision(VersionedModule):
    """Map ``(..., p, p)`` covariances to sparse precisions, differentiably.

    Parameters
    ----------
    alpha : float or array-like
        The penalty, as for ``solve``.
    learn_alpha : bool
        Learn a positive factor for each entry of ``alpha``, as ``exp(log_factor)``. Entries that
        are 0 or inf stay so.
    warm_start : bool
        Start from the last call's result, if it has the same shape.
    solver, **options
        As for ``solve``.

    Attributes
    ----------
    alpha : Tensor
        The penalty in use.
    last_result : Result or None
        The last call's result, detached. It is not kept under ``torch.compile`` or ``torch.func``,
        or in a CUDA graph.
    """

    __module__ = "torchglasso.nn"

    base_alpha: Tensor
    log_factor: Tensor | None

    def __init__(
        self,
        alpha: ArrayLike,
        *,
        learn_alpha: bool = False,
        warm_start: bool = True,
        solver: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        check_name(solver)
        Settings.of(options)  # A bad option should fail here, and not in the first batch.
        kind = alpha.dtype if isinstance(alpha, Tensor) and alpha.is_floating_point() else None
        base = as_tensor(alpha, "alpha").detach().to(kind or torch.get_default_dtype(), copy=True)
        if not (base >= 0).all() or base.ndim == 1:
            raise ValueError("alpha must be 0 or more: a number, (p, p) per edge, or (B, 1, 1).")
        if learn_alpha and not ((base > 0) & base.isfinite()).any():
            raise ValueError("A learnt alpha is a multiple of its first value: start it above 0.")
        self.register_buffer("base_alpha", base)
        factor = torch.nn.Parameter(torch.zeros_like(base)) if learn_alpha else None
        self.register_parameter("log_factor", factor)
        self.warm_start = warm_start
        self.solver = solver
        self.options = options
        self.last_result: Result | None = None

    @property
    def alpha(self) -> Tensor:
        base = self.base_alpha
        if self.log_factor is None:
            return base.clone()  # DistributedDataParallel overwrites buffers that a graph holds.
        learnt, limits = (base > 0) & base.isfinite(), torch.finfo(base.dtype)
        # The clamps keep any optimiser step from reaching 0 or inf.
        value = base.where(learnt, 1) * self.log_factor.clamp(-60, 60).exp()
        return value.clamp(limits.tiny, limits.max).where(learnt, base)

    @property
    def waits(self) -> bool:
        """Whether a call may wait for the device: the option ``wait``."""
        return self.options.get("wait", True)

    @property
    def raises(self) -> bool:
        """Whether invalid values raise an error, and do not give NaN: the option ``on_error``."""
        return self.waits and self.options.get("on_error", "raise") == "raise"

    def forward(self, S: Tensor) -> Tensor:
        """Return the precisions."""
        return self.solve(S).precision

    def solve(self, S: Tensor, strength: Tensor | None = None) -> Result:
        """Return the whole result. ``strength``, positive and ``(..., 1, 1)``, multiplies alpha."""
        alpha = self.penalty(strength)
        # A CUDA graph would go on reading the start that it was captured with, after it is freed.
        if not can_read_values() or is_capturing(home_device(S, self.options.get("device"))):
            return self.solve_cold(S, alpha)

        options, last = self.options.copy(), self.last_result
        if self.warm_start and last is not None and _fits(last, S, alpha):
            options["init"] = last
        result = solve(S, alpha, solver=self.solver, **options)
        self.last_result = replace(
            result, precision=result.precision.detach(), _linear=result._linear.detach()
        )
        return result

    def penalty(self, strength: Tensor | None = None) -> Tensor:
        """Return ``alpha``, times a positive ``strength``."""
        alpha = self.alpha
        if strength is None:
            return alpha
        finite = alpha.isfinite()  # inf must stay out of the product, or its gradient is NaN.
        return (alpha.where(finite, 0) * strength).where(finite, alpha)

    def solve_cold(self, S: Tensor, alpha: Tensor) -> Result:
        """Solve with this layer's options, but neither use nor change its last result."""
        return solve(S, alpha, solver=self.solver, **self.options)

    def extra_repr(self) -> str:
        alpha = self.alpha.detach()
        shown = f"{float(alpha):g}" if alpha.ndim == 0 else f"<{tuple(alpha.shape)}>"
        return f"alpha={shown}, learn_alpha={self.log_factor is not None}, solver={self.solver!r}"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"last_result": None}


def _fits(last: Result, S: Tensor, alpha: Tensor) -> bool:
    try:
        return last.precision.shape == torch.broadcast_shapes(as_tensor(S, "S").shape, alpha.shape)
    except RuntimeError:
        return False  # The solver explains the mismatch.
