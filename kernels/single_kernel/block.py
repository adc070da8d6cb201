"""One program's matrices: where they are kept, and the algebra on them.

A matrix is a square tile in registers, zero beyond its p rows and columns. Those that are read
only now and then wait in slots of the program's own workspace, which stays in its cache.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.exchange import tile_size
from ..common.launching import OPTIONS, EntryPoint
from ..fused.formulas import INF

# The problem, its units, the best precision so far, and the latest dual point's offset U.
S, PENALTY, UNITS, PRECISION, OFFSET = map(tl.constexpr, range(5))
# Two for a method's own use, and two for values in passing, which together have room for float64.
POINT, INVERSE, _LEFT, _RIGHT, _SLOTS = map(tl.constexpr, range(5, 10))
_PANEL = tl.constexpr(16)

# For each tile in float32, so that a thread holds 8 or 16 entries. float64 takes twice as many.
WARPS = {16: 1, 32: 4, 64: 8}


class Block(NamedTuple):
    workspace: tl.tensor
    p: tl.tensor
    rows: tl.tensor  # (T, 1)
    columns: tl.tensor  # (1, T)
    cells: tl.tensor  # (T, T): each entry's place in a slot.
    inside: tl.tensor  # (T, T): which entries exist.
    on_diagonal: tl.tensor  # (T, T)


def launch(
    kernel: EntryPoint, like: Tensor, *arguments: object, constants: tuple[int, ...] = ()
) -> None:
    """Run ``kernel(workspace, p, *arguments, TILE, *constants)`` for each matrix of ``like``."""
    count, p, _ = like.shape
    tile = tile_size(p)
    workspace = like.new_empty((count, _SLOTS.value, tile, tile))
    own = [x.contiguous() if isinstance(x, Tensor) else x for x in arguments]
    warps = WARPS[tile] * like.element_size() // 4
    kernel.launch(count, [workspace, p, *own], (tile, *constants), num_warps=warps, **OPTIONS)


def workspace_bytes(like: Tensor) -> int:
    return len(like) * _SLOTS.value * tile_size(like.shape[-1]) ** 2 * like.element_size()


@triton.jit
def own_block(workspace: tl.tensor, p: tl.tensor, TILE: tl.constexpr) -> Block:
    rows = tl.arange(0, TILE)[:, None]
    columns = tl.arange(0, TILE)[None, :]
    inside = (rows < p) & (columns < p)
    own = workspace + tl.program_id(0).to(tl.int64) * (_SLOTS * TILE * TILE)
    return Block(own, p, rows, columns, rows * TILE + columns, inside, inside & (rows == columns))


@triton.jit
def read(block: Block, matrices: tl.tensor, side: tl.tensor) -> tl.tensor:
    """Load this program's matrix from a batch whose side is p, or 1 for a number each.

    It comes through a slot, a panel at a time. Otherwise the compiler would hold every entry's
    address in registers until the next read or write.
    """
    TILE: tl.constexpr = block.cells.shape[0]
    own = matrices + tl.program_id(0).to(tl.int64) * side * side
    tl.debug_barrier()
    for first in range(0, block.p, _PANEL):
        rows = first + tl.arange(0, _PANEL)[:, None]
        places = tl.where(side > 1, rows * side + block.columns, 0)
        panel = tl.load(own + places, mask=(rows < block.p) & (block.columns < block.p), other=0.0)
        tl.store(block.workspace + _LEFT * TILE * TILE + (rows * TILE + block.columns), panel)
    tl.debug_barrier()
    return tl.where(block.inside, fetch(block, _LEFT), 0.0)


@triton.jit
def write(block: Block, matrices: tl.tensor, matrix: tl.tensor) -> None:
    """Store this program's matrix in a batch, as ``read`` loads one."""
    TILE: tl.constexpr = block.cells.shape[0]
    own = matrices + tl.program_id(0).to(tl.int64) * block.p * block.p
    keep(block, _LEFT, matrix)
    for first in range(0, block.p, _PANEL):
        rows = first + tl.arange(0, _PANEL)[:, None]
        panel = tl.load(block.workspace + _LEFT * TILE * TILE + (rows * TILE + block.columns))
        inside = (rows < block.p) & (block.columns < block.p)
        tl.store(own + (rows * block.p + block.columns), panel, mask=inside)


@triton.jit
def fetch(block: Block, slot: tl.constexpr) -> tl.tensor:
    return tl.load(block.workspace + slot * block.cells.numel + block.cells)


@triton.jit
def keep(block: Block, slot: tl.constexpr, matrix: tl.tensor) -> None:
    """Store a matrix in a slot. Other threads may still be reading the last, and will read this."""
    tl.debug_barrier()
    tl.store(block.workspace + slot * block.cells.numel + block.cells, matrix)
    tl.debug_barrier()


