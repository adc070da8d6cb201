"""How the layers' programs divide their work. Sums are in float64, and are repeatable."""

import triton
import triton.language as tl
from torch import Tensor

from ..common.launching import OPTIONS, EntryPoint

RUN = tl.constexpr(512)  # The entries of a flat array that a program holds at a time.
ROWS, COLUMNS = tl.constexpr(16), tl.constexpr(32)  # Those of the points.


def launch(kernel: EntryPoint, programs: int, *arguments: object) -> None:
    kernel.launch(programs, list(arguments), (), num_warps=4, **OPTIONS)


def tiles_for(points: Tensor, count: int, span: int) -> int:
    """Return the programs of a kernel that takes a few points under ``span`` components."""
    return triton.cdiv(points.shape[-2], ROWS.value) * (count // span)


@triton.jit
def own_tile(n: tl.tensor, span: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return such a program's first component, and its points."""
    tiles, program = tl.cdiv(n, ROWS), tl.program_id(0).to(tl.int64)
    return program // tiles * span, program % tiles * ROWS + tl.arange(0, ROWS)


@triton.jit
def run_from(first: tl.tensor, end: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the next places of a flat array, and which of them exist."""
    at = first + tl.arange(0, RUN).to(tl.int64)
    return at, at < end


@triton.jit
def wide(pointer: tl.tensor, mask: tl.tensor) -> tl.tensor:
    return tl.load(pointer, mask, 0.0).to(tl.float64)


@triton.jit
def no_sums() -> tl.tensor:
    return tl.zeros((RUN,), tl.float64)
