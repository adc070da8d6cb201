"""``latent``, and how its arguments are read."""

import torch
from typing_extensions import Unpack

from ..._core.model import Tensors
from ..._core.operation import read_input, run, run_quietly
from ..._core.problem import broadcast_batch
from ..._core.settings import Options, Settings
from ..._core.signatures import lists_options
from ..._foundations.arrays import ArrayLike, as_tensor, column_names, is_tracked, with_names
from ..._foundations.forks import fork_safe
from ..._foundations.matching import as_matrix
from ..._lasso import check_name
from ..._samples.dependence import warn_of_tables
from .model import LATENT
from .result import LatentResult


@fork_safe
@lists_options(penalize_diagonal=False)
def latent(
    S: ArrayLike,
    alpha: ArrayLike,
    rank_penalty: ArrayLike,
    *,
    solver: str = "auto",
    **options: Unpack[Options],
) -> LatentResult:
    """Estimate a graph from data with common factors (Chandrasekaran, Parrilo and Willsky, 2012).

    Minimises ``ℓ(A − L; S) + α Σᵢ≠ⱼ |Aᵢⱼ| + rank_penalty · tr L`` over L ⪰ 0.

    Parameters
    ----------
    S : array-like, ``(..., p, p)``
    alpha : float or array-like
        As for ``solve``.
    rank_penalty : float or array-like
        Above 0: a number, or ``(B, 1, 1)`` per problem. A larger one leaves fewer hidden variables,
        and one above the largest eigenvalue of ``S`` leaves none.
    solver : str
        For the graphical lasso that each iteration solves.
    other options
        As for ``solve``, except ``wait=False``.

    Returns
    -------
    LatentResult
        It is not differentiable, and arguments that need a gradient are refused.

    Examples
    --------
    >>> S = torch.eye(10) + 1  # One factor drives every variable.
    >>> result = tg.models.latent(S, 0.1, 0.1)
    >>> int(result.rank), result.edges()
    (1, [])
    """
    settings = Settings.of_model(options, solver)
    warn_of_tables(S, settings.wait)
    return run(LATENT, _read(S, alpha, rank_penalty, settings), settings)


def latent_quietly(
    S: ArrayLike, alpha: ArrayLike, rank_penalty: ArrayLike, settings: Settings
) -> tuple[LatentResult, str | None]:
    return run_quietly(LATENT, _read(S, alpha, rank_penalty, settings), settings)


def _read(S: ArrayLike, alpha: ArrayLike, rank_penalty: ArrayLike, settings: Settings) -> Tensors:
    settings.require_waiting("latent")
    check_name(settings.solver)
    S = as_matrix(S, "S")
    names, S = column_names(S), as_tensor(S, "S")
    alpha = read_input(alpha, "alpha", S, settings)
    cost = read_input(rank_penalty, "rank_penalty", S, settings)
    if torch.compiler.is_compiling():
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in (S, alpha, cost))
    else:
        tracked = any(map(is_tracked, (S, alpha, cost)))
    if tracked:
        raise NotImplementedError(
            "latent is not differentiable, and cannot be transformed by torch.func. Detach its "
            "arguments, or call it under torch.no_grad()."
        )
    batch = broadcast_batch(S.shape, alpha.shape)
    try:
        fits = cost.ndim == 0 or cost.shape[-2:] == (1, 1)
        batch = torch.broadcast_shapes(batch, cost.shape[:-2])
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(
            f"rank_penalty has shape {tuple(cost.shape)}: use a number, or (B, 1, 1) for a batch "
            "of B problems."
        )
    return with_names(S.expand(*batch, *S.shape[-2:]), names), alpha, cost
