"""What one solve hands to the next, and how ``init`` is read as that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import as_tensor, column_names
from .._foundations.host import Batch, every, rows_of, to_host
from .._foundations.linalg import factorise, symmetric_part
from .._foundations.matching import as_matrix, is_permutation
from .problem import Problem, flat_batch


@dataclass
class WarmStart(Batch):
    """Positive definite precisions to start from, and whatever else an earlier solve knew.

    In a result, the precisions have the batch's shape and the other matrices may be flat.
    """

    precision: Tensor
    dual: Tensor | None = None  # The W′ that certified each: NaN or zero where there is none.
    # W′ − S, if the engine keeps it. When S drifts, the new S plus this is nearer than the old W′.
    offset: Tensor | None = None
    pending: Callable[[], Tensor] | None = None  # Makes the dual points, if they are ever wanted.
    sparse_duals: dict[int, csr_array] = field(default_factory=dict)  # The sparse engine's.
    trusted: bool = True  # A precision from the user has yet to be shown positive definite.
    # A method that stalled on the start's problem would stall again on one so like it.
    stalled_method: str | None = None
    may_lack_duals: bool = False  # Even for a problem that has converged.
    # These two are only for a layer: each log det Θ, and whether each dual point is nearly Θ⁻¹.
    logdets: Tensor | None = None
    is_near_inverse: bool = False

    def dense_dual(self) -> Tensor | None:
        return self.dual if self.pending is None else self.pending()

    def take(self, mask: np.ndarray) -> "WarmStart":
        if every(mask):
            return self
        dual = self.dense_dual()
        dual = None if dual is None else rows_of(dual, mask)
        precision = rows_of(self.precision, mask)
        return WarmStart(precision, dual, trusted=self.trusted, may_lack_duals=self.may_lack_duals)

    def handed_on(self, precision: Tensor, stalled_method: str | None) -> "WarmStart":
        duals = self.dual, self.offset, self.pending, self.sparse_duals
        return WarmStart(
            precision, *duals, stalled_method=stalled_method, may_lack_duals=self.may_lack_duals
        )


def has_stalled_before(problem: Any) -> bool:
    """Say whether the method that was asked for stalled on the problem that ``init`` solved."""
    settings = problem.settings
    start = getattr(settings.init, "_start", settings.init)
    return settings.fallback and getattr(start, "stalled_method", None) == settings.solver


def read_start(problem: Problem) -> WarmStart | None:
    """Lay ``init`` out as the problems are, without looking at its values.

    Any start leads to the same answer, so one whose names are not the problem's goes by position.
    """
    init, like, names = problem.settings.init, problem.S, problem.labels.names
    if init is None:
        return None
    # The start may be a path's or a layer's own, so the advice does not name init.
    remedy = memory.IN_PARTS if len(like) > 1 else "Use float32, or a single solve with no start."
    memory.require(4 * like.nbytes, like.device, "A warm start", remedy)
    if hasattr(init, "_warm_start"):  # It is a result.
        init = init._warm_start(names)
    elif not isinstance(init, WarmStart):
        init = as_matrix(init, "init", names if is_permutation(column_names(init), names) else None)
        init = WarmStart(as_tensor(init, "init"), trusted=False)
    init_shape, shape = tuple(init.precision.shape), (*problem.labels.batch_shape, *like.shape[1:])
    if init_shape != shape and not _broadcasts(init_shape, shape):
        raise ValueError(
            f"init has shape {init_shape}, but the problem has shape {shape}. Pass a precision of "
            "that shape, one matrix for the whole batch, or None."
        )

    def flat(matrices: Tensor | None) -> Any:
        if matrices is None:
            return None
        if init_shape != shape or matrices.dtype != like.dtype or matrices.device != like.device:
            matrices = flat_batch(
                matrices.view(init_shape), shape[:-2], shape[-1], like.device, like.dtype
            )
        matrices = (matrices.detach() if matrices.requires_grad else matrices).contiguous()
        return matrices if matrices.shape == like.shape else matrices.view(like.shape)

    precision = flat(init.precision) if init.trusted else symmetric_part(flat(init.precision))
    duals = flat(init.dense_dual()), flat(init.offset), None, init.sparse_duals
    return WarmStart(precision, *duals, trusted=init.trusted, may_lack_duals=init.may_lack_duals)


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    sizes = zip(reversed(given), reversed(shape), strict=False)
    return (
        len(given) <= len(shape) and given[-2:] == shape[-2:] and all(x in (1, y) for x, y in sizes)
    )


def checked_start(problem: Problem, start: WarmStart | None) -> WarmStart | None:
    """Reject the checked problems whose start, if it is the user's, is not positive definite."""
    if start is None:
        return None
    if not start.trusted:
        (logdet,) = to_host(factorise(start.precision)[1])
        problem.reject(
            np.asarray(np.isinf(logdet).any(tuple(range(1, logdet.ndim)))),
            lambda k: ValueError(
                f"init is not positive definite{problem.labels.in_member(k)}. Pass an earlier "
                "Result, a positive definite precision, or None."
            ),
        )
    return WarmStart(
        start.precision,
        start.dense_dual(),
        sparse_duals=start.sparse_duals,
        may_lack_duals=start.may_lack_duals,
    )
