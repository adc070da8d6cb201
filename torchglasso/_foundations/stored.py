"""Records that users store. Each says which format it is in."""

import numbers
import sys
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

import torch


def check_format(found: int, known: int, subject: str) -> None:
    if found > known:
        raise ValueError(f"This {subject} was saved by a newer torchglasso: upgrade to open it.")


def metadata_in(state_dict: Any, prefix: str) -> dict[str, Any]:
    """Return a module's part of a state dict's metadata: the place for what has no fixed shape."""
    return getattr(state_dict, "_metadata", {}).get(prefix[:-1], {})


def plain_names(names: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Only strings and numbers load under ``weights_only=True``."""
    return tuple(x if isinstance(x, str | numbers.Real) else str(x) for x in names)


def allow_public_names(package: str) -> None:
    """Let ``weights_only=True`` load a package's classes by the public names that 0.2 stored."""
    module = sys.modules[package]
    members = [(getattr(module, name), f"{package}.{name}") for name in module.__all__]
    torch.serialization.add_safe_globals([x for x in members if isinstance(x[0], type)])


class Stored:
    """Pickles the attributes that it names, and loads under ``weights_only=True``."""

    _FORMAT: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        torch.serialization.add_safe_globals([cls])

    def _stored(self) -> dict[str, str]:
        """Map each key of the stored state to its attribute: by default, the public fields."""
        return {name: name for name in getattr(self, "__dataclass_fields__", ()) if name[0] != "_"}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: getattr(self, name) for key, name in self._stored().items()}
        return {"format": self._FORMAT} | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"], self._FORMAT, type(self).__name__)
        vars(self).update({name: state[key] for key, name in self._stored().items()})
