"""What the kernels share: one program handles one square tile of one matrix of the batch."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import launching_on

TILE_SIZE = 32
# Unfused arithmetic rounds as the references do.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}
_TILE = tl.constexpr(TILE_SIZE)


@triton.jit
def locate(p: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return this program's problem, its rows and columns, their offsets, and which exist."""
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
    """Load a tile of penalties, or the problem's only one."""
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
def store_sum(sums: tl.tensor, which: tl.constexpr, terms: tl.tensor) -> None:
    """Store the tile's share of a sum. Shares are added later: atomics would not be repeatable."""
    share = tl.sum(tl.sum(terms, axis=1).to(tl.float64), axis=0)
    tl.store(sums + tl.num_programs(0).to(tl.int64) * which + tl.program_id(0), share)


def launch(
    kernel: Any, inputs: list[Tensor], penalty: Tensor | None, n_matrices: int, n_sums: int
) -> tuple[Tensor, ...]:
    """Run ``kernel(*inputs, [penalty], *matrices, [sums], p)``, and return its outputs."""
    constants = {}
    if penalty is not None:
        inputs = [*inputs, penalty]
        constants["PER_EDGE"] = penalty.shape[-1] > 1
    inputs = [tensor.contiguous() for tensor in inputs]
    like = inputs[0]
    count, p, _ = like.shape
    tiles = triton.cdiv(p, TILE_SIZE) ** 2
    matrices = [torch.empty_like(like) for _ in range(n_matrices)]
    shares = [like.new_empty((n_sums, count, tiles), dtype=torch.float64)] if n_sums else []
    with launching_on(like.device):
        kernel[(count * tiles,)](*inputs, *matrices, *shares, p, **constants, **OPTIONS)
    return (*matrices, *(shares[0].sum(-1) if shares else ()))
