"""How a call of ``sting`` flows, in one process or in a team: check, screen, solve, assemble."""

import math
from typing import Any, TypedDict

import numpy as np
import torch
from typing_extensions import Unpack

from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor
from .._foundations.errors import ConvergenceWarning, check_count, warn
from .._foundations.host import CPU, to_device
from .._foundations.progress import progress_bar
from .._foundations.team import Team
from .._problem.faults import diagonal_fault, usable_diagonal
from .._problem.layout import group_by_size
from .._problem.settings import Settings, check_options
from .._problem.sparse_result import SparseResult
from .._samples.covariance import warn_of_constants
from .._solve import chain_for, check_name, joined_names, remedy_for
from .blocks import Part, solve_blocks, solve_isolated
from .bounds import sketch
from .capacity import Capacity
from .columns import Columns
from .screen import Screen, join


class StingOptions(TypedDict, total=False):
    """The options of ``solve`` that ``sting`` takes."""

    solver: str
    penalize_diagonal: bool
    tol: float | None
    max_iter: int | None
    device: DeviceLike
    dtype: torch.dtype | None
    progress: bool | None


def sting(
    X: ArrayLike,
    alpha: float,
    *,
    standardize: bool = True,
    rank: int | None = None,
    **options: Unpack[StingOptions],
) -> SparseResult:
    """Solve the graphical lasso from the samples by Sting, never holding a p × p matrix.

    The answer is that of ``solve(correlation(X), alpha)``, with a sparse precision. Only the blocks
    that screening leaves are ever dense. It has no gradient.

    Parameters
    ----------
    X : array-like, ``(n, p)``
        Read in pieces, so it may be a memory map, of integers, or a SciPy sparse matrix. A constant
        column becomes an isolated node, with a warning.
    alpha : float
    standardize : bool
        Take S to be the correlation matrix, and not the covariance.
    rank : int, optional
        Bound the covariances with a randomised SVD of this rank, and compute only those that the
        bounds leave in doubt. By default the bounds are used if they promise to save time.
    **options
        ``solver``, ``penalize_diagonal``, ``tol``, ``max_iter``, ``device``, ``dtype`` and
        ``progress``, as for ``solve``.

    Returns
    -------
    SparseResult

    Raises
    ------
    MemoryError
        If a block cannot fit. The message gives an ``alpha`` that splits it.
    """
    return run_sting(Team(alone=True), X, alpha, standardize, rank, options)


@memory.guarded
def run_sting(
    team: Team,
    X: ArrayLike,
    alpha: float,
    standardize: bool,
    rank: int | None,
    options: StingOptions,
) -> SparseResult:
    run = team.agree(lambda: _Run(team, X, alpha, standardize, rank, options), _Run.describe)
    with full_precision(torch.empty(0, device=run.columns.device, dtype=torch.float32)):
        labellings, counts, ranks = zip(*team.gather(run.screen), strict=True)
        blocks = join(list(labellings))
        parts = [part for share in team.gather(lambda: run.solve(blocks)) for part in share]
    return run.assemble(parts, blocks, sum(counts), ranks[0])


