"""Solutions along a grid of penalties, each started from the last."""

from dataclasses import replace

import torch
from torch import Tensor
from typing_extensions import Unpack

from ._core.grid import AlongGrid, default_grid, given_grid, walk, weighted
from ._core.operation import adjusted, run_quietly
from ._core.problem import Problem
from ._core.result import Result
from ._core.scaling import Scale, Shrinkage
from ._core.settings import Options, Settings
from ._core.signatures import lists_options
from ._foundations.arrays import ArrayLike, as_tensor, column_names, home_device, placement
from ._foundations.forks import fork_safe
from ._foundations.host import moved
from ._foundations.linalg import diagonal
from ._foundations.matching import as_matrix
from ._foundations.renamed import formerly_weights
from ._kernels.common.dispatch import takes_cpu_route
from ._kernels.operators import build
from ._lasso import LASSO, check_name

_DENSE_BYTES = 2**28  # A path that would take more than this is stored sparse.


class Path(AlongGrid[Result]):
    """The solutions along a grid of penalties. ``path[i]`` is the ``Result`` for ``alphas[i]``.

    Attributes
    ----------
    alphas : Tensor, ``(n,)`` or ``(n, ...)``
        One grid, or one for each problem of the batch.
    """

    def _unpacked(self, answer: Result) -> Result:
        if answer.precision.is_sparse and type(answer) is Result:
            return replace(answer, precision=answer.precision.to_dense())
        return answer

    def __repr__(self) -> str:
        converged = torch.stack(
            [result.converged for result in self._answers] or [torch.ones(0, device="cpu")]
        )
        return f"Path(n_alphas={len(self)}, converged={int(converged.sum())}/{converged.numel()})"

    def _stored(self) -> dict[str, str]:
        return {"alphas": "alphas", "results": "_answers"}


@fork_safe
@formerly_weights("penalty_weights")
def alpha_max(
    S: ArrayLike,
    *,
    penalty_weights: ArrayLike = None,
    scale: Scale = "absolute",
    shrinkage: Shrinkage = 0.0,
) -> Tensor:
    """Return, for each matrix, the least α whose solution has no edge: ``max |Sᵢⱼ|``, i ≠ j.

    With ``penalty_weights``, the penalty is α times those, and the edges of weight 0 do not count.
    ``scale`` and ``shrinkage`` are as for ``solve``.

    Examples
    --------
    >>> float(tg.alpha_max([[1.0, 0.5], [0.5, 1.0]]))
    0.5
    """
    return _alpha_max(S, penalty_weights, Settings(scale=scale, shrinkage=shrinkage))


def _alpha_max(S: ArrayLike, weights: ArrayLike, settings: Settings) -> Tensor:
    weights = as_matrix(weights, "penalty_weights", column_names(S))
    return largest_alpha(
        problem_of(S, 1.0 if weights is None else weights, settings).check_entries()
    )


def problem_of(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Problem:
    """Return the problem that a solve with these settings would be given."""
    inputs, settings = adjusted(LASSO, (S, alpha), settings)
    in_cpp = takes_cpu_route(home_device(S, settings.device)) and build.is_loaded()
    return Problem(inputs[0], inputs[1], settings, in_cpp)  # C++ checks a large S far sooner.


def largest_alpha(problem: Problem) -> Tensor:
    """Return the least multiple of a problem's penalty that leaves no penalised edge."""
    ratios = problem.S.abs().div_(problem.penalty).nan_to_num_(0, posinf=0)
    diagonal(ratios).zero_()
    return ratios.amax((-2, -1)).view(problem.labels.batch_shape)


@fork_safe
@formerly_weights("penalty_weights")
@lists_options()
def path(
    S: ArrayLike,
    alphas: ArrayLike = None,
    *,
    n_alphas: int = 20,
    min_ratio: float = 0.01,
    penalty_weights: ArrayLike = None,
    solver: str = "auto",
    sparse: bool | None = None,
    **options: Unpack[Options],
) -> Path:
    """Solve for each penalty of a grid, from the largest down, screening and warm-starting each.

    Parameters
    ----------
    S : array-like, ``(..., p, p)``
    alphas : array-like, ``(n,)`` or ``(n, ...)``, optional
        One grid, or one for each problem, in any order; the results keep that order. By default
        each problem gets ``n_alphas`` values, evenly spaced in log from its ``alpha_max`` down to
        ``min_ratio`` times that.
    penalty_weights : array-like, optional
        The penalty is α·penalty_weights: ``(p, p)`` per edge, with ``inf`` for a forced zero.
    solver : str
        As for ``solve``.
    sparse : bool, optional
        Store only the non-zeros, and make a precision dense when it is indexed. By default, a path
        is stored sparse if it would take over 256 MiB.
    other options
        As for ``solve``. ``init`` starts the first α, and ``progress`` counts the values of α.

    Returns
    -------
    Path
        With one ``ConvergenceWarning`` for all the values of α that missed the tolerance.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> path = tg.path(S, [0.9, 0.45])
    >>> [len(result.edges()) for result in path]
    [0, 3]
    """
    check_name(solver)
    settings = Settings.of(options, solver=solver)
    settings.require_waiting("path")
    S = as_tensor(as_matrix(S, "S"), "S")
    penalty_weights = as_matrix(penalty_weights, "penalty_weights", column_names(S))
    device, dtype = placement(S, settings.device, settings.dtype)
    if alphas is None:
        grid = default_grid(_alpha_max(S, penalty_weights, settings), n_alphas, min_ratio)
    else:
        grid = moved(given_grid(alphas), device, dtype)
    if penalty_weights is not None:
        if alphas is not None:  # Check them, before a factor of 0 can hide a fault.
            Problem(S, penalty_weights, settings).check_entries()
        penalty_weights = moved(as_tensor(penalty_weights, "penalty_weights"), device, dtype)

    def fit(alpha: Tensor, latest: ArrayLike) -> tuple[Result, str | None]:
        own = replace(settings, init=latest, progress=None)
        return run_quietly(LASSO, (S, weighted(alpha, penalty_weights)), own)

    def store(result: Result) -> Result:
        large = result.precision.nbytes * len(grid) > _DENSE_BYTES
        return _for_storage(result, large if sparse is None else sparse)

    return Path(grid, walk(grid, settings.init, fit, store, settings.progress))


def _for_storage(result: Result, compact: bool) -> Result:
    """Drop the dual points, and the zeros too if that makes the precision smaller."""
    precision = result.precision
    entry_bytes = precision.element_size() + 8 * precision.ndim
    if (
        compact
        and not precision.requires_grad
        and precision.count_nonzero() * entry_bytes < precision.nbytes
    ):
        precision = precision.to_sparse()
    return replace(result, precision=precision, _start=None)
