"""What the kernels share: one program handles one square tile of one matrix of the batch."""

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

TILE_SIZE = 32
# Unfused arithmetic rounds as the references do.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}
_TILE = tl.constexpr(TILE_SIZE)


@triton.jit
def locate(p: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return this program's member, its rows and columns, their offsets, and which exist."""
    side = tl.cdiv(p, _TILE)
    program = tl.program_id(0)
    member = (program // (side * side)).to(tl.int64)
    rows = (program // side % side * _TILE + tl.arange(0, _TILE))[:, None]
    columns = (program % side * _TILE + tl.arange(0, _TILE))[None, :]
    return member, rows, columns, (member * p + rows) * p + columns, (rows < p) & (columns < p)


@triton.jit
def load(matrix: tl.tensor, at: tl.tensor, inside: tl.tensor) -> tl.tensor:
    """Load a tile. It is zero outside the matrix, so that sums need no mask."""
    return tl.load(matrix + at, mask=inside, other=0.0)


@triton.jit
def load_penalty(
    penalty: tl.tensor, member: tl.tensor, at: tl.tensor, inside: tl.tensor, PER_EDGE: tl.constexpr
) -> tl.tensor:
    """Load a tile of penalties, or the member's only one."""
    return load(penalty, at, inside) if PER_EDGE else tl.load(penalty + member)


@triton.jit
def diagonal_product(
    matrix: tl.tensor, member: tl.tensor, rows: tl.tensor, columns: tl.tensor, p: tl.tensor
) -> tl.tensor:
    """Return AᵢᵢAⱼⱼ on the tile. It is never zero outside the matrix, so it can divide."""
    left = tl.load(matrix + (member * p + rows) * p + rows, mask=rows < p, other=1.0)
    right = tl.load(matrix + (member * p + columns) * p + columns, mask=columns < p, other=1.0)
    return left * right


@triton.jit
def clip(value: tl.tensor, bound: tl.tensor) -> tl.tensor:
    """Clip to ±bound. NaN stays NaN, so that the line search rejects it."""
    return tl.where(value > bound, bound, tl.where(value < -bound, -bound, value))


@triton.jit
def soft_threshold(value: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """Shrink towards zero."""
    return value - clip(value, threshold)


@triton.jit
def sign_of(value: tl.tensor) -> tl.tensor:
    """Return −1, 0 or 1 in the value's type."""
    return (value > 0).to(value.dtype) - (value < 0).to(value.dtype)


@triton.jit
def store_sum(sums: tl.tensor, which: tl.constexpr, terms: tl.tensor) -> None:
    """Store the tile's share of a sum. Shares are added later: atomics would not be repeatable."""
    share = tl.sum(tl.sum(terms, axis=1).to(tl.float64), axis=0)
    tl.store(sums + tl.num_programs(0).to(tl.int64) * which + tl.program_id(0), share)


def launch(
    kernel: Any, inputs: list[Tensor], penalty: Tensor, n_matrices: int, n_sums: int
) -> tuple[Tensor, ...]:
    """Run ``kernel(*inputs, penalty, *matrices, [sums], p, PER_EDGE)``; return its outputs."""
    inputs = [tensor.contiguous() for tensor in (*inputs, penalty)]
    like = inputs[0]
    batch, p, _ = like.shape
    tiles = triton.cdiv(p, TILE_SIZE) ** 2
    matrices = [torch.empty_like(like) for _ in range(n_matrices)]
    shares = [like.new_empty((n_sums, batch, tiles), dtype=torch.float64)] if n_sums else []
    # Triton launches on the current device, not on its arguments'.
    with torch.cuda.device(like.device) if like.is_cuda else contextlib.nullcontext():
        kernel[(batch * tiles,)](
            *inputs, *matrices, *shares, p, PER_EDGE=penalty.shape[-1] > 1, **OPTIONS
        )
    return (*matrices, *(shares[0].sum(-1) if shares else ()))
