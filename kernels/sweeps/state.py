"""What the sweeps keep on the device, and how a program finds its part of that.

A program is one warp, and works on one row. Its threads then exchange numbers without waiting for
other warps, and a batch of any size fills the device with independent programs.
"""

import copy
import functools
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import rules
from ..common.dispatch import is_interpreted
from ..common.launching import OPTIONS, EntryPoint

CHUNK = tl.constexpr(128)  # The entries of a row that a program holds at a time.

# Matrices. W lies in the box CENTRE ± RADIUS, and row j of SOLUTION solves column j's problem.
CENTRE, RADIUS, SOLUTION, _MATRICES = map(tl.constexpr, range(4))
# Vectors, with a number for each row: its scale, its Θⱼⱼ, and its share of several sums.
SCALE, OWN, REACH, START_LINEAR, LINEAR, SLACK, DEGREE, MARGIN = map(tl.constexpr, range(8))
START_OWN, DETOUR, SQUARE, NORM, _VECTORS = map(tl.constexpr, range(8, 13))
# A running program's own rows: its working set, two lists of values on that, and its new row of W.
INDEX, VALUE, DIRECTION, PROPOSAL, _SCRATCH = map(tl.constexpr, range(5))
# A problem's numbers, and those that follow its progress.
VALID, RUNNING, SWEEPS, GAP, CHOICE = map(tl.constexpr, range(5))
MILESTONE, PLATEAU, STEP, RATE, OMEGA, _NUMBERS = map(tl.constexpr, range(5, 11))

_WARPS_AT_ONCE = 16  # On each multiprocessor, at about 128 registers for each thread.


