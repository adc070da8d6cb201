"""A program's working set a, as a list in memory, and products with a matrix's rows on it."""

import triton
import triton.language as tl

from .state import CHUNK, VALUE, Place, chunk, row_in, scratch, working_set, zeros

_ROWS_IN_FLIGHT = tl.constexpr(4)  # Loads that do not wait for each other.


@triton.jit
def append(
    here: Place, count: tl.tensor, i: tl.tensor, values: tl.tensor, chosen: tl.tensor
) -> tl.tensor:
    """Add the chosen columns, with their values, to the working set. Return its new size."""
    slots = count + tl.cumsum(chosen.to(tl.int32)) - 1
    tl.store(working_set(here) + slots, i, chosen)
    tl.store(scratch(here, VALUE) + slots, values, chosen)
    return count + tl.sum(chosen.to(tl.int32))


@triton.jit
def weighted_rows(
    here: Place,
    matrix: tl.tensor,
    rows: tl.tensor,
    weights: tl.tensor,
    count: tl.tensor,
    columns: tl.tensor,
    wanted: tl.tensor,
) -> tl.tensor:
    """Return Σₙ weights[n] · matrix[rows[n], columns], from two lists of any length."""
    total = zeros(here, columns.shape[0])
    for first in range(0, count, _ROWS_IN_FLIGHT):
        for step in tl.static_range(_ROWS_IN_FLIGHT):
            listed = first + step < count
            own = row_in(here, matrix, tl.load(rows + first + step, listed, 0))
            weight = tl.load(weights + first + step, listed, 0.0)
            total = tl.fma(weight, tl.load(own + columns, wanted, 0.0), total)
    return total


@triton.jit
def combination(here: Place, matrix: tl.tensor, count: tl.tensor, first: tl.tensor) -> tl.tensor:
    """Return a chunk of x·matrix[a, :], for the working set's values x."""
    i, inside = chunk(here, first)
    return weighted_rows(here, matrix, working_set(here), scratch(here, VALUE), count, i, inside)


@triton.jit
def combine_into(here: Place, target: tl.tensor, matrix: tl.tensor, count: tl.tensor) -> None:
    """Store all of x·matrix[a, :] in a row."""
    tl.debug_barrier()
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        tl.store(target + i, combination(here, matrix, count, first), inside)
    tl.debug_barrier()


@triton.jit
def list_values(here: Place, source: tl.tensor, count: tl.tensor) -> None:
    """Replace the working set's values by a row's."""
    for first in range(0, count, 32):
        slots = first + tl.arange(0, 32)
        a = tl.load(working_set(here) + slots, slots < count, 0)
        tl.store(scratch(here, VALUE) + slots, tl.load(source + a), slots < count)


@triton.jit
def store_values(here: Place, target: tl.tensor, count: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Write the working set's values into a row. Return ‖change‖² and ‖values‖²."""
    change, norm = zeros(here, 32), zeros(here, 32)
    for first in range(0, count, 32):
        slots = first + tl.arange(0, 32)
        used = slots < count
        a = tl.load(working_set(here) + slots, used, 0)
        old, new = tl.load(target + a, used, 0.0), tl.load(scratch(here, VALUE) + slots, used, 0.0)
        tl.debug_barrier()
        tl.store(target + a, new, used)
        change += (new - old) * (new - old)
        norm += new * new
    return tl.sum(change), tl.sum(norm)
