"""A sparse graph beside a few hidden variables."""

import torch
from typing_extensions import Unpack

from .._foundations.arrays import ArrayLike, as_tensor, column_names, is_tracked, with_names
from .._foundations.autograd import uncompiled
from .._foundations.errors import ConvergenceWarning, warn
from .._foundations.matching import as_matrix
from .._problem.arguments import broadcast_batch
from .._problem.model_results import LatentResult
from .._problem.settings import Options, Settings
from .._solve import check_name, run_latent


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
    **options
        As for ``solve``, except ``wait=False``.

    Returns
    -------
    LatentResult
        It is not differentiable, and arguments that need a gradient are refused.
    """
    settings = Settings.of_model(options, solver)
    result, complaint = latent_quietly(S, alpha, rank_penalty, settings)
    if complaint:
        warn(complaint, ConvergenceWarning)
    return result


@uncompiled
def latent_quietly(
    S: ArrayLike, alpha: ArrayLike, rank_penalty: ArrayLike, settings: Settings
) -> tuple[LatentResult, str | None]:
    check_name(settings.solver)
    S = as_matrix(S, "S")
    names, S = column_names(S), as_tensor(S, "S")
    alpha = as_tensor(as_matrix(alpha, "alpha", names), "alpha")
    cost = as_tensor(rank_penalty, "rank_penalty")
    if any(map(is_tracked, (S, alpha, cost))):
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
    return run_latent(with_names(S.expand(*batch, *S.shape[-2:]), names), alpha, cost, settings)