class State:
    """The sweeps on a ``(B, p, p)`` batch. No method waits for the device."""

    def __init__(self, like: Tensor, panels: int = 0, fewest_panels: int = 0) -> None:
        """By default the panels suit the batch, and it has room for no fewer."""
        self.count, self.p = like.shape[:2]
        self.panels = panels or panels_for(like)
        height = _height(self.p, fewest_panels or self.panels)
        self.workspace = like.new_empty((self.count, height, self.p))
        self.dual, self.precision = like.new_empty(like.shape), like.new_empty(like.shape)
        self.numbers = like.new_empty((self.count, _NUMBERS.value), dtype=torch.float64)

    def matrix(self, slot: tl.constexpr) -> Tensor:
        return self.workspace[:, slot.value * self.p : (slot.value + 1) * self.p]

    def vector(self, slot: tl.constexpr) -> Tensor:
        return self.workspace[:, _MATRICES.value * self.p + slot.value]

    def number(self, slot: tl.constexpr) -> Tensor:
        return self.numbers[:, slot.value]

    @property
    def running(self) -> Tensor:
        return self.number(RUNNING)

    @property
    def scale(self) -> Tensor:
        return self.vector(SCALE)

    def add_panels(self) -> None:
        """More panels cost more launches, but fewer columns then move against each other."""
        self.panels = min(2 * self.panels, rules.MOST_PANELS)

    def with_panels(self, panels: int) -> "State":
        twin = copy.copy(self)
        twin.panels = panels
        return twin

    def fork(self) -> "State":
        """Return a state whose Θ and W can be overwritten."""
        twin = copy.copy(self)
        twin.dual, twin.precision = self.dual.clone(), self.precision.clone()
        return twin

    def for_each_problem(self, kernel: EntryPoint, *arguments: object) -> None:
        self._launch(kernel, 1, arguments)

    def for_each_row(self, kernel: EntryPoint, *arguments: object) -> None:
        self._launch(kernel, self.p, arguments)

    def for_each_group(self, kernel: EntryPoint, *arguments: object) -> None:
        """A group is consecutive rows, one from each panel. Only it has a program's own rows."""
        self._launch(kernel, -(-self.p // self.panels), arguments)

    def _launch(self, kernel: EntryPoint, programs: int, arguments: tuple[object, ...]) -> None:
        sizes = self.p, self.workspace.shape[1], self.panels.bit_length() - 1
        shared = [self.workspace, self.dual, self.precision, self.numbers, *sizes]
        kernel.launch(self.count * programs, [*shared, *arguments], (), num_warps=1, **OPTIONS)


def panels_for(like: Tensor) -> int:
    """Return the most panels of which each still fills the device, within the limits.

    A launch takes as long for a few columns as for all that the device can hold.
    """
    fills = (
        len(like) * like.shape[-1] // (_WARPS_AT_ONCE * _multiprocessors(like.device.index or 0))
    )
    return min(max(1 << fills.bit_length() >> 1, rules.FEWEST_PANELS), rules.MOST_PANELS)


@functools.cache
def _multiprocessors(index: int) -> int:
    if is_interpreted():
        return 1
    return triton.runtime.driver.active.utils.get_device_properties(index)["multiprocessor_count"]


def bytes_for(like: Tensor) -> int:
    """Return the most that the sweeps hold: the state, and a product or a Cholesky factor."""
    count, p, _ = like.shape
    return count * (_height(p, panels_for(like)) + 3 * p) * p * like.element_size()


def _height(p: int, panels: int) -> int:
    return _MATRICES.value * p + _VECTORS.value + _SCRATCH.value * -(-p // panels)


class Place(NamedTuple):
    """One problem's memory, and the row j that a program is working on."""

    workspace: tl.tensor
    dual: tl.tensor
    precision: tl.tensor
    numbers: tl.tensor
    p: tl.tensor
    shift: tl.tensor  # There are 2 ** shift panels.
    problem: tl.tensor
    j: tl.tensor


@triton.jit
def locate(
    workspace: tl.tensor,
    dual: tl.tensor,
    precision: tl.tensor,
    numbers: tl.tensor,
    p: tl.tensor,
    height: tl.tensor,
    shift: tl.tensor,
    EACH: tl.constexpr,
    panel: tl.tensor = 0,
) -> Place:
    """Return this program's place, where each "problem", "row" or "group" has a program."""
    if EACH == "problem":
        problem, j = tl.program_id(0), tl.zeros_like(p)
    elif EACH == "row":
        problem, j = tl.program_id(0) // p, tl.program_id(0) % p
    else:
        groups = ((p - 1) >> shift) + 1
        problem, j = tl.program_id(0) // groups, (tl.program_id(0) % groups << shift) + panel
    problem = problem.to(tl.int64)
    workspace, before = workspace + problem * height * p, problem * p * p
    numbers += problem * _NUMBERS
    return Place(workspace, dual + before, precision + before, numbers, p, shift, problem, j)


@triton.jit
def at_row(here: Place, j: tl.tensor) -> Place:
    return Place(
        here.workspace, here.dual, here.precision, here.numbers, here.p, here.shift, here.problem, j
    )


@triton.jit
def is_running(here: Place) -> tl.tensor:
    return (tl.load(here.numbers + RUNNING) != 0) & (here.j < here.p)


@triton.jit
def row_in(here: Place, matrix: tl.tensor, j: tl.tensor) -> tl.tensor:
    """Point to row j, which may be many rows. A large matrix's offsets need 64 bits."""
    return matrix + tl.cast(j, tl.int64) * here.p


@triton.jit
def row_of(here: Place, batch: tl.tensor) -> tl.tensor:
    """Point to row j of this problem's matrix in a contiguous batch."""
    return row_in(here, batch, here.problem * here.p + here.j)


@triton.jit
def column_of(here: Place, batch: tl.tensor, i: tl.tensor) -> tl.tensor:
    """Point to some entries of that matrix's column j."""
    return row_in(here, batch, here.problem * here.p + i) + here.j


@triton.jit
def matrix(here: Place, slot: tl.constexpr) -> tl.tensor:
    return row_in(here, here.workspace, here.p * slot)


@triton.jit
def row(here: Place, slot: tl.constexpr) -> tl.tensor:
    return row_in(here, here.workspace, here.p * slot + here.j)


@triton.jit
def vector(here: Place, slot: tl.constexpr) -> tl.tensor:
    return row_in(here, here.workspace, here.p * _MATRICES + slot)


@triton.jit
def scratch(here: Place, slot: tl.constexpr) -> tl.tensor:
    first = here.p * _MATRICES + _VECTORS + (here.j >> here.shift) * _SCRATCH
    return row_in(here, here.workspace, first + slot)


@triton.jit
def working_set(here: Place) -> tl.tensor:
    return scratch(here, INDEX).to(tl.pointer_type(tl.int32))


@triton.jit
def chunk(here: Place, first: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the next columns of a row, and which of them exist."""
    i = first + tl.arange(0, CHUNK)
    return i, i < here.p


@triton.jit
def box(here: Place, i: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the centre and the radius at some columns of the row."""
    return tl.load(row(here, CENTRE) + i, inside, 0.0), tl.load(row(here, RADIUS) + i, inside, 0.0)


@triton.jit
def into_box(value: tl.tensor, centre: tl.tensor, radius: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, centre - radius), centre + radius)


@triton.jit
def zeros(here: Place, LENGTH: tl.constexpr = CHUNK) -> tl.tensor:
    return tl.zeros((LENGTH,), here.workspace.dtype.element_ty)


@triton.jit
def share(here: Place, slot: tl.constexpr, value: tl.tensor) -> None:
    """Store this row's entry of a vector. Sums are taken later: atomics would not be repeatable."""
    tl.store(vector(here, slot) + here.j, value)


@triton.jit
def summarise(here: Place, slot: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return a vector's sum, least entry and largest entry, in float64. Only the sum keeps NaN."""
    total = tl.zeros((CHUNK,), tl.float64)
    least, most = total + float("inf"), total - float("inf")
    for first in range(0, here.p, CHUNK):
        i, inside = chunk(here, first)
        values = tl.load(vector(here, slot) + i, inside, 0.0).to(tl.float64)
        total += values
        least = tl.where(inside & (values < least), values, least)
        most = tl.where(inside & (values > most), values, most)
    return tl.sum(total), tl.min(least), tl.max(most)


@triton.jit
def total_of(here: Place, slot: tl.constexpr) -> tl.tensor:
    return summarise(here, slot)[0]