@triton.jit
def invert(block: Block, matrix: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return the inverse, the log-determinant and the least pivot, by Gauss–Jordan sweeps.

    To sweep on pivot k, let v be column k and d = vₖ. Set vₖ = −1, zero row and column k, and
    subtract vvᵀ/d. After p sweeps the matrix is minus the inverse, exactly symmetric. The pivots
    are the squares of Cholesky's diagonal. If one is not positive, the log-determinant is −inf and
    the inverse garbage.

    The matrix may be float64 whatever the problem's type. The inverse is rounded to that type.
    """
    TILE: tl.constexpr = matrix.shape[0]
    OWN: tl.constexpr = block.workspace.dtype.element_ty
    shared = (block.workspace + _LEFT * TILE * TILE).to(tl.pointer_type(matrix.dtype))
    cells, as_row, as_column = shared + block.cells, shared + block.columns, shared + block.rows
    zero, minus_one = tl.zeros_like(matrix), tl.full((1, 1), -1, matrix.dtype)
    tl.debug_barrier()
    for k in range(block.p):
        in_row, in_column = block.rows == k, block.columns == k
        if matrix.dtype == OWN:
            # The threads that hold row k hand it to all. Each row has its own place, so that one
            # barrier is enough.
            tl.store(cells, matrix, mask=in_row)
            tl.debug_barrier()
            row, column = tl.load(as_row + k * TILE), tl.load(as_column + k * TILE)
            pivot = tl.load(shared + k * (TILE + 1))
        else:
            # Masked sums are slower, but a second type's addresses would not fit in the registers.
            row = tl.sum(tl.where(in_row, matrix, zero), 0, keep_dims=True)
            column = tl.sum(tl.where(in_column, matrix, zero), 1, keep_dims=True)
            pivot = tl.sum(tl.where(in_column, row, 0.0))
            tl.store(shared + k * (TILE + 1), pivot)
        row, column = tl.where(in_column, minus_one, row), tl.where(in_row, minus_one, column)
        matrix = tl.where(in_row | in_column, zero, matrix) + column * row * (minus_one / pivot)

    tl.debug_barrier()
    index = tl.arange(0, TILE)
    pivots = tl.load(shared + index * (TILE + 1), mask=index < block.p, other=1.0)
    pivots = tl.where((pivots > 0) & (pivots < INF), pivots, 0.0)
    return -matrix.to(OWN), tl.sum(tl.log(pivots).to(tl.float64)), tl.min(pivots)


@triton.jit
def product(block: Block, slot: tl.constexpr, right: tl.tensor) -> tl.tensor:
    """Return AM, for the matrix A in a slot."""
    keep(block, _RIGHT, right)
    return _product_of_slots(block, slot, _RIGHT)


@triton.jit
def sandwich(block: Block, slot: tl.constexpr, middle: tl.tensor) -> tl.tensor:
    """Return AMA, likewise."""
    keep(block, _LEFT, product(block, slot, middle))
    return _product_of_slots(block, _LEFT, slot)


@triton.jit
def _product_of_slots(block: Block, left: tl.constexpr, right: tl.constexpr) -> tl.tensor:
    """Multiply a panel at a time, since whole factors would not fit in the registers."""
    TILE: tl.constexpr = block.cells.shape[0]
    panel = tl.arange(0, _PANEL)
    lefts = block.workspace + left * TILE * TILE + block.rows * TILE + panel[None, :]
    rights = block.workspace + right * TILE * TILE + panel[:, None] * TILE + block.columns
    result = tl.zeros((TILE, TILE), block.workspace.dtype.element_ty)
    for k in range(0, block.p, _PANEL):
        factors = tl.load(lefts + k), tl.load(rights + k * TILE)
        # The default precision, TF32, would void a certificate.
        result = tl.dot(*factors, result, input_precision="ieee", out_dtype=result.dtype)
    return result


@triton.jit
def symmetric_part(matrix: tl.tensor) -> tl.tensor:
    return matrix * 0.5 + tl.trans(matrix) * 0.5


@triton.jit
def diagonal(block: Block, slot: tl.constexpr) -> tl.tensor:
    """Return the ``(T,)`` diagonal of the matrix in a slot."""
    TILE: tl.constexpr = block.cells.shape[0]
    return tl.load(block.workspace + slot * TILE * TILE + tl.arange(0, TILE) * (TILE + 1))


@triton.jit
def diagonal_product(block: Block, slot: tl.constexpr) -> tl.tensor:
    """Return AᵢᵢAⱼⱼ for the matrix in a slot. It is never zero beyond p, so that it can divide."""
    TILE: tl.constexpr = block.cells.shape[0]
    own = block.workspace + slot * TILE * TILE
    left = tl.load(own + block.rows * (TILE + 1), mask=block.rows < block.p, other=1.0)
    return left * tl.load(own + block.columns * (TILE + 1), mask=block.columns < block.p, other=1.0)


@triton.jit
def outer(block: Block, vector: tl.tensor) -> tl.tensor:
    """Return vvᵀ, with v taken as 1 beyond p so that the result can divide."""
    vector = tl.where(tl.arange(0, vector.shape[0]) < block.p, vector, 1.0)
    return vector[:, None] * vector[None, :]


@triton.jit
def add_to_diagonal(block: Block, matrix: tl.tensor, amount: tl.tensor) -> tl.tensor:
    """Add a number, or a ``(T, 1)`` column of them."""
    return tl.where(block.on_diagonal, matrix + amount, matrix)


@triton.jit
def total(matrix: tl.tensor) -> tl.tensor:
    """Sum along rows as they are, and then across them in float64."""
    return tl.sum(tl.sum(matrix, 1).to(tl.float64))


@triton.jit
def largest(values: tl.tensor) -> tl.tensor:
    """Return the maximum, with NaN counted as inf: a bare maximum would pass over it."""
    return tl.max(tl.where(values == values, values, INF))


@triton.jit
def infinity_norm(matrix: tl.tensor) -> tl.tensor:
    return largest(tl.sum(tl.abs(matrix), 1))


@triton.jit
def somewhere(mask: tl.tensor) -> tl.tensor:
    return tl.max(mask.to(tl.int32)) > 0
