"""The product ΘRΘ, which is most of the work of a pISTA iteration."""

import warnings

import numpy as np
import torch
from torch import Tensor

# The sparse product overtakes the dense ones at about this size and density.
_SPARSE_MIN_SIZE = 400
_SPARSE_MAX_DENSITY = 0.08
# The dense factors are cut into panels of columns that stay in a core's cache.
_PANEL_BYTES = 2**19


def sandwich(precision: Tensor, middle: Tensor, mask: Tensor) -> Tensor:
    """Return ΘRΘ, exactly symmetric, for symmetric ``(b, p, p)`` Θ and R.

    ``mask`` is non-zero at least where Θ is. Entries outside it may be left zero.
    """
    if (
        precision.device.type == "cpu"
        and precision.shape[-1] >= _SPARSE_MIN_SIZE
        and torch.count_nonzero(mask) <= _SPARSE_MAX_DENSITY * mask.numel()
    ):
        product = torch.zeros_like(precision)
        for member in zip(precision, middle, mask, product, strict=True):
            _sparse_sandwich(*member)
        return product
    product = precision @ middle @ precision
    return (product + product.mT).mul_(0.5)


def _sparse_sandwich(precision: Tensor, middle: Tensor, mask: Tensor, out: Tensor) -> None:
    """(ΘRΘ)ᵢⱼ = ⟨(ΘR)ᵢ, Θⱼ⟩: one sparse product, then dot products on the mask's lower half."""
    p = len(precision)
    entries = np.flatnonzero(mask.numpy() != 0)
    values = precision.numpy().take(entries)
    sparse = _csr(entries[values != 0], values[values != 0], p)
    rows, columns = np.divmod(entries, p)
    lower = rows >= columns
    product = _csr(entries[lower], np.zeros_like(values[lower]), p)
    width = max(32, _PANEL_BYTES // (p * precision.element_size()) // 16 * 16)
    for left, right in zip(middle.split(width, 1), precision.split(width, 1), strict=True):
        half = sparse @ left.contiguous()
        torch.sparse.sampled_addmm(product, half, right.contiguous().T, out=product)
    rows, columns = rows[lower], columns[lower]
    out.numpy()[rows, columns] = out.numpy()[columns, rows] = product.values().numpy()


def _csr(entries: np.ndarray, values: np.ndarray, p: int) -> Tensor:
    """Build a p × p matrix from its sorted flat indices."""
    starts = np.searchsorted(entries, np.arange(p + 1) * p).astype(np.int32)
    parts = map(torch.from_numpy, (starts, (entries % p).astype(np.int32), values))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(*parts, size=(p, p), check_invariants=False, device="cpu")
