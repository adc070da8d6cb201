"""A batch of problems, shared among a team by cost and gathered."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.operation import adjusted, run_quietly
from .._core.problem import Problem
from .._core.result import Result, matrix_of
from .._core.route import joined_names, joined_routes
from .._core.settings import Options, Settings
from .._core.shortfall import growth_of, shortfall, warn_if_short
from .._core.warm_start import checked_start, read_start
from .._foundations.arrays import ArrayLike
from .._foundations.errors import UnboundedError
from .._foundations.host import to_device, to_host
from .._foundations.team import Team
from .._lasso import LASSO, check_name


def solve_shared(
    team: Team, S: ArrayLike, alpha: ArrayLike, solver: str, options: Options
) -> Result:
    batch = team.agree(lambda: _Batch(S, alpha, solver, options), _Batch.describe)
    problem, settings = batch.problem, batch.settings
    index = np.flatnonzero(team.share(batch.costs))
    own, shares = team.run(lambda: batch.solve(index), lambda x: (x.solver, (x.route, index)))
    solvers, routes = zip(*shares, strict=True)

    def gathered(part: Tensor) -> Tensor:
        """Each problem is zero on all the ranks but one, so the sum is exact."""
        whole = part.new_zeros(len(batch.costs), *part.shape[1:])
        whole = team.sum(whole.index_copy(0, to_device(index, part.device), part))
        return whole.view(problem.labels.batch_shape + part.shape[1:])

    result = Result(
        precision=gathered(own.precision),
        gap=gathered(own.gap),
        converged=gathered(own.converged.long()).bool(),
        n_iter=gathered(own.n_iter),
        solver=joined_names(solvers),
        names=problem.labels.names,
        _linear=gathered(own._linear),
        route=joined_routes(routes),
    )
    gap, converged, n_iter = map(np.ravel, to_host(result.gap, result.converged, result.n_iter))
    problem.reject(
        np.isnan(gap),
        lambda member: UnboundedError(
            f"The problem has no solution{problem.labels.in_member(member)}: S is indefinite or "
            "singular, and alpha is too small to make up for it. A larger alpha helps."
        ),
    )
    numbers = gap, converged, n_iter, problem.max_iter
    growth = growth_of(result.precision.detach(), problem.S)
    warn_if_short(shortfall(problem.labels, settings, result, *numbers, growth))
    return result


class _Batch:
    """Each rank checks the whole batch, so that an error names the problem as the user knows it."""

    def __init__(self, S: ArrayLike, alpha: ArrayLike, solver: str, options: Options) -> None:
        check_name(solver)
        (S, alpha), settings = adjusted(LASSO, (S, alpha), Settings.of(options, solver=solver))
        self.settings = settings
        settings.require_waiting("distributed.solve")
        self.problem = problem = Problem(S, alpha, settings).check()
        self.start = checked_start(problem, read_start(problem))
        self.inputs = matrix_of(S, "S"), matrix_of(alpha, "alpha", problem.labels.names)
        self.costs = _costs(problem)

    def describe(self) -> dict[str, Any]:
        problem = self.problem
        return {
            "the shape of the batch": (*problem.labels.batch_shape, *problem.S.shape[1:]),
            "the dtype": problem.S.dtype,
            "the values of S and alpha": hash((*self.costs, *problem.diagonal.sum(1).round(3))),
            "what requires a gradient": torch.is_grad_enabled()
            and [x.requires_grad for x in self.inputs],
        }

    def solve(self, index: np.ndarray) -> Result:
        shape = self.problem.labels.batch_shape

        def members(x: Tensor) -> Tensor:
            x = x.reshape(1, 1) if x.ndim == 0 else x
            x = x.expand(*shape, *x.shape[-2:]).reshape(len(self.costs), *x.shape[-2:])
            return x[to_device(index, x.device)]

        init = None
        if self.start is not None:
            init = self.start.precision[to_device(index, self.start.precision.device)]
            identity = torch.eye(init.shape[-1], dtype=init.dtype, device=init.device)
            init = init.where(~init[:, :1, :1].isnan(), identity)
        settings = replace(self.settings, init=init, on_error="nan", device=self.problem.home)
        S, alpha = map(members, self.inputs)
        return run_quietly(LASSO, (S, alpha), settings)[0]


def _costs(problem: Problem) -> np.ndarray:
    """A sweep costs p for each edge, and the pairs with |S| > Λ stand in for the edges."""
    (edges,) = to_host((problem.S.abs() > problem.penalty).sum((-2, -1)))
    return (edges + problem.S.shape[-1]) * problem.valid
