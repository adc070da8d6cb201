"""What one solve hands to the next, and how ``init`` is read as that."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.errors import Labels
from .._foundations.host import Batch, to_device, to_host
from .._foundations.linalg import factorise, symmetric_part
from .._foundations.matching import as_matrix, is_permutation
from .._kernels.common.dispatch import takes_cpu_route
from .._kernels.operators import build, native
from .._kernels.plain.reference import outer
from .layout import Layout
from .problem import Problem, flat_batch


@dataclass
class WarmStart(Batch):
    """Positive definite precisions to start from, and whatever else an earlier solve knew."""

    precision: Tensor
    dual: Tensor | None = None  # The W′ that certified each: NaN or zero where there is none.
    # Pasting the blocks' dual points together is put off until someone wants them. Each piece is a
    # layout, its variables' scales, and rescaled matrices that may have spare rows and columns.
    pieces: tuple[tuple[Layout, np.ndarray, Tensor], ...] = ()
    trusted: bool = True  # A precision from the user has yet to be shown positive definite.
    # A method that stalled on the start's problem would stall again on one so like it.
    stalled_method: str | None = None
    stalled: Tensor | None = None  # A float64 for each problem: 1 if it stalled. None means all.
    # W′ − S, if the engine keeps it. When S drifts, the new S plus this is nearer than the old W′.
    offset: Tensor | None = None

    def dense_dual(self) -> Tensor | None:
        """Return the dual points in the user's units, shaped like the precisions."""
        if self.dual is not None or not self.pieces:
            return self.dual
        like, rank = self.precision, self.pieces[0][2].ndim - 1
        dense = memory.zeros(like.shape, like.dtype, like.device).view(-1, *like.shape[-rank:])
        for layout, factor, dual in self.pieces:
            if takes_cpu_route(like.device) and rank == 2 and build.is_loaded():
                native.paste_covariances(dual, layout.rows, factor, dense)
            else:
                units = outer(to_device(factor, like.device, like.dtype).reciprocal())
                m = factor.shape[-1]
                dense = layout.paste(units * dual[..., :m, :m], dense)
        return dense.view(like.shape)


def read_start(init: ArrayLike, like: Tensor, labels: Labels) -> WarmStart:
    """Lay ``init`` out as the flat batch ``like`` is, without looking at its values.

    Any start leads to the same answer, so one whose names are not the problem's goes by position.
    """
    # The start may be a path's or a layer's own, so the advice does not name init.
    remedy = memory.IN_PARTS if len(like) > 1 else "Use float32, or a single solve with no start."
    memory.require(4 * like.nbytes, like.device, "A warm start", remedy)
    shape, names = (*labels.batch_shape, *like.shape[1:]), labels.names
    if hasattr(init, "_warm_start"):  # It is a result.
        init = init._warm_start(names)
    elif not isinstance(init, WarmStart):
        init = as_matrix(init, "init", names if is_permutation(column_names(init), names) else None)
        init = WarmStart(as_tensor(init, "init"), trusted=False)
    own = tuple(init.precision.shape)
    sizes = zip(reversed(own), reversed(shape), strict=False)
    if len(own) > len(shape) or own[-2:] != shape[-2:] or any(x not in (1, y) for x, y in sizes):
        raise ValueError(
            f"init has shape {own}, but the problem has shape {shape}. Pass a precision of that "
            "shape, one matrix for the whole batch, or None."
        )

    def flat(matrices: Tensor | None, dtype: torch.dtype = like.dtype) -> Any:
        if matrices is not None:
            return flat_batch(matrices, shape[:-2], shape[-1], like.device, dtype).contiguous()

    stalled = None if init.stalled is None else init.stalled.view(*own[:-2], 1, 1)
    known = init.trusted, init.stalled_method, flat(stalled, torch.float64), flat(init.offset)
    return WarmStart(flat(init.precision), flat(init.dense_dual()), (), *known)


def checked_start(problem: Problem) -> WarmStart | None:
    """Read a checked problem's ``init``. A precision from the user must be positive definite."""
    if problem.settings.init is None:
        return None
    S, labels = problem.S, problem.labels
    matrices = Labels(labels.batch_shape + S.shape[1:-2], labels.names)
    start = read_start(problem.settings.init, S.flatten(0, -3), matrices)
    start.precision = start.precision.view(S.shape)
    start.dual = None if start.dual is None else start.dual.view(S.shape)
    if not start.trusted:
        start.precision = symmetric_part(start.precision)
        (logdet,) = to_host(factorise(start.precision)[1])
        problem.reject(
            np.asarray(np.isinf(logdet).any(tuple(range(1, logdet.ndim)))),
            lambda k: ValueError(
                f"init is not positive definite{labels.in_member(k)}. Pass an earlier Result, a "
                "positive definite precision, or None."
            ),
        )
    return start
