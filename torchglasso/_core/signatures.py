"""Show by name, in ``help`` and ``inspect.signature``, the options that a function hands on.

A public function declares them as ``**options: Unpack[SomeTypedDict]``, which type checkers read.
"""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any, TypeVar, get_args

from .settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])
_KEYWORD = Parameter.KEYWORD_ONLY
_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Settings)}


def lists_options(
    receiver: Callable[..., Any] | None = None, without: Sequence[str] = (), **defaults: object
) -> Callable[[Function], Function]:
    """Replace ``**options`` in a function's signature by the keys of its ``TypedDict``.

    Each has the default that ``Settings`` gives it, unless the function's own is named here. If the
    options all go to one ``receiver``, they are its keyword-only arguments instead. Those named in
    ``without`` are still taken, but not shown.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, options = signature.parameters.values()
        if receiver is None:
            (declared,), values = get_args(options.annotation), _DEFAULTS | defaults
            listed = [Parameter(x, _KEYWORD, default=values[x]) for x in declared.__annotations__]
        else:
            theirs = inspect.signature(receiver).parameters.values()
            listed = [x for x in theirs if x.kind == _KEYWORD]
        shown = own + [x for x in listed if x.name not in (*signature.parameters, *without)]
        function.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        return function

    return decorate


def one_of_family(function: Function, common: str) -> Function:
    """List a function's options, and append the docstring that it shares with others.

    ``NAME`` in that text stands for the function's own name.
    """
    shared = common.replace("NAME", function.__name__)
    function.__doc__ = inspect.cleandoc(function.__doc__ or "") + "\n" + shared
    return lists_options()(function)
