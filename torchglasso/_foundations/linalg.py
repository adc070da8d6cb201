"""Factorisations that avoid waiting for the device, and the arithmetic mode that they need."""

import contextlib
import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernels.reference import wide_dtype
from . import memory

# Up to this size, a CPU inverts a batch faster by a triangular solve and a product than by LAPACK.
_SMALL = 256


def diagonal(matrix: Tensor) -> Tensor:
    """Return a view of each matrix's diagonal."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    """Return each matrix's trace, in the widest type."""
    return diagonal(matrix).sum(-1, dtype=wide_dtype(matrix))


def symmetric_part(matrix: Tensor) -> Tensor:
    """Return (A + Aᵀ) / 2."""
    return (matrix + matrix.mT).mul_(0.5)


def nonzero_entries(tensor: Tensor) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return the indices and the values of a dense or sparse tensor's non-zeros, on the host."""
    tensor = tensor.detach()
    if tensor.is_cpu and not tensor.is_sparse:  # NumPy is several times faster at this.
        index = np.unravel_index(np.flatnonzero(tensor.numpy() != 0), tensor.shape)
        return index, tensor.numpy()[index]
    sparse = tensor.to_sparse().coalesce().cpu()
    return tuple(sparse.indices().numpy()), sparse.values().numpy()


def factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor and the log-determinant.

    Where the matrix is not positive definite, the log-determinant is −inf and the factor garbage.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    logdet = 2 * diagonal(factor).to(wide_dtype(matrix)).log().sum(-1)
    # CUDA can report success on NaN input.
    return factor, logdet.where((info == 0) & logdet.isfinite(), -torch.inf)


def invert(factor: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹, exactly symmetric and contiguous."""
    batch, p, _ = factor.shape
    if factor.device.type == "cpu" and not factor.requires_grad and (batch == 1 or p > _SMALL):
        return torch.cholesky_inverse(factor).mT.contiguous()
    # On CUDA, cholesky_inverse would wait for the device to report errors.
    identity = torch.eye(p, dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return symmetric_part(half.mT @ half)


def invert_definite(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse and the log-determinant; I and −inf where the factorisation fails."""
    factor, logdet = factorise(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return invert(factor.where(logdet.isfinite().view(-1, 1, 1), identity)), logdet


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues, and the eigenvectors. On CUDA this waits for the device."""
    values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.is_mps else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def accurate_inverse(matrix: Tensor) -> Tensor:
    """Invert ``(..., p, p)`` positive definite matrices in the widest type. Differentiable."""
    memory.require(
        40 * matrix.numel(),
        matrix.device,
        "Inverting these precisions",
        "Take one member, or one block, at a time.",
    )
    wide = matrix.reshape(-1, *matrix.shape[-2:]).to(wide_dtype(matrix))
    with full_precision(wide):
        inverse, logdet = invert_definite(wide)
    inverse = inverse.where(logdet.isfinite().view(-1, 1, 1), torch.nan)
    return inverse.to(matrix.dtype).reshape(matrix.shape)


def full_precision(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """Switch off autocast, TF32 and bfloat16 products, any of which would void a certificate."""
    if torch.compiler.is_compiling():
        return torch.autocast(like.device.type, enabled=False)
    stack, kind = contextlib.ExitStack(), like.device.type
    if like.dtype == torch.float64:  # None of them touches it.
        return stack
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        stack.enter_context(torch.autocast(kind, enabled=False))
    if kind in _IEEE_PRODUCTS:
        stack.enter_context(_IEEE_PRODUCTS[kind])
    return stack


class _IeeeProducts:
    """Hold a process-wide ``fp32_precision`` flag at "ieee" while any thread is solving."""

    def __init__(self, flags: Any) -> None:
        self._flags = flags
        self._lock = threading.Lock()
        self._users = 0
        self._saved: str | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._flags.fp32_precision not in ("none", "ieee"):
                self._saved = self._flags.fp32_precision
                self._flags.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0 and self._saved is not None:
                # A flag that was inherited from torch.backends must go on inheriting.
                self._flags.fp32_precision = "none"
                if self._flags.fp32_precision != self._saved:
                    self._flags.fp32_precision = self._saved
                self._saved = None


_IEEE_PRODUCTS = {
    "cuda": _IeeeProducts(torch.backends.cuda.matmul),
    "cpu": _IeeeProducts(torch.backends.mkldnn.matmul),  # type: ignore[attr-defined]
}
