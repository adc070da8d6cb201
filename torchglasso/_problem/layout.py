"""Where each block lies in the batch: group blocks by size, cut them out and paste them back."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import Batch, every, to_device
from .._foundations.linalg import diagonal

# A block joins a group, padded, if it is this large a share of the group's size, or both are tiny.
_LIKE_SIZE = 0.75
_TINY = 16


@dataclass
class Layout(Batch):
    """b blocks, padded to one size m."""

    member: np.ndarray  # (b,): the problem that each block belongs to.
    size: np.ndarray  # (b,)
    variables: np.ndarray  # (b, m), ascending. Padding repeats the block's last variable.

    @property
    def real(self) -> np.ndarray:
        """Which of the ``(b, m)`` slots hold a variable, and not padding."""
        return np.arange(self.variables.shape[1]) < self.size[:, None]

    @property
    def rows(self) -> np.ndarray:
        """Each block's member, size and variables, as the C++ takes them."""
        return np.concatenate([self.member[:, None], self.size[:, None], self.variables], 1)

    def cut(self, matrices: Tensor) -> Tensor:
        """Return the ``(b, m, m)`` blocks of ``(B, p, p)`` matrices: those themselves, if whole."""
        if self._is_whole(matrices):
            return matrices
        return matrices[_square_index(self.member, self.variables, matrices.device)]

    def paste(self, blocks: Tensor, matrices: Tensor) -> Tensor:
        """Write blocks into ``(B, p, p)`` matrices. If they are whole, return them uncopied."""
        if self._is_whole(matrices):
            return blocks
        if not self.real.all():
            # Padding points at the last variable, so it must carry that variable's values.
            slots = np.minimum(np.arange(blocks.shape[-1]), self.size[:, None] - 1)
            blocks = blocks[_square_index(np.arange(len(blocks)), slots, blocks.device)]
        matrices[_square_index(self.member, self.variables, matrices.device)] = blocks
        return matrices

    def pad_(self, blocks: Tensor) -> Tensor:
        """Give the padding, which scaling by zero has cleared, a unit diagonal."""
        diagonal(blocks).add_(to_device(~self.real, blocks.device))
        return blocks

    def _is_whole(self, matrices: Tensor) -> bool:
        return len(self.size) == len(matrices) and self.size.min() == matrices.shape[-1]


def _square_index(
    member: np.ndarray, variables: np.ndarray, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    index = to_device(variables, device)
    return to_device(member, device).view(-1, 1, 1), index.unsqueeze(-1), index.unsqueeze(-2)


def group_by_size(labels: np.ndarray, valid: np.ndarray) -> list[Layout]:
    """Group the valid members' components of two or more variables, the largest first."""
    count, p = labels.shape
    if count and p > 1 and every(valid) and every(labels == labels[:, :1]):
        return [
            Layout(np.arange(count), np.array([p] * count), np.arange(p)[None].repeat(count, 0))
        ]
    order = np.argsort(labels, axis=None, kind="stable")
    _, first, size = np.unique(labels.ravel()[order], return_index=True, return_counts=True)
    member = order[first] // p
    waiting = (size > 1) & valid[member]
    groups = []
    while waiting.any():
        m = size[waiting].max()
        chosen = np.flatnonzero(waiting & ((size >= _LIKE_SIZE * m) | (m <= _TINY)))
        chosen = chosen[np.argsort(member[chosen], kind="stable")]
        slots = first[chosen, None] + np.minimum(np.arange(m), size[chosen, None] - 1)
        groups.append(Layout(member[chosen], size[chosen], order[slots] % p))
        waiting[chosen] = False
    return groups


def batches_of(layouts: list[Layout], entries: float) -> Iterator[Layout]:
    """Cut groups into batches of at most so many matrix entries, or of one block."""
    for layout in layouts:
        step = max(1, int(entries // layout.variables.shape[1] ** 2))
        for first in range(0, len(layout.size), step):
            part = slice(first, first + step)
            size = layout.size[part]
            yield Layout(layout.member[part], size, layout.variables[part, : size.max()])
