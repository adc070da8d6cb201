"""The graphical lasso as a layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._core.operation import adjusted, run
from .._core.result import Result
from .._core.scaling import Scale, Shrinkage, scaled, shrinks, warn_of_no_scale
from .._core.settings import LayerOptions, Options, Settings
from .._core.signatures import lists_options
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    can_read_values,
    column_names,
    home_device,
    placement,
)
from .._foundations.errors import warn
from .._foundations.host import CPU, is_capturing
from .._foundations.linalg import diagonal
from .._foundations.matching import as_matrix, reordered
from .._foundations.stored import metadata_in
from .._foundations.tables import Names
from .._kernels.common.dispatch import takes_cpu_route
from .._lasso import LASSO, check_name
from . import _buffers
from ._reruns import is_rerun
from ._warm_starts import WarmStarts, as_saved, restored

CALLS_BETWEEN_LOOKS = 64


class NoEdgesWarning(UserWarning):
    """A layer's α is so large, in the units of its features, that its precision is diagonal."""


class SparsePrecision(torch.nn.Module):
    """Map ``(..., p, p)`` covariances to sparse precisions, differentiably.

    Parameters
    ----------
    alpha : float or array-like
        The penalty, as for ``solve``.
    learn_alpha : bool
        Learn a positive factor for each entry of ``alpha``, as ``exp(log_factor)``. Entries that
        are 0 or inf stay so.
    warm_start : bool
        Start from the last call's result, if it has the same shape. With ``wait=False`` the start
        is also kept in static buffers, so that each replay of a CUDA graph starts from the last.
    device, dtype : optional
        Where, and in what type, the layer is made and solves, until ``to`` changes them. By default
        it solves as its input is.
    solver, other options
        As for ``solve``. A network's features have no fixed units, so most models want
        ``scale="mean"``. A ``shrinkage`` that is a parameter is learnt, and must stay from 0 to 1.

    Attributes
    ----------
    alpha : Tensor
        The penalty in use.
    last_result : Result or None
        The last call's result, detached. It is not kept under ``torch.compile`` or ``torch.func``,
        or in a CUDA graph.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> layer = tg.nn.SparsePrecision(0.3, learn_alpha=True)
    >>> layer(S).logdet().backward()  # A larger α gives a smaller determinant.
    >>> [bool(parameter.grad < 0) for parameter in layer.parameters()]
    [True]
    """

    format_version: Tensor
    base_alpha: Tensor
    log_factor: Tensor | None
    names: Names = None  # Those of a labelled alpha.
    scale: Scale = "absolute"
    _shrinkage: Shrinkage = 0.0  # Unless it is a tensor, which is registered as shrinkage_share.
    _has_warned = False
    _calls = 0
    _in_layer = False  # Whether it is a part of a layer that scores points.

    @lists_options()
    def __init__(
        self,
        alpha: ArrayLike,
        *,
        learn_alpha: bool = False,
        warm_start: bool = True,
        solver: str = "auto",
        device: DeviceLike = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[LayerOptions],
    ) -> None:
        check_name(solver)
        Settings.of(options)  # A bad option should fail here, and not in the first batch.
        first = _first_alpha(as_matrix(alpha, "alpha"), dtype, learn_alpha)
        place = _place(alpha, device)
        super().__init__()
        _buffers.add_format(self, place)
        self.register_buffer("base_alpha", first.to(place, copy=True))
        factor = torch.nn.Parameter(torch.zeros_like(self.base_alpha)) if learn_alpha else None
        self.register_parameter("log_factor", factor)
        self.names, self.warm_start = column_names(alpha), warm_start
        self.solver = solver
        self.scale, shrinkage = options.pop("scale", "absolute"), options.pop("shrinkage", 0.0)
        if isinstance(shrinkage, torch.nn.Parameter):
            self.register_parameter("shrinkage_share", shrinkage)
        elif isinstance(shrinkage, Tensor):
            self.register_buffer("shrinkage_share", shrinkage.detach().to(place, copy=True))
        else:
            self._shrinkage = shrinkage
        self.options: Options = {**options}
        if device is not None and place.type != "meta":
            self.options["device"] = device
        if dtype is not None:
            self.options["dtype"] = dtype
        self._first_alpha, self._starts = first, WarmStarts()

    @property
    def last_result(self) -> Result | None:
        return self._starts.last

    @last_result.setter
    def last_result(self, result: Result | None) -> None:
        self._starts.last = result

    @property
    def alpha(self) -> Tensor:
        base = self.base_alpha
        if self.log_factor is None:
            return base.clone()  # DistributedDataParallel overwrites buffers that a graph holds.
        learnt, limits = (base > 0) & base.isfinite(), torch.finfo(base.dtype)
        # The clamps keep any optimiser step from reaching 0 or inf.
        value = base.where(learnt, 1) * self.log_factor.to(base.dtype).clamp(-60, 60).exp()
        return value.clamp(limits.tiny, limits.max).where(learnt, base)

    @property
    def waits(self) -> bool:
        """Whether a call may wait for the device: the option ``wait``."""
        return self.options.get("wait", True)

    @property
    def adjusts(self) -> bool:
        """Whether ``scale`` or ``shrinkage`` changes the problem."""
        return self.scale != "absolute" or shrinks(self.shrinkage)

    @property
    def shrinkage(self) -> Shrinkage:
        return getattr(self, "shrinkage_share", self._shrinkage)

    @property
    def raises(self) -> bool:
        """Whether invalid values raise an error, and do not give NaN: the option ``on_error``."""
        return self.waits and self.options.get("on_error", "raise") == "raise"

    def forward(self, S: Tensor) -> Tensor:
        """Return the precisions."""
        return self.solve(S).precision

    def solve(self, S: Tensor, strength: Tensor | None = None) -> Result:
        """Return the whole result. ``strength``, positive and ``(..., 1, 1)``, multiplies alpha."""
        result = self.solve_problem(*self.problem(S, strength, getattr(S, "n_samples", None)))
        if self.scale != "absolute" and self.may_look(result.precision):
            warn_of_no_scale(as_tensor(as_matrix(S, "S"), "S"), self.scale)
        return result

    def problem(
        self, S: Tensor, strength: Tensor | None = None, n_samples: Tensor | float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the S and the penalty to solve, once ``scale`` and ``shrinkage`` are applied."""
        alpha = self.penalty(strength)
        if self.names is not None:
            alpha = reordered(alpha, self.names, column_names(S), "alpha")
        if not self.adjusts:
            return S, alpha
        settings = Settings(
            scale=self.scale, shrinkage=self.shrinkage, wait=self.raises, in_layer=True
        )
        (S, alpha), _ = adjusted(LASSO, (S, alpha), settings, n_samples)
        return S, alpha

    def solve_problem(self, S: Tensor, alpha: Tensor, near: Result | None = None) -> Result:
        """Solve what ``problem`` returned, from this layer's last result unless one is ``near``."""
        if not can_read_values():
            return self.solve_from(near, S, alpha)
        is_captured = is_capturing(home_device(S, self.options.get("device")))
        start = self._starts.find(S, alpha, is_captured) if self.warm_start else None
        result = self.solve_from(near or start, S, alpha)
        if is_rerun():
            return result
        if is_captured:
            if start is not None:
                self._starts.keep_in_place(S, alpha, result)
            return result
        if self.warm_start and not self.waits:
            self._starts.keep_in_place(S, alpha, result)
        self._calls += 1
        if self.may_look(result.precision):
            self.warn_of_units(S, alpha, result.precision)
        self._starts.keep(result)
        return result

    def may_look(self, tensor: Tensor) -> bool:
        """Say whether to read values for the sake of a warning. A GPU is seldom made to wait."""
        if not (self.waits and can_read_values()):
            return False
        return self._calls % CALLS_BETWEEN_LOOKS == 1 or takes_cpu_route(tensor.device)

    def warn_of_units(self, S: Tensor, alpha: Tensor, precision: Tensor) -> None:
        """Warn, once, if an α that is as large as the variances has left no edge anywhere."""
        if self._has_warned or self.scale != "absolute" or not (self.waits and can_read_values()):
            return
        p = precision.shape[-1]
        if not precision.numel() or int(precision.count_nonzero()) * p > precision.numel():
            return
        S, alpha = as_tensor(S, "S").detach(), alpha.detach()
        finite = alpha[alpha.isfinite()]
        largest, variance = float(S.triu(1).abs().max()), float(diagonal(S).mean())
        if largest > 0 and len(finite) and (level := float(finite.median())) >= variance / 2:
            self._has_warned = True
            warn(
                f"The precision is diagonal: alpha is {level:.3g}, and no edge survives above "
                f"alpha_max = {largest:.3g}. alpha is in the units of the covariance, whose mean "
                f'variance is {variance:.3g}. Pass scale="mean" to make it relative, such as 0.05.',
                NoEdgesWarning,
            )

    def penalty(self, strength: Tensor | None = None) -> Tensor:
        """Return ``alpha``, times a positive ``strength``."""
        if self._first_alpha.is_meta and not self.base_alpha.is_meta:
            raise ValueError(
                "alpha was made on the meta device, so it has no values. Load a state dict, or "
                "make the layer with an alpha that is on the CPU."
            )
        return self.alpha if strength is None else scaled(self.alpha, strength)

    def solve_from(
        self, start: ArrayLike, S: Tensor, alpha: Tensor, **changes: Unpack[Options]
    ) -> Result:
        """Solve with this layer's options, but neither use nor change its last result."""
        options: Options = {"progress": False, **self.options, **changes}
        if start is not None:
            options["init"] = start
        check_name(self.solver)
        settings = Settings.of(options, solver=self.solver, in_layer=self._in_layer)
        return run(LASSO, (S, alpha), settings)

    def _state(self) -> tuple[list[Any], list[Tensor]]:
        """Return the settings and the tensors that a cold solve's answer follows."""
        options = self.options
        if "init" in options:  # An array cannot be compared with ==.
            options = {**options, "init": id(options["init"])}
        buffers = self._buffers
        tensors = buffers["base_alpha"], buffers.get("shrinkage_share"), *self._parameters.values()
        return [self.scale, self._shrinkage, self.solver, options], [
            x for x in tensors if x is not None
        ]

    def reset_parameters(self) -> None:
        """Forget all that was learnt, and restore the values that the layer was made with."""
        self._reset()

    def extra_repr(self) -> str:
        alpha = self.base_alpha if self.base_alpha.is_meta else self.alpha.detach()
        readable = alpha.ndim == 0 and not alpha.is_meta
        shown = f"{float(alpha):g}" if readable else f"<{tuple(alpha.shape)}>"
        text = f"alpha={shown}, learn_alpha={self.log_factor is not None}, solver={self.solver!r}"
        share = "<tensor>" if isinstance(self.shrinkage, Tensor) else repr(self.shrinkage)
        return text + f", scale={self.scale!r}, shrinkage={share}" * self.adjusts

    @torch.no_grad()
    def _reset(self) -> None:
        self.format_version.fill_(_buffers.FORMAT)
        if self._first_alpha.is_meta:
            self.base_alpha.fill_(torch.nan)
        else:
            self.base_alpha.copy_(self._first_alpha)
        if self.log_factor is not None:
            self.log_factor.zero_()
        self.last_result = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        old = self.base_alpha
        with _buffers.casting(self, self._reset):
            super()._apply(fn, recurse)
        for name in self.options.keys() & {"device", "dtype"}:
            if (now := getattr(self.base_alpha, name)) != getattr(old, name):
                self.options[name] = now  # type: ignore[literal-required]
        return self

    def _next_start(self) -> dict[str, Any] | None:
        """The start moves an answer within its tolerance, so a resumed run needs the same one."""
        last = self.last_result
        return as_saved(last) if self.warm_start and last is not None else None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if (start := self._next_start()) is not None:
            metadata_in(destination, prefix)["start"] = start

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: Any, prefix: str, metadata: Any, *args: Any
    ) -> None:
        with _buffers.loading(self, state_dict, prefix):
            super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        self.last_result = restored(metadata.get("start"))
        if self._first_alpha.is_meta and not self.base_alpha.is_meta:
            self._first_alpha = self.base_alpha.to(CPU, copy=True)

    def __getstate__(self) -> dict[str, Any]:
        changes = {"last_result": self._next_start(), "_starts": None}
        return super().__getstate__() | changes

    def __setstate__(self, state: dict[str, Any]) -> None:
        start = state.pop("last_result")
        super().__setstate__(state)
        _buffers.upgrade(self)
        self._starts = WarmStarts()
        self.last_result = restored(start)
        if "_first_alpha" not in state:  # Format 1.
            self._first_alpha = self.base_alpha.to(CPU, copy=True)


def _first_alpha(alpha: ArrayLike, dtype: torch.dtype | None, learnt: bool) -> Tensor:
    """Return a checked copy on the CPU, unless alpha is on the meta device and has no values."""
    if dtype is None:
        is_float = isinstance(alpha, Tensor) and alpha.is_floating_point()
        dtype = alpha.dtype if is_float else torch.get_default_dtype()
    first = as_tensor(alpha, "alpha").detach()
    _, dtype = placement(first, CPU, dtype)
    first = first.to(first.device if first.is_meta else CPU, dtype, copy=True)
    if first.ndim == 1 or not (first.is_meta or (first >= 0).all()):
        raise ValueError("alpha must be 0 or more: a number, (p, p) per edge, or (B, 1, 1).")
    if learnt and not (first.is_meta or ((first > 0) & first.isfinite()).any()):
        raise ValueError("A learnt alpha is a multiple of its first value: start it above 0.")
    return first


def _place(alpha: ArrayLike, device: DeviceLike) -> torch.device:
    if device is not None:
        return torch.device("meta") if str(device) == "meta" else home_device(None, device)
    home = home_device(alpha, None)
    return torch.get_default_device() if home == CPU else home
