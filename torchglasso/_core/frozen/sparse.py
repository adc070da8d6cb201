"""The quadratic forms of a batch of sparse precisions, in plain torch operations.

Each Θ is kept as an upper triangle A with its edges doubled, so that xᵀΘx = xᵀAx. The batch's rows
follow each other, compressed. It is scored in parts that stay in the cache, and a column is counted
from the first row of its part.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._foundations.tracing import is_exporting, is_recorded
from ..._kernels.plain.reference import wide_dtype

_ROWS_IN_A_PART = 8192  # It belongs to the stored format.
_POINTS_AT_ONCE = 128


def problems_in_a_part(p: int) -> int:
    return max(1, _ROWS_IN_A_PART // p)


class _Part(NamedTuple):
    problems: slice
    entries: slice
    widest: int  # The most entries that one of its problems has.


class SparseForm(NamedTuple):
    values: Tensor
    columns: Tensor
    offsets: Tensor  # Where each row begins, and the last one ends. No row is empty.
    batch: tuple[int, ...]
    parts: tuple[_Part, ...]
    cancels: bool  # Whether the terms of xᵀAx must be summed in float64.

    def squares(self, points: Tensor, means: Tensor) -> Tensor:
        """Return the ``(..., n)`` squared distances of points from ``(..., 1, p)`` means."""
        batch, (n, p) = self.batch, points.shape[-2:]
        if means.shape[:-2] != batch or points.shape[:-2] not in (batch, ()):
            return self._broadcast(points - means)
        count = math.prod(batch)
        if points.ndim > 3 and is_exporting():  # torch 2.10 would fix n, if not given a vector.
            points = points.flatten()
        points = points.mT if points.ndim == 2 else points.reshape(count, n, p).mT
        return self._flat(points, means.view(count, p, 1)).view(*batch, n)

    def times(self, vectors: Tensor) -> Tensor:
        """Return Θv for ``(K, p)`` vectors under one precision, in their type."""
        values, columns, offsets, given = (x.cpu().numpy() for x in (*self[:3], vectors))
        upper = scipy.sparse.csr_array((values, columns, offsets), shape=2 * given.shape[1:])
        images = np.ascontiguousarray((upper @ given.T + upper.T @ given.T).T / 2)
        return torch.from_numpy(images).to(vectors.device)

    def _broadcast(self, centred: Tensor) -> Tensor:
        """Treat each dimension along which the precision stays the same as more points."""
        dims = [dim - len(self.batch) - 2 for dim, size in enumerate(self.batch) if size > 1]
        front = list(range(len(dims)))
        moved = centred.movedim(dims, front)
        flat = moved.flatten(len(dims), -2).reshape(math.prod(self.batch), -1, moved.shape[-1])
        squares = self._flat(flat.mT, None).view(moved.shape[:-1])
        return squares.movedim(front, [dim + 1 for dim in dims])

    def _flat(self, points: Tensor, means: Tensor | None) -> Tensor:
        """Take ``(B, p, n)`` points, or ``(p, n)`` for all, and return ``(B, n)`` distances."""
        if _is_eager() and points.shape[-1] > 2 * _POINTS_AT_ONCE and points.is_cpu:
            return torch.cat([self._flat(x, means) for x in points.split(_POINTS_AT_ONCE, -1)], 1)
        if _is_eager() and not points.shape[-1]:  # A bag of no width is an error.
            return points.sum(-2).expand(math.prod(self.batch), -1)
        dtype, found = points.dtype, []
        score = self._by_gathering if _is_for_onnx() else self._by_bags
        for part, centred in self._centred(points, means):
            found.append(score(part, centred.to(wide_dtype(centred)) if self.cancels else centred))
        squares = found[0] if len(found) == 1 else torch.cat(found)
        return (squares.to(dtype) if self.cancels else squares).clamp_min(0)

    def _centred(self, points: Tensor, means: Tensor | None) -> Iterator[tuple[_Part, Tensor]]:
        is_whole = len(self.parts) == 1
        for part in self.parts:
            scored = points if is_whole or points.ndim == 2 else points[part.problems]
            if means is not None:
                scored = scored - (means if is_whole else means[part.problems])
            yield part, scored.contiguous()

    def _arrays(self, part: _Part, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, columns, offsets = self[:3]
        if len(self.parts) > 1:
            p = like.shape[1]
            values, columns = values[part.entries], columns[part.entries]
            offsets = offsets[part.problems.start * p : part.problems.stop * p + 1]
            offsets = offsets - part.entries.start
        return values if values.dtype == like.dtype else values.to(like.dtype), columns, offsets

    def _by_bags(self, part: _Part, centred: Tensor) -> Tensor:
        """A weighted bag of embeddings is a sparse row times a dense matrix."""
        values, columns, offsets = self._arrays(part, centred)
        images = torch.nn.functional.embedding_bag(
            columns,
            _as_rows(centred),
            offsets,
            mode="sum",
            per_sample_weights=values,
            include_last_offset=True,
        )
        return torch.linalg.vecdot(images.view_as(centred), centred, dim=1)

    def _by_gathering(self, part: _Part, centred: Tensor) -> Tensor:
        """ONNX would loop over the bags. So gather the ends of each entry, in rows of one length.

        The indices depend on no input, and a runtime works them out once.
        """
        values, columns, offsets = self._arrays(part, centred)
        offsets, p = offsets.long(), centred.shape[1]
        rows = (columns * 0).long().scatter(0, offsets[1:-1], 1).cumsum(0)
        first, last = offsets[:-1:p].unsqueeze(1), offsets[p::p].unsqueeze(1)
        places = first + torch.arange(part.widest, device=first.device)
        is_entry = places < last
        places = places.where(is_entry, first).flatten()
        variables, shape = _as_rows(centred), (*is_entry.shape, centred.shape[-1])
        ends = (variables.index_select(0, x.index_select(0, places)) for x in (rows, columns))
        weights = values.index_select(0, places).view_as(is_entry) * is_entry
        return (weights.unsqueeze(1) @ torch.mul(*ends).view(shape)).squeeze(1)


def parts_of(offsets: Tensor, p: int) -> tuple[_Part, ...]:
    bounds, step, parts = offsets[::p].tolist(), problems_in_a_part(p), []
    for first in range(0, len(bounds) - 1, step):
        limits = bounds[first : first + step + 1]
        problems = slice(first, first + len(limits) - 1)
        parts.append(_Part(problems, slice(limits[0], limits[-1]), int(np.diff(limits).max())))
    return tuple(parts)


def _as_rows(centred: Tensor) -> Tensor:
    """Join the problems' variables, by way of a vector.

    One point then has the stride of 1 that the fast kernel asks for, and torch 2.10 can export it.
    """
    count, p, n = centred.shape
    return centred.view(-1).view(count * p, n)


def _is_eager() -> bool:
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing())


def _is_for_onnx() -> bool:
    return is_recorded() and torch.onnx.is_in_onnx_export()
