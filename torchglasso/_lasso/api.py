"""The public solvers. Each hands its name and its arguments to the core."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.operation import run
from .._core.result import Result, matrix_of
from .._core.settings import Options, Settings, Stop
from .._core.signatures import lists_options, one_of_family
from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, can_read_values, column_names, placement
from .._foundations.forks import fork_safe
from .._foundations.linalg import nonzero_entries
from .._foundations.matching import as_matrix
from .model import LASSO
from .routes import MATRIX_METHODS, check_name

_COMMON = """
Minimises ``−logdet Θ + tr(SΘ) + Σᵢⱼ Λᵢⱼ|Θᵢⱼ|`` over positive definite Θ.

Parameters
----------
S : array-like, ``(..., p, p)``
    Covariance or correlation matrices. Never modified.
alpha : float or array-like
    The penalty Λ: a number, ``(p, p)`` per edge, or ``(B, 1, 1)`` per problem. Only its symmetric
    part counts. ``inf`` off the diagonal forces a zero, and 0 leaves an entry free.
scale : {"absolute", "mean", "variance"}
    The units of alpha: those of S; the mean variance; or for each edge √(SᵢᵢSⱼⱼ), which gives the
    correlation's graph in the units of the data. The last also copes with constant variables.
shrinkage : float, Tensor or "oas"
    First move S this far towards the mean variance times I, or under ``scale="variance"`` towards
    its own diagonal. "oas" chooses the share from the number of samples.
penalize_diagonal : bool
    True as in the papers and R. scikit-learn's convention is False.
tol : float, optional
    The duality gap per variable to reach: by default 1e-8 in float64 and 1e-5 in float32.
max_iter : int, optional
    The iterations allowed to each problem, fallback included.
init : Result or array-like, optional
    An earlier result, or a positive definite precision, to start from.
screen : bool
    Split into the connected components of ``|S| > Λ`` first. This is exact.
device, dtype : optional
    Where and how to compute and return: by default as ``S`` is. Integers become float64, and half
    precision becomes float32.
on_error : {"raise", "nan"}
    With "nan", an invalid problem of a batch gets NaN and ``converged=False``.
progress : bool, optional
    Whether to show a progress bar. By default one appears after three seconds, in a terminal or a
    notebook, unless the call has a gradient.
callback : callable, optional
    Gets a ``Progress(iteration, objective, gap)`` after each iteration, describing the best answer
    so far. Returning True stops the run.
wait : bool
    With False, never wait for the device, so that the call can be queued ahead or captured in a
    CUDA graph. An invalid problem then gets NaN, and nothing warns: look at ``converged``. On a GPU
    this needs Triton. Above 64 variables (32 in float64) it queues ``max_iter`` sweeps of
    ``glasso``, by default 16.

Returns
-------
Result
    Valid and certified even if the run ended early, which emits a ``ConvergenceWarning``.
    Differentiable in ``S`` and ``alpha``.

Raises
------
ValueError
    On invalid input; its subclass ``UnboundedError`` if the problem has no solution.
MemoryError
    If the problem cannot fit, with the size needed and the remedy.

Examples
--------
>>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
>>> S = tg.correlation(X)
>>> result = tg.NAME(S, 0.45)
>>> sorted(edge[:2] for edge in result.edges())
[(0, 1), (1, 2), (2, 3)]
>>> bool(result.converged)
True
"""

Function = TypeVar("Function", bound=Callable[..., Result])


def _solver(function: Function) -> Function:
    """Show the common options in a solver's docstring and signature."""
    return one_of_family(function, _COMMON)


@_solver
def solve(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    solver: str = "auto",
    fallback: bool = True,
    stop: Stop = "gap",
    **options: Unpack[Options],
) -> Result:
    """Solve the graphical lasso with the solver that suits the device, or the one named.

    That is ``glasso``: in Triton, or on a device without that, in C++ on the CPU. It is
    ``dual_gradient`` for a small problem in Triton, and where there is neither a C++ compiler nor
    Triton. ``fallback`` and ``stop`` go to a named solver that has them.
    """
    check_name(solver)
    if solver not in MATRIX_METHODS and stop != "gap":
        raise ValueError(f"stop={stop!r} needs solver= one of {', '.join(MATRIX_METHODS)}.")
    if solver in ("auto", "glasso", "dual_gradient") and not fallback:
        raise ValueError(f"solver={solver!r} hands over to no other method: drop fallback=False.")
    return run(LASSO, (S, alpha), Settings.of(options, solver=solver, fallback=fallback, stop=stop))


@_solver
def pista(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    fallback: bool = True,
    stop: Stop = "gap",
    **options: Unpack[Options],
) -> Result:
    """Solve the graphical lasso by pISTA (Shalom, Treister and Yavneh, 2022), on any device.

    pISTA stalls on strongly correlated data. With ``fallback``, such a problem goes on by
    the device's fastest method, and ``Result.solver`` says so. ``stop="subgradient"`` is the
    paper's rule, ‖minimum-norm subgradient‖₁ < tol·‖Θ‖₁ on the whole, unscreened matrix, with
    ``tol=1e-2`` by default. With that and ``fallback=False`` this is the published algorithm.
    """
    return run(
        LASSO, (S, alpha), Settings.of(options, solver="pista", fallback=fallback, stop=stop)
    )


