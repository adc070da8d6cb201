"""From precisions, which may come a part at a time, to the buffers of a frozen module."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._foundations import memory
from ..._foundations.gaussian import Factor, check_df
from ..._foundations.linalg import diagonal
from ..._foundations.tables import Names
from ..._kernels.plain.reference import wide_dtype
from .module import FrozenGaussian
from .sparse import problems_in_a_part

# In float32, xᵀΘx is good to about 1e-5 while its diagonal terms are at most this many times it.
_CANCELLATION = 500
_CPU_PART, _DEVICE_PART = 2**22, 2**26  # Entries.
_SMALL_INDEX = 2**31 - 1


class Fitted(NamedTuple):
    """All that describes a batch of Gaussians, but for their precisions."""

    batch: tuple[int, ...]  # The precisions' shape, less its last two dimensions.
    means: Tensor
    weights: Tensor | None  # Those of a mixture.
    df: float | None
    names: Names


class Triangle(NamedTuple):
    """The non-zeros on and above the diagonals of some precisions, row by row."""

    counts: Tensor  # (B, p)
    columns: Tensor
    values: Tensor
    logdets: Tensor
    cancels: bool

    @classmethod
    def of(cls, precisions: Tensor) -> "Triangle":
        """An invalid problem keeps only its diagonal, which is NaN."""
        upper = precisions.triu()
        is_kept = upper.abs() > 0
        diagonal(is_kept).fill_(True)
        columns = is_kept.nonzero()[:, -1].int()
        weakened = precisions.clone()
        diagonal(weakened).mul_(1 - 1 / _CANCELLATION)
        logdets = Factor.of(precisions).logdet
        cancels = (torch.linalg.cholesky_ex(weakened).info != 0) & ~logdets.isnan()
        return cls(is_kept.sum(-1), columns, upper[is_kept], logdets, bool(cancels.any()))

    def rows(self) -> Tensor:
        return torch.repeat_interleave(self.counts.flatten())

    def dense(self) -> Tensor:
        count, p = self.counts.shape
        _require_room_for_factors(count, p, self.values)
        upper = self.values.new_zeros(count, p, p)
        upper.view(-1, p)[self.rows(), self.columns.long()] = self.values
        return upper + upper.triu(1).mT


def problems_at_once(precisions: Tensor) -> int:
    return max(1, (_CPU_PART if precisions.is_cpu else _DEVICE_PART) // precisions.shape[-1] ** 2)


@torch.no_grad()
def freeze(
    parts: Iterable[Tensor | Triangle], fitted: Fitted, sparse: bool | None
) -> FrozenGaussian:
    """Freeze precisions that follow each other, in the order of the flattened batch."""
    if not (sparse is None or isinstance(sparse, bool)):
        raise ValueError(f"sparse is {sparse!r}: use True, False, or None to go by the size.")
    check_df(fitted.df)
    means, pieces = fitted.means, (piece for part in parts for piece in _split(part))
    if sparse is False or 0 in fitted.batch:
        form = _dense(pieces, fitted)
    else:
        triangles = [x if isinstance(x, Triangle) else Triangle.of(x) for x in pieces]
        is_sparse = sparse or _is_smaller(triangles)
        form = _sparse(triangles, means) if is_sparse else _dense(triangles, fitted)
    form["logdets"] = form["logdets"].to(means.dtype).view(fitted.batch)
    # Every precision gets a mean, so that the means have the shape of the whole batch.
    shape = torch.broadcast_shapes(means.shape, (*fitted.batch, 1))
    form["means"] = means.expand(shape).clone(memory_format=torch.contiguous_format)
    form["df"] = means.new_full((), fitted.df or 0)
    if fitted.weights is not None:
        form["weights"] = fitted.weights.to(means.dtype, copy=True)
    return FrozenGaussian._holding(form, fitted.names)


def _split(part: Tensor | Triangle) -> Iterable[Tensor | Triangle]:
    if isinstance(part, Triangle):
        return [part]
    return part.detach().reshape(-1, *part.shape[-2:]).split(problems_at_once(part))


def _is_smaller(triangles: list[Triangle]) -> bool:
    """A dense factor is half zeros, and far quicker for each entry. Its triangle is what counts."""
    rows, p = sum(x.counts.numel() for x in triangles), triangles[0].counts.shape[-1]
    entries, size = sum(len(x.values) for x in triangles), triangles[0].values.element_size()
    return entries * (size + 4) + 4 * rows < rows * (p + 1) / 2 * size


def _require_room_for_factors(count: int, p: int, like: Tensor) -> None:
    needed = (count * like.element_size() + 32) * p * p
    memory.require(needed, like.device, "Keeping these precisions dense", "Freeze them sparse.")


def _dense(pieces: Iterable[Tensor | Triangle], fitted: Fitted) -> dict[str, Tensor]:
    like, count = fitted.means, torch.Size(fitted.batch).numel()
    p, done = like.shape[-1], 0
    _require_room_for_factors(count, p, like)
    factors, logdets = like.new_empty(count, p, p), like.new_empty(count, dtype=wide_dtype(like))
    for piece in pieces:
        upper, logdet = Factor.of(piece.dense() if isinstance(piece, Triangle) else piece)
        places = slice(done, done := done + len(upper))
        factors[places] = upper.masked_fill_(logdet.isnan().view(-1, 1, 1), torch.nan)
        logdets[places] = logdet
    return {"factors": factors.view(*fitted.batch, p, p), "logdets": logdets}


def _sparse(triangles: list[Triangle], like: Tensor) -> dict[str, Tensor]:
    p, done, values, columns = like.shape[-1], 0, [], []
    kind = torch.int32 if sum(len(x.values) for x in triangles) <= _SMALL_INDEX else torch.int64
    for triangle in triangles:
        rows = triangle.rows()
        first_rows = (rows // p + done) % problems_in_a_part(p) * p
        columns.append((triangle.columns + first_rows).to(kind))
        values.append(triangle.values.where(triangle.columns == rows % p, 2 * triangle.values))
        done += len(triangle.counts)
    ends = torch.cat([x.counts.flatten() for x in triangles]).cumsum(0)
    return {
        "values": torch.cat(values).to(like.dtype),
        "columns": torch.cat(columns),
        "offsets": torch.nn.functional.pad(ends, (1, 0)).to(kind),
        "logdets": torch.cat([x.logdets for x in triangles]),
        "cancels": like.new_full((), any(x.cancels for x in triangles), dtype=torch.bool),
    }
