"""Choose both penalties of a joint or a latent model."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._core.settings import Settings
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, column_names, with_names
from .._foundations.forks import fork_safe
from .._foundations.linalg import diagonal, eigvalsh
from .._foundations.renamed import formerly_weights
from .._kernels.plain import links
from .._kernels.plain.links import Link
from .._kernels.plain.reference import outer
from .._path import alpha_max
from .._resampling.samples import Samples, as_tables, read_groups
from .._resampling.search import SelectOptions, settings_of
from .._samples.correlation import Method, Missing
from ..models._joint import LinkName, joint_quietly, read_link
from ..models._joint.result import JointResult
from ..models._latent import latent_quietly
from ..models._latent.result import LatentResult
from ._cross_validation import check_has_likelihood
from ._pairs import Criterion, Model, PairSelection, grid_of, search_pairs, stops_early


@fork_safe
@formerly_weights("class_weights")
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def joint(
    X: ArrayLike,
    *,
    link: LinkName = "group",
    criterion: Criterion = "ebic",
    alphas: ArrayLike = None,
    couplings: ArrayLike = None,
    n_alphas: int = 10,
    n_couplings: int = 8,
    min_ratio: float = 0.01,
    class_weights: ArrayLike = None,
    couple_diagonal: bool = False,
    gamma: float = 0.5,
    cv: Any = 5,
    standardize: bool = True,
    method: Method = "pearson",
    missing: Missing = "raise",
    early_stop: bool | None = None,
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> PairSelection:
    """Choose α and the coupling of ``models.joint``.

    Parameters
    ----------
    X : list of array-like, each ``(nₖ, p)``
        Each class's samples. Tables are matched by name.
    criterion : {"ebic", "cv"}
        EBIC charges log(mean nₖ) for each free parameter, and 4γ log p for each pair that is an
        edge in any class. Tied entries are one parameter, and those that the group link holds count
        in part. "cv" is the mean log-likelihood of a held-out sample.
    alphas, couplings, n_alphas, n_couplings, min_ratio
        The grids. By default each falls from a value that alone leaves no edge, or no difference.
    class_weights : array-like, ``(K,)``, optional
        By default each class's n over the mean n.
    link, couple_diagonal
        As for ``models.joint``.
    gamma, cv, standardize, method, missing, seed, other options
        As for ``ebic``, ``cross_validate`` and ``stars``.
    early_stop : bool, optional
        For each coupling, stop at the second α in a row that is worse than the last. By default,
        only on the default grid, with more than 128 variables.

    Examples
    --------
    >>> groups = tg.datasets.sample(tg.datasets.chain(20).expand(2, 20, 20), 200, seed=0)
    >>> choice = tg.select.joint(groups, alphas=[0.9, 0.2, 0.001], couplings=[0.01])
    >>> choice.alpha
    0.2
    """
    settings, kind = settings_of(options, penalize_diagonal=False), read_link(link)
    classes = _read(as_tables(X, method), criterion, method, missing, standardize, settings)
    S = torch.stack([own.S for own in classes])
    if class_weights is None:
        sizes = [own.n_samples for own in classes]
        class_weights = [n * len(sizes) / sum(sizes) for n in sizes]

    def solve(S: Tensor, alpha: float, coupling: float, settings: Settings) -> Any:
        return joint_quietly(S, alpha, coupling, link, class_weights, couple_diagonal, settings)

    # A family of one variable has the model read and check the weights, at no cost.
    shares = solve(torch.ones_like(S[:, :1, :1]), 0, 0, settings)[0].weights
    weighted = (S * shares.view(-1, 1, 1)).triu(1)[None]
    largest = float(weighted.abs().max())
    if kind == Link.GROUP:
        strongest = float(links.value(kind, weighted).max())
    else:
        strongest = largest / (max(1, len(S) - 1) if kind == Link.FUSED else 1)
    grids = (
        grid_of(alphas, "alphas", largest, n_alphas, min_ratio),
        grid_of(couplings, "couplings", strongest, n_couplings, min_ratio),
    )
    stops, model = (
        stops_early(early_stop, alphas, S.shape[-1]),
        Model("coupling", solve, _joint_complexity, _is_one_graph),
    )
    return search_pairs(model, classes, grids, criterion, gamma, cv, seed, stops, settings)


@fork_safe
@torch.no_grad()
@lists_options(penalize_diagonal=False)
def latent(
    X: ArrayLike,
    *,
    criterion: Criterion = "ebic",
    alphas: ArrayLike = None,
    rank_penalties: ArrayLike = None,
    n_alphas: int = 10,
    n_rank_penalties: int = 8,
    min_ratio: float = 0.02,
    gamma: float = 0.5,
    cv: Any = 5,
    standardize: bool = True,
    method: Method = "pearson",
    missing: Missing = "raise",
    early_stop: bool | None = None,
    seed: int | None = 0,
    **options: Unpack[SelectOptions],
) -> PairSelection:
    """Choose α and the rank penalty of ``models.latent``, for ``(n, p)`` samples.

    The arguments are as for ``joint``. To EBIC, a rank of r is pr − r(r − 1) / 2 parameters. The
    default rank penalties fall from half of the largest eigenvalue of S.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 200, seed=0)
    >>> choice = tg.select.latent(X, alphas=[0.9, 0.2, 0.001], rank_penalties=[1.0])
    >>> choice.alpha
    0.2
    """
    settings = settings_of(options, penalize_diagonal=False)
    (samples,) = classes = _read([X], criterion, method, missing, standardize, settings)
    S, p = samples.S, samples.p

    def solve(S: Tensor, alpha: float, cost: float, settings: Settings) -> Any:
        return latent_quietly(with_names(S.squeeze(-3), column_names(S)), alpha, cost, settings)

    largest = float(eigvalsh(S)[-1]) / 2
    grids = (
        grid_of(alphas, "alphas", float(alpha_max(S)), n_alphas, min_ratio),
        grid_of(rank_penalties, "rank_penalties", largest, n_rank_penalties, min_ratio),
    )
    if grids[1].min() == 0:
        raise ValueError("rank_penalties holds 0: each must be above 0.")
    stops, model = (
        stops_early(early_stop, alphas, p),
        Model("rank_penalty", solve, _latent_complexity, lambda result: not result.rank),
    )
    return search_pairs(model, classes, grids, criterion, gamma, cv, seed, stops, settings)


def _joint_complexity(result: JointResult, coupling: float) -> tuple[float, int]:
    """The free parameters are about the trace of the proximal step's Jacobian."""
    kind, edges = read_link(result.link), result.precision.triu(1)[None]
    pairs = int((edges != 0).any(1).sum())
    if kind == Link.GROUP:
        inertia = result.weights.view(-1, 1, 1) / outer(diagonal(result.precision))
        inertia = inertia * links.value(kind, edges)
        across = (1 - links.slope(kind, edges).square()) * inertia / (inertia + coupling)
        return pairs + float(across[edges != 0].sum()), pairs
    ranked = edges.sort(1).values if kind == Link.FUSED else edges
    free = ranked != 0
    free[:, 1:] &= ranked.diff(dim=1) != 0
    return int(free.sum()), pairs


def _is_one_graph(result: JointResult) -> bool:
    edges = result.precision.triu(1)
    return bool((edges == edges[0]).all())


def _latent_complexity(result: LatentResult, _: float) -> tuple[float, int]:
    edges, rank = int(result.sparse.triu(1).count_nonzero()), int(result.rank)
    return edges + len(result.sparse) * rank - rank * (rank - 1) // 2, edges


def _read(
    tables: list[ArrayLike],
    criterion: Criterion,
    method: Method,
    missing: Missing,
    standardize: bool,
    settings: Settings,
) -> list[Samples]:
    if criterion == "cv":
        check_has_likelihood(method, missing)
    return read_groups(tables, None, method, missing, standardize, settings)
