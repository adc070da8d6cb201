"""The keyword arguments that every solver takes, checked once."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, DeviceLike
from .._foundations.errors import check_count
from .scaling import Scale, Shrinkage, check_scaling

Stop: TypeAlias = Literal["gap", "subgradient"]
_REALS = float, numbers.Real  # The first is far quicker to check.


class Progress(NamedTuple):
    """What a callback sees after an iteration. The tensors have the batch's shape."""

    iteration: int
    objective: Tensor
    gap: Tensor


class LayerOptions(TypedDict, total=False):
    """The options that a layer hands on. Its device and type are arguments of its own."""

    penalize_diagonal: bool
    tol: float | None
    max_iter: int | None
    init: ArrayLike
    screen: bool
    on_error: Literal["raise", "nan"]
    progress: bool | None
    callback: Callable[[Progress], object] | None
    wait: bool
    scale: Scale
    shrinkage: Shrinkage


class Options(LayerOptions, total=False):
    """The fields of ``Settings`` as keyword arguments, for type checkers."""

    device: DeviceLike
    dtype: torch.dtype | None


def check_options(options: Mapping[str, object], kind: type, subject: str) -> None:
    """Refuse a keyword argument that is not in a ``TypedDict`` of options."""
    for name in options:
        if name not in kind.__annotations__:
            allowed = ", ".join(kind.__annotations__)
            raise TypeError(f"Unknown argument {name!r}: the options of {subject} are {allowed}")


@dataclass
class Settings:
    """How to solve. ``_lasso.api`` documents each field."""

    penalize_diagonal: bool = True
    tol: float | None = None
    max_iter: int | None = None
    init: ArrayLike = None
    screen: bool = True
    device: DeviceLike = None
    dtype: torch.dtype | None = None
    on_error: Literal["raise", "nan"] = "raise"
    progress: bool | None = None
    callback: Callable[[Progress], object] | None = None
    wait: bool = True
    solver: str = "auto"
    fallback: bool = True
    stop: Stop = "gap"
    scale: Scale = "absolute"
    shrinkage: Shrinkage = 0.0
    in_layer: bool = False  # A layer needs log det Θ, and not its weakest edges decided.

    @classmethod
    def of(cls, options: LayerOptions, **fixed: Any) -> "Settings":
        """Combine the user's keyword arguments with those that the function called has fixed."""
        check_options(options, Options, "a solver")
        return cls(**options, **fixed)

    @classmethod
    def of_model(cls, options: Options, solver: str) -> "Settings":
        """The same, for the functions whose diagonal is free unless the user says otherwise."""
        own: Options = {"penalize_diagonal": False, **options}
        return cls.of(own, solver=solver)

    def __post_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, _REALS) and 0 <= self.tol < math.inf):
            raise ValueError(f"tol is {self.tol!r}: use a finite number, at least 0, such as 1e-6")
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, 0)
        if self.on_error not in ("raise", "nan"):
            raise ValueError(f"on_error is {self.on_error!r}: use 'raise' or 'nan'")
        if self.stop not in ("gap", "subgradient"):
            raise ValueError(f"stop is {self.stop!r}: use 'gap' or 'subgradient'")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback is {self.callback!r}: use a function of one argument")
        if self.adjusts:
            check_scaling(self.scale, self.shrinkage)
        if not self.wait:
            if self.callback is not None or self.progress:
                raise ValueError(
                    "A callback or progress bar has to wait for the device: drop it, or wait=False."
                )
            self.on_error = "nan"

    def but(self, **changes: Any) -> "Settings":
        """Return a copy with other values, which are not checked. That would slow a small solve."""
        changed = object.__new__(Settings)
        changed.__dict__ = vars(self) | changes
        return changed

    @property
    def adjusts(self) -> bool:
        """Whether ``scale`` or ``shrinkage`` has yet to change the problem."""
        return (
            self.scale != "absolute"
            or not isinstance(self.shrinkage, _REALS)
            or self.shrinkage != 0
        )

    def require_waiting(self, subject: str) -> None:
        """Refuse ``wait=False`` in a function that takes its own decisions on the host."""
        if not self.wait:
            raise ValueError(f"{subject} has to wait for the device: for wait=False, call solve.")

    def budget(self, default: int | None = None) -> int:
        """Return the iterations allowed to each problem."""
        if self.max_iter is not None:
            return self.max_iter
        return default or (200 if self.solver == "refit" else 10_000)

    def tolerance(self, dtype: torch.dtype) -> float:
        if self.tol is not None:
            return float(self.tol)
        if self.stop == "subgradient":
            return 1e-2
        return 1e-8 if dtype == torch.float64 else 1e-5
