"""What the graph estimators share: the checks, the verdict and the result."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypedDict

import numpy as np
import torch
from torch import Tensor

from .. import _memory
from .._arrays import ArrayLike, DeviceLike, as_tensor, column_names, placement
from .._errors import UnboundedError
from .._host import CPU, to_device
from .._kernels.reference import wide_dtype
from .._linalg import diagonal
from .._pipeline.problem import Problem, as_finite_problem, broadcast_batch
from .._samples.correlation import usable_samples
from .._samples.covariance import standardised, unit_diagonal
from .._settings import Settings, check_options
from ._graph import Graph

_COPIES = 8  # The p × p matrices that a fit holds.


class GraphOptions(TypedDict, total=False):
    """The options of ``solve`` that the graph estimators take."""

    tol: float | None
    max_iter: int | None
    init: Graph | None
    device: DeviceLike
    dtype: torch.dtype | None
    on_error: Literal["raise", "nan"]


@dataclass
class Fit:
    """An estimator's answer for a flat batch. A residual that is not finite means no solution."""

    weights: Tensor
    residual: np.ndarray
    n_iter: np.ndarray
    more: dict[str, Tensor] = field(default_factory=dict)  # Other fields of the ``Graph``.


class Estimator(ABC):
    """One method on one batch, checked once for any number of penalties.

    Attributes
    ----------
    design : Tensor
        ``(B, p, p)`` matrices, or ``(B, p, n)`` samples. An invalid member's has no correlation.
    """

    name: ClassVar[str]
    default_tol: ClassVar[float] = 1e-6
    on_cpu: ClassVar[bool] = False
    standardises: ClassVar[bool] = True
    keeps_state: ClassVar[bool] = False
    rule: str = "or"

    def __init__(
        self, S: ArrayLike, alpha: ArrayLike, options: GraphOptions, from_data: bool = False
    ) -> None:
        """Of ``alpha``, only the shape counts: it may widen the batch."""
        check_options(options, GraphOptions, self.name)
        self.settings = settings = Settings(**options, penalize_diagonal=False)
        self.tol = self.default_tol if settings.tol is None else float(settings.tol)
        self.max_iter = settings.budget(10_000)
        self.from_data = from_data
        self.resuming = False
        self._latest: Graph | None = None
        names, tensor = column_names(S), as_tensor(S, "X" if from_data else "S").detach()
        self.home, self.dtype = placement(tensor, settings.device, settings.dtype)
        device = CPU if self.on_cpu else self.home
        wide = wide_dtype(torch.empty(0, device=device))
        shape = as_tensor(alpha, "alpha").shape
        if math.prod(shape[-2:]) > 1 and len(shape) > 1:
            raise ValueError(
                f"alpha has shape {tuple(shape)}, but {self.name} takes no penalty per edge. Use a "
                "number, or (B, 1, 1) per problem."
            )

        if from_data:
            samples = standardised(
                usable_samples(S, "pearson", "raise", device, wide)[0].detach(), wide
            )
            p = samples.shape[-1]
            batch = broadcast_batch(torch.Size((*samples.shape[:-2], p, p)), shape)
            self.design = samples.mT.expand(*batch, -1, -1).reshape(-1, *samples.mT.shape[-2:])
            # The checks are done. A stand-in of one variable carries the batch through the rest.
            S = torch.ones(*batch, 1, 1)
        problem = as_finite_problem(
            S, torch.zeros(shape), replace(settings, device=device, dtype=wide)
        )
        problem.labels = replace(problem.labels, names=names)
        self.problem: Problem = problem
        count, p = len(problem.valid), self.design.shape[1] if from_data else tensor.shape[-1]
        _memory.require(
            _COPIES * count * p * p * wide.itemsize,
            device,
            f"{self.name} on {count:,} problem(s) of {p:,} variables",
            "Use fewer of either.",
        )
        if not from_data:
            self.design = self._checked_matrices()

    @abstractmethod
    def alpha_max(self) -> Tensor:
        """Return each member's least penalty with no edge."""

    @abstractmethod
    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        """Fit the flat batch, from a flat start."""

    def fit(self, alpha: ArrayLike, init: Graph | None) -> tuple[Graph, str | None]:
        """Return the graph, and the text of the warning that it calls for."""
        problem = replace(self.problem, valid=self.problem.valid.copy())
        labels = problem.labels
        values = as_tensor(alpha, "alpha").detach().cpu().double()
        penalty = values.expand(*labels.batch_shape, 1, 1).flatten().numpy()
        problem.reject(
            ~(penalty >= 0),
            lambda member: ValueError(
                f"alpha is {penalty[member]:g}{labels.in_member(member)}: it must be 0 or more."
            ),
        )
        # On a path, a method that keeps its state is at the start already.
        self.resuming = self.keeps_state and init is not None and init is self._latest
        start = init if self.resuming else self._flat(init)
        fit = self.solve(np.where(problem.valid, penalty.clip(max=1e100), 1e100), start)
        problem.reject(
            problem.valid & ~np.isfinite(fit.residual),
            lambda member: UnboundedError(
                f"{self.name} has no solution{labels.in_member(member)}: S is indefinite or "
                "singular, and alpha does not make up for it. Use a larger alpha, or a positive "
                "semidefinite S."
            ),
        )
        residual = np.where(problem.valid, fit.residual, np.nan)

        def shaped(value: Tensor | np.ndarray) -> Tensor:
            tensor = to_device(value, self.home) if isinstance(value, np.ndarray) else value
            if tensor.is_floating_point():
                tensor = tensor.to(self.home, self.dtype)
                if not problem.valid.all():
                    invalid = to_device(~problem.valid, self.home)
                    tensor = tensor.masked_fill(
                        invalid.view(-1, *[1] * (tensor.ndim - 1)), torch.nan
                    )
            return tensor.to(self.home).reshape(labels.batch_shape + tensor.shape[1:])

        more: dict[str, Any] = {name: shaped(value) for name, value in fit.more.items()}
        graph = Graph(
            weights=shaped(fit.weights),
            residual=shaped(torch.from_numpy(residual)),
            converged=shaped(residual <= self.tol),
            n_iter=shaped(fit.n_iter),
            method=self.name,
            rule=self.rule,
            names=labels.names,
            **more,
        )
        self._latest = graph if problem.valid.all() else None
        (missed,) = (residual > self.tol).nonzero()
        if len(missed) == 0:
            return graph, None
        worst = int(missed[residual[missed].argmax()])
        return graph, (
            f"{self.name} did not reach tol={self.tol:g}: the residual is {residual[worst]:.2e} "
            f"after {fit.n_iter[worst]} iterations{labels.in_member(worst)}. Raise max_iter or "
            "tol, or ask for a sparser graph."
        )

    def off_diagonal(self) -> Tensor:
        """Return the matrices without their diagonals."""
        S = self.design @ self.design.mT if self.from_data else self.design.clone()
        diagonal(S).zero_()
        return S

    def _checked_matrices(self) -> Tensor:
        problem = self.problem
        variance = problem.diagonal
        faulty = variance < 0 if self.standardises else variance <= 0

        def explain(member: int) -> ValueError:
            i = int(faulty[member].argmax())
            return UnboundedError(
                f"{self.name} has no solution: {problem.labels.variable(i)}"
                f"{problem.labels.in_member(member)} has variance {variance[member, i]:g}. Drop it."
            )

        problem.reject(np.asarray(faulty.any(axis=1)), explain)
        S = (problem.S + problem.S.mT) / 2
        S[to_device(~problem.valid, S.device)] = torch.eye(S.shape[-1]).to(S)
        return unit_diagonal(S) if self.standardises else S

    def _flat(self, init: Graph | None) -> Graph | None:
        if init is None:
            return None
        p, batch = self.design.shape[1], self.problem.labels.batch_shape
        if not (
            isinstance(init, Graph)
            and init.method == self.name
            and init.weights.shape in ((p, p), (*batch, p, p))
        ):
            raise ValueError(
                f"init must be None, or an earlier Graph from {self.name} of shape "
                f"{(*batch, p, p)}."
            )

        def flat(value: Tensor | None, rank: int, blank: float) -> Any:
            if value is None:
                return None
            value = value.to(self.design).nan_to_num(blank)
            return value.expand(*batch, *[p] * rank).reshape(-1, *[p] * rank)

        return replace(
            init,
            weights=flat(init.weights, 2, 0),
            variances=flat(init.variances, 1, 1),
            _dual=flat(init._dual, 2, 0),
        )
