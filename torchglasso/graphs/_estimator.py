"""What the graph estimators share: the checks, the verdict and the result."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._core.faults import Validity
from .._core.problem import Problem, broadcast_batch
from .._core.result import matrix_of
from .._core.settings import Settings, check_options
from .._foundations import memory
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, placement
from .._foundations.errors import Labels, UnboundedError
from .._foundations.host import CPU, moved, to_device
from .._foundations.linalg import diagonal
from .._foundations.matching import is_permutation
from .._foundations.progress import Bar, progress_bar
from .._foundations.tables import places_of
from .._kernels.plain.reference import wide_dtype
from .._samples.correlation import usable_samples
from .._samples.covariance import standardised, unit_diagonal
from ._graph import Graph

_COPIES = 8  # The p × p matrices that a fit holds.


class FitOptions(TypedDict, total=False):
    """The options of ``solve`` that the graph estimators and their paths take."""

    tol: float | None
    max_iter: int | None
    init: Graph | None
    device: DeviceLike
    dtype: torch.dtype | None
    on_error: Literal["raise", "nan"]


class GraphOptions(FitOptions, total=False):
    """An estimator also has a progress bar of its own."""

    progress: bool | None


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
        ``(B, p, p)`` matrices, or ``(B, p, n)`` samples. An invalid problem's has no correlation.
    """

    name: ClassVar[str]
    default_tol: ClassVar[float] = 1e-6
    on_cpu: ClassVar[bool] = False
    standardises: ClassVar[bool] = True
    rule: str = "or"
    bar = Bar()

    def __init__(
        self, S: ArrayLike, alpha: ArrayLike, options: GraphOptions, from_data: bool = False
    ) -> None:
        """Of ``alpha``, only the shape counts: it may widen the batch."""
        check_options(options, GraphOptions, self.name)
        self.settings = settings = Settings(**options, penalize_diagonal=False)
        self.tol = self.default_tol if settings.tol is None else float(settings.tol)
        self.max_iter = settings.budget(10_000)
        self.from_data = from_data
        tensor = as_tensor(S, "X") if from_data else matrix_of(S, "S")
        self.home, self.dtype = placement(tensor, settings.device, settings.dtype)
        shape = as_tensor(alpha, "alpha").shape
        if math.prod(shape[-2:]) > 1 and len(shape) > 1:
            raise ValueError(
                f"alpha has shape {tuple(shape)}, but {self.name} takes no penalty per edge. Use a "
                "number, or (B, 1, 1) per problem."
            )
        read = self._read_samples if from_data else self._read_matrices
        self.design, self.members = read(S, shape, CPU if self.on_cpu else self.home)

    @abstractmethod
    def alpha_max(self) -> Tensor:
        """Return each problem's least penalty with no edge."""

    @abstractmethod
    def solve(self, alpha: np.ndarray, start: Graph | None) -> Fit:
        """Fit the flat batch, from a flat start."""

    def fit(self, alpha: ArrayLike, init: Graph | None) -> tuple[Graph, str | None]:
        """Return the graph, and the text of the warning that it calls for."""
        members = replace(self.members, valid=self.members.valid.copy())
        labels = members.labels
        values = as_tensor(alpha, "alpha").detach().cpu().double()
        penalty = values.expand(*labels.batch_shape, 1, 1).flatten().numpy()
        members.reject(
            ~(penalty >= 0),
            lambda member: ValueError(
                f"alpha is {penalty[member]:g}{labels.in_member(member)}: it must be 0 or more."
            ),
        )
        penalty, start = (
            np.where(members.valid, penalty.clip(max=1e100), 1e100),
            self.flat_start(init),
        )
        with progress_bar(self.name, None, "rounds", self.settings.progress) as self.bar:
            fit = self.solve(penalty, start)
        members.reject(
            members.valid & ~np.isfinite(fit.residual),
            lambda member: UnboundedError(
                f"{self.name} has no solution{labels.in_member(member)}: S is indefinite or "
                "singular, and alpha does not make up for it. Use a larger alpha, or a positive "
                "semidefinite S."
            ),
        )
        residual = np.where(members.valid, fit.residual, np.nan)

        more: dict[str, Any] = {name: self._shaped(x, members) for name, x in fit.more.items()}
        graph = Graph(
            weights=self._shaped(fit.weights, members),
            residual=self._shaped(residual, members),
            converged=self._shaped(residual <= self.tol, members),
            n_iter=self._shaped(fit.n_iter, members),
            method=self.name,
            rule=self.rule,
            names=labels.names,
            **more,
        )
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

    def _shaped(self, value: Tensor | np.ndarray, members: Validity) -> Tensor:
        """Return a flat batch in the user's shape, place and type, with NaN if it is invalid."""
        tensor = torch.from_numpy(value) if isinstance(value, np.ndarray) else value
        tensor = moved(
            tensor, self.home, self.dtype if tensor.is_floating_point() else tensor.dtype
        )
        if tensor.is_floating_point() and not members.valid.all():
            invalid = to_device(~members.valid, self.home)
            tensor = tensor.masked_fill(invalid.view(-1, *[1] * (tensor.ndim - 1)), torch.nan)
        return tensor.reshape(members.labels.batch_shape + tensor.shape[1:])

    def _read_samples(
        self, X: ArrayLike, alpha: torch.Size, device: torch.device
    ) -> tuple[Tensor, Validity]:
        samples, labels, wide = usable_samples(X, "pearson", "raise", device, wide_dtype(device))
        n, p = samples.shape[-2:]
        batch = broadcast_batch(torch.Size((*labels.batch_shape, p, p)), alpha)
        self._check_room(math.prod(batch), p, device)
        design = standardised(samples.detach(), wide).mT.expand(*batch, p, n).reshape(-1, p, n)
        valid = np.ones(len(design), dtype=bool)
        return design, Validity(valid, Labels(batch, labels.names), self.settings.on_error)

    def _read_matrices(
        self, S: ArrayLike, alpha: torch.Size, device: torch.device
    ) -> tuple[Tensor, Validity]:
        settings = replace(self.settings, device=device, dtype=wide_dtype(device))
        problem = Problem(S, np.zeros(alpha), settings).check_entries()
        self._check_room(len(problem.S), problem.S.shape[-1], device)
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
        S[to_device(~problem.valid, S.device)] = torch.eye(
            S.shape[-1], dtype=S.dtype, device=S.device
        )
        design = unit_diagonal(S) if self.standardises else S
        return design, Validity(problem.valid, problem.labels, problem.on_error)

    def _check_room(self, count: int, p: int, device: torch.device) -> None:
        memory.require(
            _COPIES * count * p * p * wide_dtype(device).itemsize,
            device,
            f"{self.name} on {count:,} problem(s) of {p:,} variables",
            "Use fewer of either.",
        )

    def flat_start(self, init: Graph | None) -> Graph | None:
        """Check ``init``, and lay it out as the design is."""
        if init is None:
            return None
        p, batch = self.design.shape[1], self.members.labels.batch_shape
        if not (
            isinstance(init, Graph)
            and init.method == self.name
            and init.weights.shape in ((p, p), (*batch, p, p))
        ):
            raise ValueError(
                f"init must be None, or an earlier Graph from {self.name} of shape "
                f"{(*batch, p, p)}."
            )

        names = self.members.labels.names
        order = places_of(names, init.names, "init") if is_permutation(init.names, names) else None

        def flat(value: Tensor | None, rank: int, blank: float) -> Any:
            if value is None:
                return None
            if order is not None:
                value = value[..., order] if rank == 1 else value[..., order, :][..., order]
            value = value.to(self.design).nan_to_num(blank)
            return value.expand(*batch, *[p] * rank).reshape(-1, *[p] * rank)

        return replace(
            init,
            weights=flat(init.weights, 2, 0),
            variances=flat(init.variances, 1, 1),
            _dual=flat(init._dual, 2, 0),
        )