class _Run:
    def __init__(
        self,
        team: Team,
        X: ArrayLike,
        alpha: float,
        standardize: bool,
        rank: int | None,
        options: StingOptions,
    ) -> None:
        check_options(options, StingOptions, "sting")
        if rank is not None:
            check_count("rank", rank, 1)
        self.team, self.rank, self.alpha = team, rank, _scalar(alpha)
        self.settings = settings = Settings(**options)
        check_name(settings.solver)
        self.columns = columns = Columns(X, standardize, settings.device, settings.dtype)
        self.threshold = min(self.alpha / columns.unit, 2.0)  # No entry of S / unit is above 1.

        variance = columns.variance.cpu().double().numpy()
        self.diagonal = variance + (self.alpha if settings.penalize_diagonal else 0)
        usable = usable_diagonal(self.diagonal, columns.dtype)
        if not usable.all():
            i = int(usable.argmin())
            subject = columns.labels.variable(i)
            raise diagonal_fault(subject, variance[i], self.diagonal[i], columns.dtype)
        warn_of_constants(columns.constant, columns.labels)

        self.first = chain_for(settings.solver, columns.device)[0]
        self.native = native = self.first.on_host
        self.capacity = Capacity(columns, self.first.copies, CPU if native else columns.device)

    def describe(self) -> dict[str, object]:
        columns = self.columns
        return {
            "the shape of X": (columns.n, columns.p),
            "the values of X": columns.fingerprint(),
            "alpha": self.alpha,
            "the device's type": columns.device.type,
            "the dtype": columns.dtype,
            "penalize_diagonal": self.settings.penalize_diagonal,
            "tol": self.settings.tol,
        }

    def screen(self) -> tuple[np.ndarray, int, int | None]:
        """Return the components of this rank's tiles, its count of covariances, and its rank."""
        columns, team = self.columns, self.team
        columns.keep()
        bounds = sketch(columns, self.rank, self.threshold)
        screen = Screen(columns, self.threshold, bounds, self.native)
        with self._bar("screening", columns.p**2 // 2 // team.size, "pairs") as bar:
            for area in screen.scan(team):
                self.capacity.check(screen.largest, self.threshold)
                bar.update(min(area, bar.total - bar.n))
        rank = None if bounds is None else bounds.coordinates.shape[1]
        return screen.labels(), screen.n_covariances, rank

    def solve(self, blocks: np.ndarray) -> list[Part]:
        """Solve this rank's share of the blocks."""
        sizes = np.bincount(blocks).astype(np.float64)
        self.capacity.check(int(sizes.max()), self.threshold)
        self.columns.release()
        (large,) = np.nonzero(sizes > 1)
        mine = large[self.team.share(sizes[large] ** 2 * (sizes[large] + self.columns.n))]
        ours = np.isin(blocks, mine)
        labels = np.where(ours, blocks, len(sizes) + np.arange(len(blocks)))
        layouts = group_by_size(labels[None], np.ones(1, dtype=bool))
        parts = []
        with self._bar("solving", int(ours.sum()), "variables") as bar:
            for part, size in solve_blocks(
                self.columns, layouts, self.alpha, self.settings, self.capacity.entries
            ):
                parts.append(part)
                bar.update(size)
        return parts

    def assemble(
        self, parts: list[Part], blocks: np.ndarray, n_covariances: int, rank: int | None
    ) -> SparseResult:
        columns = self.columns
        p, device = columns.p, columns.device
        isolated = np.flatnonzero(np.bincount(blocks)[blocks] == 1)
        places, values, linear, gaps, n_iters, solvers = zip(
            solve_isolated(columns, isolated, self.diagonal), *parts, strict=True
        )
        flat = np.concatenate(places)
        order = np.argsort(flat, kind="stable")
        gap, n_iter, tol = sum(gaps) / p, max(n_iters), self.settings.tolerance(columns.dtype)
        if not gap <= tol:
            spent = n_iter >= self.settings.budget(self.first.default_max_iter)
            remedy = "Raise max_iter." if spent else remedy_for(columns.dtype)
            warn(
                f"The solve did not reach tol={tol:g}: the gap is {gap:.2e} after {n_iter} "
                f"iterations. The precision is still positive definite. {remedy}",
                ConvergenceWarning,
            )
        return SparseResult(
            precision=torch.sparse_coo_tensor(
                to_device(np.stack(np.divmod(flat[order], p)), device),
                to_device(np.concatenate(values)[order], device),
                (p, p),
                device=device,
                is_coalesced=True,
                check_invariants=False,
            ),
            gap=torch.tensor(gap, dtype=columns.dtype, device=device),
            converged=torch.tensor(bool(gap <= tol), device=device),
            n_iter=torch.tensor(n_iter, device=device),
            solver=joined_names(solvers),
            names=columns.labels.names,
            _linear=torch.tensor(sum(linear), dtype=columns.wide, device=device),
            blocks=to_device(blocks, device),
            n_covariances=n_covariances,
            rank=rank,
        )

    def _bar(self, title: str, total: int, unit: str) -> Any:
        return progress_bar(title, total, unit, self.team.rank == 0 and self.settings.progress)


def _scalar(alpha: ArrayLike) -> float:
    value = as_tensor(alpha, "alpha")
    if value.numel() != 1:
        raise ValueError(
            f"alpha has shape {tuple(value.shape)}, but sting takes one number. For a penalty per "
            "edge use solve, and for a grid call sting for each value."
        )
    if not 0 <= (number := float(value.detach())) <= math.inf:
        raise ValueError(f"alpha is {number:g}: a penalty must be 0 or more.")
    return number
