"""Factorisations that avoid waiting for the device."""

import numpy as np
import torch
from torch import Tensor

from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.plain.reference import wide_dtype
from . import memory
from .arithmetic import full_precision
from .arrays import is_tracked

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
    logdet = logdet.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return factor, logdet.masked_fill(info != 0, -torch.inf)


def invert(factor: Tensor) -> Tensor:
    """Return (LLᵀ)⁻¹, exactly symmetric and contiguous."""
    p = factor.shape[-1]
    by_lapack = factor.numel() == p * p or p > _SMALL
    on_cpu = factor.is_cpu if torch.compiler.is_compiling() else takes_cpu_route(factor.device)
    if by_lapack and on_cpu and not is_tracked(factor):
        return torch.cholesky_inverse(factor).mT.contiguous()
    # On CUDA, cholesky_inverse would wait for the device, and torch 2.13 gets its tangent wrong.
    # From p = 64, torch solves a batch of up to eight there with one launch for each matrix.
    identity = torch.eye(p, dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return symmetric_part(half.mT @ half)


def invert_definite(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverse and the log-determinant; I and −inf where the factorisation fails."""
    factor, logdet = factorise(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return invert(factor.where(logdet.isfinite()[..., None, None], identity)), logdet


def invert_unchecked(matrix: Tensor) -> Tensor:
    """Return the inverse in the fewest launches. It is garbage where the matrix is indefinite."""
    factor = torch.linalg.cholesky_ex(matrix).L
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return half.mT @ half


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues, and the eigenvectors.

    On CUDA this waits for the device, and above p = 32 it takes the matrices one at a time.
    """
    values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.is_mps else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def eigvalsh(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(matrix.cpu() if matrix.is_mps else matrix).to(matrix.device)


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