@_solver
def gista(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    fallback: bool = True,
    stop: Stop = "gap",
    **options: Unpack[Options],
) -> Result:
    """Solve the graphical lasso by G-ISTA (Guillot et al., 2012), on any device.

    ``fallback`` and ``stop`` are as for ``pista``.
    """
    return run(
        LASSO, (S, alpha), Settings.of(options, solver="gista", fallback=fallback, stop=stop)
    )


@_solver
def obn(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    fallback: bool = True,
    stop: Stop = "gap",
    **options: Unpack[Options],
) -> Result:
    """Solve the graphical lasso by orthant-based Newton (Oztoprak et al., 2012), on any device.

    An iteration takes up to ten conjugate-gradient steps.
    ``fallback`` and ``stop`` are as for ``pista``.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="obn", fallback=fallback, stop=stop))


@_solver
def alm(
    S: ArrayLike,
    alpha: ArrayLike,
    *,
    fallback: bool = True,
    stop: Stop = "gap",
    **options: Unpack[Options],
) -> Result:
    """Solve the graphical lasso by ALM (Scheinberg, Ma and Goldfarb, 2010), on any device.

    An iteration takes one eigendecomposition. ``fallback`` and ``stop`` are as for ``pista``.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="alm", fallback=fallback, stop=stop))


@_solver
def dual_gradient(S: ArrayLike, alpha: ArrayLike, **options: Unpack[Options]) -> Result:
    """Solve the graphical lasso by projected gradient ascent on its dual, on any device.

    An iteration costs one Cholesky factorisation and one inverse. Strong correlations, which stall
    the primal methods, slow it little.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="dual_gradient"))


@_solver
def glasso(S: ArrayLike, alpha: ArrayLike, **options: Unpack[Options]) -> Result:
    """Solve the graphical lasso by GLASSO (Friedman et al., 2008), in C++ or in Triton.

    This is block coordinate ascent on the dual, with working sets, and an iteration is one sweep
    over the columns. A problem with no positive definite start at hand goes to ``dual_gradient``.
    On a GPU without Triton, this computes on the CPU.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="glasso"))


@_solver
def pglasso(
    S: ArrayLike, alpha: ArrayLike, *, fallback: bool = True, **options: Unpack[Options]
) -> Result:
    """Solve the graphical lasso by P-GLASSO (Mazumder and Hastie, 2012), in C++ on the CPU.

    This is block coordinate descent on the primal, keeping Θ⁻¹ up to date. With ``fallback``, a
    problem that stalls goes on by ``glasso``, and ``Result.solver`` says so.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="pglasso", fallback=fallback))


@_solver
def dpglasso(
    S: ArrayLike, alpha: ArrayLike, *, fallback: bool = True, **options: Unpack[Options]
) -> Result:
    """Solve the graphical lasso by DP-GLASSO (Mazumder and Hastie, 2012), in C++ on the CPU.

    This is block coordinate descent on the primal, on the non-zeros of Θ. ``fallback`` is as for
    ``pglasso``.
    """
    return run(LASSO, (S, alpha), Settings.of(options, solver="dpglasso", fallback=fallback))


@fork_safe
@lists_options()
def refit(S: ArrayLike, support: ArrayLike, **options: Unpack[Options]) -> Result:
    """Return the maximum-likelihood precision on a given graph, free of the lasso's shrinkage.

    Parameters
    ----------
    S : array-like, ``(..., p, p)``
    support : array-like or Result
        The graph: whatever is non-zero, on either side of the diagonal, is an edge. It broadcasts
        against ``S``, and the diagonal is always in it.
    other options
        As for ``solve``. An iteration is 25 of GLASSO's sweeps on the CPU, or else a Newton step.

    Returns
    -------
    Result
        Certified, and differentiable in ``S``.

    Raises
    ------
    UnboundedError
        If no estimate exists, as when a clique has more variables than there were samples.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> S = tg.correlation(X)
    >>> lasso = tg.solve(S, 0.45)
    >>> unshrunk = tg.refit(S, lasso)
    >>> bool(unshrunk.precision[0, 1] < lasso.precision[0, 1] < 0)
    True
    """
    S = as_matrix(S, "S")
    marks = matrix_of(support, "support", column_names(S))
    if not isinstance(support, Tensor | Result) and marks.isnan().any():
        raise ValueError("support has missing values: make each entry 0 for no edge, or else 1.")
    if (
        marks.ndim < 2
        or marks.shape[-1] != marks.shape[-2]
        or marks.shape[-1:] != as_tensor(S, "S").shape[-1:]
    ):
        raise ValueError(
            f"support has shape {tuple(marks.shape)}, but must be (..., p, p) as S is."
        )
    memory.require(12 * marks.numel(), marks.device, "This support", "Refit a block at a time.")
    settings = Settings.of(options, solver="refit")
    if marks.is_cpu and marks.ndim == 2 and can_read_values():
        like = torch.empty(
            (), dtype=placement(as_tensor(S, "S"), None, settings.dtype)[1], device=marks.device
        )
        ends = map(torch.from_numpy, nonzero_entries(marks)[0])
        return run(LASSO, (S, penalty_on(like.expand(marks.shape), *ends)), settings)
    identity = torch.eye(marks.shape[-1], dtype=torch.bool, device=marks.device)
    edges = (marks != 0) | (marks.mT != 0) | identity
    return run(LASSO, (S, torch.where(edges, 0.0, torch.inf)), settings)


def penalty_on(like: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the symmetric penalty that frees some edges and the diagonal, and forbids the rest."""
    penalty = like.new_full(like.shape, torch.inf).fill_diagonal_(0)
    penalty[rows, columns] = penalty[columns, rows] = 0
    return penalty
