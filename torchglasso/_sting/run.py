"""How a call of ``sting`` flows, in one process or in a team: check, screen, solve, assemble."""

from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.faults import diagonal_fault
from .._core.grid import walk
from .._core.layout import group_by_size
from .._core.problem import usable_diagonal
from .._core.result import Result
from .._core.route import Route
from .._core.settings import Settings, check_options
from .._core.signatures import lists_options
from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor
from .._foundations.errors import check_count
from .._foundations.forks import fork_safe
from .._foundations.host import CPU
from .._foundations.progress import progress_bar
from .._foundations.team import Team
from .._foundations.tiles import label_components
from .._kernels.common.exchange import Status
from .._lasso import check_name, first_engine, uses_cpp
from .._lasso.engines.sparse import is_large, solve_sparsely
from .._path import Path
from .._samples.covariance import warn_of_constants
from .assembly import assemble
from .blocks import Part, solve_blocks, sparse_block, sparse_part
from .bounds import sketch
from .capacity import Capacity
from .columns import Columns
from .earlier import Earlier
from .result import SparseResult
from .screen import Links, Screen, join


class StingOptions(TypedDict, total=False):
    """The options of ``solve`` that ``sting`` takes."""

    solver: str
    penalize_diagonal: bool
    tol: float | None
    max_iter: int | None
    device: DeviceLike
    dtype: torch.dtype | None
    init: Result | None
    progress: bool | None


@fork_safe
@lists_options()
def sting(
    X: ArrayLike,
    alpha: ArrayLike,
    *,
    standardize: bool = True,
    rank: int | None = None,
    **options: Unpack[StingOptions],
) -> Any:
    """Solve the graphical lasso from the samples by Sting, never holding a p × p matrix.

    The answer is that of ``solve(correlation(X), alpha)``, with a sparse precision. A large
    block is kept sparse too if its covariances decay along the graph. It has no gradient.

    Parameters
    ----------
    X : array-like, ``(n, p)``
        Read in pieces, so it may be a memory map, of integers, or a SciPy sparse matrix. A constant
        column becomes an isolated node, with a warning.
    alpha : float, or a list of two or more
        A grid is screened once, and solved from its largest value down with warm starts.
    standardize : bool
        Take S to be the correlation matrix, and not the covariance.
    rank : int, optional
        Bound the covariances with a randomised SVD of this rank, and compute only those that the
        bounds leave in doubt. By default the bounds are used if they promise to save time.
    other options
        ``solver``, ``penalize_diagonal``, ``tol``, ``max_iter``, ``device``, ``dtype`` and
        ``progress``, as for ``solve``; and ``init``, an earlier result.

    Returns
    -------
    SparseResult, or for a grid a Path of them

    Raises
    ------
    MemoryError
        If a block cannot fit. The message gives an ``alpha`` that splits it.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> result = tg.sting(X, 0.45)
    >>> sorted(edge[:2] for edge in result.edges())
    [(0, 1), (1, 2), (2, 3)]
    """
    return run_sting(Team(alone=True), X, alpha, standardize, rank, options)


@memory.guarded
def run_sting(
    team: Team,
    X: ArrayLike,
    alpha: ArrayLike,
    standardize: bool,
    rank: int | None,
    options: StingOptions,
) -> Any:
    run = team.agree(lambda: _Run(team, X, alpha, standardize, rank, options), _Run.describe)
    with full_precision(torch.empty(0, device=run.columns.device, dtype=torch.float32)):
        run.take_screens(team.gather(run.screen))
        if len(run.grid) == 1:
            return run.result_at(float(run.grid), run.settings.init)

        def fit(alpha: Tensor, latest: Result | None) -> tuple[Result, None]:
            return run.result_at(float(alpha), latest), None

        def store(result: Any) -> Result:
            return replace(result, _sparse_dual=None)

        return Path(run.grid, walk(run.grid, run.settings.init, fit, store, run.shown))


class _Screened(NamedTuple):
    """What one rank's tiles show."""

    labels: np.ndarray
    links: Links | None
    n_covariances: int
    rank: int | None


