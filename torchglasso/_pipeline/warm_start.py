"""Turn ``init`` into each group's first answer."""

import numpy as np
import torch

from .. import _memory
from .._arrays import ArrayLike, as_tensor
from .._host import to_host
from .._linalg import factorise, symmetric_part
from .._result import Result
from .._solvers.descent import GLASSO
from .answers import Answers
from .blocks import FORCED_ZERO
from .chains import Chain
from .dual_point import Start, certify_start
from .problem import Problem


def as_start(init: ArrayLike, problem: Problem) -> Start:
    """Check ``init``, and lay it out as the problem is."""
    _memory.require(
        4 * problem.S.nbytes, problem.S.device, "A warm start", "Start cold, with init=None."
    )
    trusted = isinstance(init, Result)
    precision = _like_problem(as_tensor(init.precision if trusted else init, "init"), problem)
    if trusted:
        dual = init._dense_dual()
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


def _like_problem(matrices: torch.Tensor, problem: Problem) -> torch.Tensor:
    p = problem.S.shape[-1]
    shape = (*problem.labels.batch_shape, p, p)
    try:
        fits = matrices.shape[-2:] == (p, p) and np.broadcast_shapes(matrices.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"init has shape {tuple(matrices.shape)}, but the problem has shape {shape}. Pass a "
            "precision of that shape, one matrix for the whole batch, or None."
        )
    return matrices.detach().to(problem.S).expand(shape).reshape(-1, p, p)


def submit_start(answers: Answers, start: Start, chain: Chain) -> None:
    """Enter the start as an answer, which is dropped if it is worse than a cold start."""
    blocks, problem = answers.blocks, answers.blocks.problem
    precision = blocks.scale_precision(start.precision)
    if problem.alpha is None or np.isinf(problem.alpha).any():
        precision.masked_fill_(blocks.penalty >= FORCED_ZERO, 0)
    start = Start(precision, None if start.dual is None else blocks.scale_covariance(start.dual))
    if chain[0] is GLASSO and start.dual is not None:
        answers.hint = start  # Checking it here would cost more than GLASSO's whole solve.
    else:
        answers.submit(np.arange(len(blocks)), blocks, certify_start(blocks, start, answers.tol))
