"""pISTA's product and step on the free set alone, for large sparse problems on the CPU."""

import warnings

import numpy as np
import torch
from torch import Tensor

from ..common.dispatch import takes_cpu_route
from .reference import pista_point

# This overtakes the dense products at about this size and density.
_MIN_SIZE = 400
_MAX_DENSITY = 0.08
# The dense factors are cut into panels of columns that stay in a core's cache.
_PANEL_BYTES = 2**20


def pays(sign: Tensor) -> bool:
    """Say whether a batch's free sets, the non-zeros of ``sign``, are worth treating as sparse."""
    return (
        takes_cpu_route(sign.device)
        and sign.shape[-1] >= _MIN_SIZE
        and bool(torch.count_nonzero(sign) <= _MAX_DENSITY * sign.numel())
    )


class FreeSet:
    """One ``(p, p)`` problem's pISTA iteration, on the free set's lower triangle."""

    def __init__(
        self, precision: Tensor, subgradient: Tensor, sign: Tensor, S: Tensor, penalty: Tensor
    ) -> None:
        self.p = p = len(precision)
        entries = np.flatnonzero(sign.numpy() != 0)
        lower = entries[entries // p >= entries % p]
        self.rows, self.columns = map(torch.from_numpy, np.divmod(lower, p))
        self.direction = _sandwich(precision, subgradient, entries, lower)
        self.precision, self.sign, self.S, self.penalty, residual = (
            matrix.expand(p, p)[self.rows, self.columns]
            for matrix in (precision, sign, S, penalty, subgradient)
        )
        off_diagonal = self.rows != self.columns
        self.copies = 1 + off_diagonal.double()
        own = precision.diagonal()
        self.coupling = own[self.rows] * own[self.columns] + off_diagonal * self.precision.square()
        self.delta_squared = self.copies @ (residual * self.direction).double()  # ⟨R, ΘRΘ⟩

    def step(self, step: Tensor, out: Tensor) -> Tensor:
        """Write ``reference.pista_step``'s Θ⁺ to a zero matrix, and return its sum."""
        threshold = self.coupling * (step * self.penalty)
        point = pista_point(self.precision, self.direction, self.sign, threshold, step)
        out[self.rows, self.columns] = out[self.columns, self.rows] = point
        return self.copies @ (self.S * point + self.penalty * point.abs()).double()


def _sandwich(precision: Tensor, middle: Tensor, support: np.ndarray, wanted: np.ndarray) -> Tensor:
    """Return (ΘRΘ)ᵢⱼ = ⟨(ΘR)ᵢ, Θⱼ⟩ at flat indices: a sparse product, then dot products."""
    p = len(precision)
    values = precision.numpy().take(support)
    sparse = _csr(support[values != 0], values[values != 0], p)
    product = _csr(wanted, np.zeros(len(wanted), values.dtype), p)
    width = max(32, _PANEL_BYTES // (p * precision.element_size()) // 16 * 16)
    for left, right in zip(middle.split(width, 1), precision.split(width, 1), strict=True):
        half = sparse @ left.contiguous()
        torch.sparse.sampled_addmm(product, half, right.contiguous().T, out=product)
    return product.values()


def _csr(entries: np.ndarray, values: np.ndarray, p: int) -> Tensor:
    """Build a p × p matrix from its sorted flat indices."""
    starts = np.searchsorted(entries, np.arange(p + 1) * p).astype(np.int32)
    rows, columns = torch.from_numpy(starts), torch.from_numpy((entries % p).astype(np.int32))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            rows, columns, torch.from_numpy(values), (p, p), check_invariants=False, device="cpu"
        )
