"""A module whose state dict says which format it is in."""

from typing import Any

import torch

FORMAT = 1


class VersionedModule(torch.nn.Module):
    """The version is a buffer, since copying a state dict can lose its metadata."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT))

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if int(state_dict.get(prefix + "format_version", FORMAT)) > FORMAT:
            raise ValueError(
                "This state dict was saved by a newer torchglasso: upgrade to open it."
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
