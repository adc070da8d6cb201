"""Turn ``init`` into each group's first answer."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from .._engines.answers import Answers
from .._engines.base import Engine
from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.errors import Labels
from .._foundations.host import moved, to_device, to_host
from .._foundations.linalg import factorise, symmetric_part
from .._foundations.matching import as_matrix, is_permutation, reordered
from .._foundations.tables import Names
from .._kernels import native
from .._kernels.reference import outer
from .._kernels.rules import FORCED_ZERO
from .._problem.arguments import flat_batch
from .._problem.dual_point import Start, certify_start
from .._problem.faults import Members
from .._problem.problem import Problem
from .._problem.result import DenseDuals, Result


def read_start(init: ArrayLike, like: Tensor, labels: Labels, compiled: bool = False) -> Start:
    """Lay ``init`` out as a flat batch is, unchecked: with the help of C++, if ``compiled``."""
    memory.require(4 * like.nbytes, like.device, "A warm start", "Start cold, with init=None.")
    init = _matched(init, labels.names)
    if not isinstance(init, Result):
        return Start(_like_batch(as_tensor(init, "init"), like, labels))
    precision = _like_batch(as_tensor(init.precision, "init"), like, labels)
    dual = dense_dual(init, like, compiled)
    return Start(precision, None if dual is None else _like_batch(dual, like, labels))


def start_in_place(init: ArrayLike, like: Tensor, labels: Labels) -> Start:
    """Read ``init`` for C++, which takes any batch shape. A training loop's is ready as it is."""
    if isinstance(init, Result) and isinstance(init._duals, DenseDuals):
        precision, dual = init.precision, init._duals.dual
        alike = precision.dtype == dual.dtype == like.dtype and precision.is_cpu and dual.is_cpu
        alike = alike and (labels.names is None or init.names == labels.names)
        if alike and precision.shape == labels.batch_shape + like.shape[1:]:
            return Start(precision.detach() if precision.requires_grad else precision, dual)
    return read_start(init, like, labels, compiled=True)


def _matched(init: ArrayLike, names: Names) -> ArrayLike:
    """Any start gives the same answer, so one with other names goes by position."""
    if not isinstance(init, Result):
        return as_matrix(init, "init", names if is_permutation(column_names(init), names) else None)
    if not is_permutation(init.names, names):
        return init
    precision = reordered(as_tensor(init.precision, "init"), init.names, names, "init")
    return replace(init, precision=precision, _duals=None)


def as_start(init: ArrayLike, problem: Problem, compiled: bool = False) -> Start:
    """Read ``init``, and check it unless it is a result."""
    return checked_start(init, problem, problem.S, problem.labels, compiled)


def checked_start(
    init: ArrayLike, members: Members, like: Tensor, labels: Labels, compiled: bool = False
) -> Start:
    """The same, where each member may have several of the flat batch's matrices."""
    start = read_start(init, like, labels, compiled)
    if isinstance(init, Result):
        return start
    precision = symmetric_part(start.precision)
    _, logdet = factorise(precision)
    members.reject(
        np.isinf(to_host(logdet)[0]).reshape(len(members.valid), -1 if len(like) else 0).any(1),
        lambda member: ValueError(
            f"init is not positive definite{members.labels.in_member(member)}. Pass an earlier "
            "Result, a positive definite precision, or None."
        ),
    )
    return Start(precision)


def dense_dual(result: Result, like: Tensor, compiled: bool) -> Tensor | None:
    """Return a result's dual points, shaped like its precision and in the user's units."""
    if result._duals is None:
        return None
    shape = result.precision.shape
    if isinstance(result._duals, DenseDuals):
        return result._duals.dual.view(shape)
    dense = memory.zeros((result.gap.numel(), *shape[result.gap.ndim :]), like.dtype, like.device)
    for part in result._duals:
        dual, m = (
            moved(part.dual, like.device, part.dual.dtype if compiled else like.dtype),
            part.factor.shape[-1],
        )
        if compiled:
            native.paste_covariances(dual, part.layout.rows, part.factor, dense)
        else:
            units = outer(to_device(part.factor, like.device, like.dtype).reciprocal())
            dense = part.layout.paste(units * dual[..., :m, :m], dense)
    return dense.view(shape)


def _like_batch(matrices: Tensor, like: Tensor, labels: Labels) -> Tensor:
    p = like.shape[-1]
    shape = (*labels.batch_shape, p, p)
    sizes = zip(reversed(matrices.shape), reversed(shape), strict=False)
    fits = matrices.ndim <= len(shape) and all(own in (1, size) for own, size in sizes)
    if not (fits and matrices.shape[-2:] == (p, p)):
        raise ValueError(
            f"init has shape {tuple(matrices.shape)}, but the problem has shape {shape}. Pass a "
            "precision of that shape, one matrix for the whole batch, or None."
        )
    return flat_batch(matrices, labels.batch_shape, p, like.device, like.dtype).contiguous()


def submit_start(answers: Answers, start: Start, engine: Engine) -> None:
    """Enter the start as an answer, which is dropped if it is worse than a cold start."""
    if engine.adopt(answers, start):
        return
    blocks, problem = answers.blocks, answers.blocks.problem
    precision = blocks.scale_precision(start.precision)
    if problem.alpha is None or np.isinf(problem.alpha).any():
        precision.masked_fill_(blocks.penalty >= FORCED_ZERO, 0)
    start = Start(precision, None if start.dual is None else blocks.scale_covariance(start.dual))
    answers.submit(np.arange(len(blocks)), blocks, certify_start(blocks, start, answers.tol))
