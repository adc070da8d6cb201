"""What a model gives the core, in order to be a differentiable and compilable torch operation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike
from .problem import broadcast_batch
from .result import Result
from .scaling import scaled
from .settings import Settings

Tensors: TypeAlias = Sequence[Tensor]
Optionals: TypeAlias = Sequence[Tensor | None]
MODELS: "dict[str, Model]" = {}  # A compiled graph can carry a model only by its name.
# The settings that a compiled graph carries, with their types in an operator's schema.
_PLAIN_SETTINGS = {
    "penalize_diagonal": "bool",
    "tol": "float?",
    "max_iter": "int?",
    "screen": "bool",
    "device": "Device?",
    "dtype": "ScalarType?",
    "on_error": "str",
    "progress": "bool",
    "solver": "str",
    "fallback": "bool",
    "stop": "str",
    "in_layer": "bool",
}


class Model(ABC):
    """Only ``solve`` is required. A model that has no ``adjoint`` has no derivatives.

    For those, a solve saves its precision, gap, iterations and dual points, and then its inputs.
    The dual points may be flat, and on the CPU.
    """

    result: ClassVar[type[Result]] = Result
    inputs: ClassVar[tuple[str, ...]] = "S", "alpha"
    rank: ClassVar[int] = 2  # The dimensions of one problem's precision.

    def __init__(self, name: str) -> None:
        self.name, MODELS[name] = name, self
        # The result's tensors, in the order in which an operation returns them.
        self.outputs = tuple(dict.fromkeys(("precision", "_linear", *self.result._TENSORS)))

    @abstractmethod
    def solve(self, inputs: Sequence[ArrayLike], settings: Settings) -> tuple[Result, str | None]:
        """Return the result, and the text of the warning that it calls for."""

    def shape(self, shapes: Sequence[torch.Size]) -> tuple[int, ...]:
        """Return the precisions' shape, from those of the inputs."""
        return *broadcast_batch(shapes[0], shapes[1]), *shapes[0][-2:]

    def scaled(self, penalties: Tensors, units: Tensor) -> Tensors:
        """Return the inputs after S, in the units that ``scale`` has found for each matrix of S."""
        return [scaled(penalty, units) for penalty in penalties]

    def own_fields(self, precision: Tensor) -> dict[str, Any]:
        """Return the fields that its result adds to ``Result``'s, with tensors that are empty."""
        return {}

    def gradients(
        self,
        saved: Tensors,
        upstream: Optionals,
        needs: Sequence[bool],
        settings: Settings,
        solve: Any,
    ) -> Optionals:
        """Return a gradient that broadcasts to each input, from the precision's and objective's.

        ``solve(saved, *tensors)`` is ``adjoint`` as a torch operation.
        """
        raise NotImplementedError(f"{self.name} is not differentiable.")

    def tangents(
        self, saved: Tensors, of_inputs: Optionals, settings: Settings, solve: Any
    ) -> Tensors:
        """Return the tangents of the precision and of the objective."""
        raise NotImplementedError(f"{self.name} has no forward mode: use backward, grad or jacrev.")

    def adjoint(self, tensors: Tensors, settings: Settings) -> Tensors:
        """Do the part of a derivative that iterates, and that torch therefore cannot trace."""
        raise NotImplementedError

    def adjoint_like(self, tensors: Tensors) -> Tensors:
        """Return tensors of the shapes and types of the adjoint's outputs."""
        raise NotImplementedError

    def curvature(self, precision: Tensor, solution: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from D to WDWVW + WVWDW, by which a change in Θ moves the adjoint V."""
        raise NotImplementedError(f"{self.name} has first derivatives only, and this is a second.")


def as_operator(
    name: str,
    function: Callable[[Model, list[Tensor], Settings], Tensors],
    fake: Callable[[Model, list[Tensor], Settings], Tensors],
    backward: Callable[..., Any] | None = None,
    remember: Callable[..., None] | None = None,
) -> Callable[[Model, Tensors, Settings], list[Tensor]]:
    """Make a function opaque to ``torch.compile``, whose graphs take only plain arguments."""
    plain = ", ".join(f"{kind} {setting}" for setting, kind in _PLAIN_SETTINGS.items())
    plain += "=False"  # A program that release 0.3 exported lacks the last.

    def register(wait: bool) -> Any:
        def unpacked(model: str, tensors: list[Tensor], *values: Any) -> Any:
            settings = Settings(wait=wait, **dict(zip(_PLAIN_SETTINGS, values, strict=False)))
            return MODELS[model], tensors, settings

        operator = torch.library.custom_op(
            f"torchglasso_traced::{name if wait else f'queued_{name}'}",
            lambda *given: [x.contiguous() for x in function(*unpacked(*given))],
            mutates_args=(),
            schema=f"(str model, Tensor[] tensors, {plain}) -> Tensor[]",
            # An operator that waits for the device must stay out of CUDA graphs.
            tags=(torch.Tag.cudagraph_unsafe,) if wait else (),
        )
        operator.register_fake(lambda *x: [y.new_empty(y.shape) for y in fake(*unpacked(*x))])
        if backward and remember:
            operator.register_autograd(
                lambda ctx, upstream: (
                    None,
                    backward(ctx, upstream),
                    *[None] * (len(ctx.needs_input_grad) - 2),
                ),
                setup_context=lambda ctx, inputs, output: remember(ctx, *unpacked(*inputs), output),
            )
        return operator

    operators = {wait: register(wait) for wait in (True, False)}

    def call(model: Model, tensors: Tensors, settings: Settings) -> list[Tensor]:
        values = {setting: getattr(settings, setting) for setting in _PLAIN_SETTINGS}
        values["progress"] = bool(settings.progress)
        values["device"] = None if settings.device is None else torch.device(settings.device)
        return operators[settings.wait](model.name, list(tensors), *values.values())

    return call
