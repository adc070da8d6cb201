"""A module whose state dict says which format it is in."""

from typing import Any

import torch

from .._foundations.stored import check_format

FORMAT = 1


class VersionedModule(torch.nn.Module):
    """The version is a buffer, since copying a state dict can lose its metadata."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        check_format(int(state_dict.get(prefix + "format_version", FORMAT)), FORMAT, "state dict")
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