class _Run:
    screened: _Screened  # Of all the ranks, at the smallest α.

    def __init__(
        self,
        team: Team,
        X: ArrayLike,
        alpha: ArrayLike,
        standardize: bool,
        rank: int | None,
        options: StingOptions,
    ) -> None:
        check_options(options, StingOptions, "sting")
        if rank is not None:
            check_count("rank", rank, 1)
        self.team, self.rank, self.grid = team, rank, _grid(alpha)
        self.settings = settings = Settings(**options)
        self.shown = team.rank == 0 and settings.progress
        check_name(settings.solver)
        self.columns = columns = Columns(X, standardize, settings.device, settings.dtype)
        if settings.init is not None:
            Earlier(settings.init, columns)  # A bad one should fail before the screen.
        self.variance = columns.variance.cpu().double().numpy()
        for alpha in {float(self.grid.min()), float(self.grid.max())}:
            diagonal = self.diagonal(alpha)
            usable = usable_diagonal(diagonal, columns.dtype)
            if not usable.all():
                i = int(usable.argmin())
                subject = columns.labels.variable(i)
                raise diagonal_fault(subject, self.variance[i], diagonal[i], columns.dtype)
        warn_of_constants(columns.constant, columns.labels)

        self.in_cpp = uses_cpp(settings, columns.device)
        first = first_engine(settings.solver, columns.variance.to(columns.dtype), columns.p)
        self.capacity = Capacity(columns, first.copies, CPU if self.in_cpp else columns.device)
        fits = self.capacity.fits(columns.p)
        on_the_cpu = self.in_cpp or settings.solver == "glasso"  # The sparse engine is in C++.
        self.may_be_sparse = first.name == "glasso" and on_the_cpu and is_large(columns.p, fits)

    def diagonal(self, alpha: float) -> np.ndarray:
        return self.variance + (alpha if self.settings.penalize_diagonal else 0)

    def threshold(self, alpha: float) -> float:
        return min(alpha / self.columns.unit, 2.0)  # No entry of S / unit is above 1.

    def describe(self) -> dict[str, object]:
        columns = self.columns
        return {
            "the shape of X": (columns.n, columns.p),
            "the values of X": columns.fingerprint(),
            "alpha": self.grid.squeeze(0).tolist(),
            "the device's type": columns.device.type,
            "the dtype": columns.dtype,
            "penalize_diagonal": self.settings.penalize_diagonal,
            "tol": self.settings.tol,
        }

    def screen(self) -> _Screened:
        columns, team, threshold = self.columns, self.team, self.threshold(float(self.grid.min()))
        columns.keep()
        bounds = sketch(columns, self.rank, threshold)
        most = self.capacity.most_links() if self.may_be_sparse or len(self.grid) > 1 else 0
        screen = Screen(columns, threshold, bounds, self.in_cpp, most)
        pairs = columns.p**2 // 2 // team.size
        with progress_bar("screening", pairs, "pairs", self.shown) as bar:
            for area in screen.scan(team):
                if screen.found is None or not self.may_be_sparse:
                    self.capacity.check(screen.largest, threshold)
                bar.update(min(area, pairs - bar.n))
        columns.release()
        rank = None if bounds is None else bounds.coordinates.shape[1]
        links = None if screen.found is None else Links.joined(screen.found)
        return _Screened(screen.labels(), links, screen.n_covariances, rank)

    def take_screens(self, screens: list[_Screened]) -> None:
        labellings, links, counts, ranks = zip(*screens, strict=True)
        whole = None if any(part is None for part in links) else Links.joined(list(links))
        self.screened = _Screened(join(list(labellings)), whole, sum(counts), ranks[0])

    def result_at(self, alpha: float, init: Result | None) -> SparseResult:
        """Without the links, the smallest α's blocks serve: each is a union of any other's."""
        blocks, links, count, rank = self.screened
        ends = None if links is None else links.above(self.threshold(alpha))
        if ends is not None and alpha > self.grid.min():
            blocks = label_components(self.columns.p, *ends)
        shares = self.team.gather(lambda: self.solve(alpha, blocks, ends, init))
        parts, diagonal = [part for share in shares for part in share], self.diagonal(alpha)
        return assemble(
            self.columns, parts, blocks, diagonal, self.settings, n_covariances=count, rank=rank
        )

    def solve(
        self, alpha: float, blocks: np.ndarray, ends: np.ndarray | None, init: Result | None
    ) -> list[Part]:
        """Solve this rank's share of the blocks."""
        columns, sizes = self.columns, np.bincount(blocks).astype(np.float64)
        earlier = None if init is None else Earlier(init, columns)
        (large,) = np.nonzero(sizes > 1)
        mine = large[self.team.share(sizes[large] ** 2 * (sizes[large] + columns.n))]
        ours, parts = np.isin(blocks, mine), []
        with progress_bar("solving", int(ours.sum()), "variables", self.shown) as bar:
            for label in mine[np.argsort(-sizes[mine])]:
                size = int(sizes[label])
                if not is_large(size, self.capacity.fits(size)):
                    break
                (variables,) = np.nonzero(blocks == label)
                if (part := self._solve_sparsely(alpha, variables, ends, earlier)) is None:
                    self.capacity.check(size, self.threshold(alpha))
                    continue
                parts.append(part)
                ours[variables] = False
                bar.update(size)
            labels = np.where(ours, blocks, len(sizes) + np.arange(len(blocks)))
            layouts = group_by_size(labels[None], np.ones(1, dtype=bool))
            for part, size in solve_blocks(
                columns, layouts, alpha, self.settings, self.capacity.entries, earlier
            ):
                parts.append(part)
                bar.update(size)
        return parts

    def _solve_sparsely(
        self, alpha: float, variables: np.ndarray, ends: np.ndarray | None, earlier: Earlier | None
    ) -> Part | None:
        """Return None for a block that is better left to dense storage."""
        if ends is None or not self.may_be_sparse:
            return None
        columns, fits = self.columns, self.capacity.fits(len(variables))
        block = sparse_block(columns, variables, ends, alpha, self.diagonal(alpha), fits)
        block.pose(self.settings, 1, len(variables), columns.dtype)
        found = solve_sparsely(block, earlier and earlier.dual(variables))
        if found is None or (fits and found.status[0] == Status.STALLED):
            return None
        return sparse_part(columns, variables, found, Route(block.log))


def _grid(alpha: ArrayLike) -> Tensor:
    values = as_tensor(alpha, "alpha").detach().cpu().double()
    if values.numel() != 1 and (values.ndim != 1 or not len(values)):
        raise ValueError(
            f"alpha has shape {tuple(values.shape)}, but sting takes one number, or a list. "
            "For a penalty per edge use solve."
        )
    for number in values[~(values >= 0)][:1].tolist():
        raise ValueError(f"alpha is {number:g}: a penalty must be 0 or more.")
    return values.flatten().clone()
