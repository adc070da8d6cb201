"""Exact screening: the solution is block diagonal on the connected components of |S| > Λ."""

import numpy as np
import torch
from torch import Tensor

from .._foundations.host import to_device, to_host
from .._foundations.linalg import diagonal
from .._foundations.tiles import label_components
from .._kernels.common.dispatch import takes_cpu_route

# An iteration's launches take about 15 × 15 µs of the host's time, in which a GPU does about 1e9
# operations. That is the dense algebra of this much b·m³. No GPU has measured this estimate.
_GROUP_OVERHEAD = 2**27


def group_overhead(S: Tensor) -> float:
    """Return what one more group of blocks costs on the matrices' device, in units of b·m³."""
    return 0 if takes_cpu_route(S.device) else _GROUP_OVERHEAD


def can_gain_by_splitting(S: Tensor, overhead: float) -> bool:
    """If the whole batch costs less than one group's launches, screening has nothing to save."""
    return S.numel() * S.shape[-1] > overhead


def connected(edges: Tensor) -> np.ndarray:
    """Label the components of ``(B, p, p)`` boolean graphs, which this overwrites.

    This is Borůvka's algorithm. Each variable names one neighbour outside its component, the host
    merges along those links, and the edges now inside a component are dropped. Every round halves
    the unfinished components, and the p × p graph never leaves the device.
    """
    batch, p, _ = edges.shape
    diagonal(edges).fill_(False)
    labels = np.arange(batch * p).reshape(batch, p)
    # Rounding can leave an edge in one direction only, so one round may not quite halve.
    for _ in range(p):
        found, neighbour = np.array(to_host(*edges.view(torch.uint8).max(-1)), dtype=np.int64)
        member, variable = found.nonzero()
        if len(member) == 0:
            break
        ends = labels[member, variable], labels[member, neighbour[member, variable]]
        labels = label_components(labels.size, *ends)[labels]
        if (labels == labels[:, :1]).all():
            break
        on_device = to_device(labels, edges.device)
        edges &= on_device.unsqueeze(-1) != on_device.unsqueeze(-2)
    return labels
