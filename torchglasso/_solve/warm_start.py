"""Turn ``init`` into each group's first answer."""

import numpy as np
from torch import Tensor

from .._engines.answers import Answers
from .._engines.base import Engine
from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor
from .._foundations.host import to_device, to_host
from .._foundations.linalg import factorise, symmetric_part
from .._kernels import native
from .._kernels.reference import outer
from .._problem.blocks import FORCED_ZERO
from .._problem.dual_point import Start, certify_start
from .._problem.problem import Problem
from .._problem.result import Result


def as_start(init: ArrayLike, problem: Problem, compiled: bool = False) -> Start:
    """Check ``init``, and lay it out as the problem is: with the help of C++, if ``compiled``."""
    memory.require(
        4 * problem.S.nbytes, problem.S.device, "A warm start", "Start cold, with init=None."
    )
    trusted = isinstance(init, Result)
    precision = _like_problem(as_tensor(init.precision if trusted else init, "init"), problem)
    if trusted:
        dual = _dense_dual(init, problem.S, compiled)
        return Start(precision, None if dual is None else _like_problem(dual, problem))

    precision = symmetric_part(precision)
    _, logdet = factorise(precision)
    problem.reject(
        np.isinf(to_host(logdet)[0]),
        lambda member: ValueError(
            f"init is not positive definite{problem.labels.in_member(member)}. Pass an earlier "
            "Result, a positive definite precision, or None."
        ),
    )
    return Start(precision)


def _dense_dual(result: Result, like: Tensor, compiled: bool) -> Tensor | None:
    """Return a result's dual points, shaped like its precision and in the user's units."""
    if result._duals is None:
        return None
    shape = result.precision.shape
    dense = memory.zeros((result.gap.numel(), *shape[-2:]), like.dtype, like.device)
    for part in result._duals:
        dual, m = part.dual.to(like.device), part.factor.shape[1]
        if compiled:
            native.paste_covariances(dual, part.layout.rows, part.factor, dense)
        else:
            units = outer(to_device(part.factor, like.device, like.dtype).reciprocal())
            dense = part.layout.paste(units.mul_(dual[:, :m, :m]), dense)
    return dense.view(shape)


def _like_problem(matrices: Tensor, problem: Problem) -> Tensor:
    p = problem.S.shape[-1]
    shape = (*problem.labels.batch_shape, p, p)
    sizes = zip(reversed(matrices.shape), reversed(shape), strict=False)
    fits = matrices.ndim <= len(shape) and all(own in (1, size) for own, size in sizes)
    if not (fits and matrices.shape[-2:] == (p, p)):
        raise ValueError(
            f"init has shape {tuple(matrices.shape)}, but the problem has shape {shape}. Pass a "
            "precision of that shape, one matrix for the whole batch, or None."
        )
    return matrices.detach().to(problem.S).expand(shape).reshape(-1, p, p).contiguous()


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
