"""Tell an export from a compilation, on every torch."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def constant_when_traced(function: Function) -> Function:
    """Do as ``torch.compiler.assume_constant_result`` does, but without importing the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@constant_when_traced
def is_exporting() -> bool:
    """Ask outside the trace, since torch 2.10 says yes within any that Dynamo makes."""
    return torch.compiler.is_exporting()


def is_recorded() -> bool:
    """Say whether this call is being recorded as a graph that will run without our code."""
    return is_exporting() or torch.jit.is_tracing()
