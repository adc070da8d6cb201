"""``joint``, and how its arguments are read."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..._core.model import Model, Tensors
from ..._core.operation import read_input, run, run_quietly
from ..._core.problem import broadcast_batch
from ..._core.settings import Options, Settings
from ..._core.signatures import lists_options
from ..._foundations.arrays import SEQUENCES, ArrayLike, as_tensor, column_names, with_names
from ..._foundations.errors import check_choice
from ..._foundations.forks import fork_safe
from ..._foundations.matching import as_matrix
from ..._foundations.renamed import formerly_weights
from ..._kernels.plain.links import Link
from ..._samples.dependence import warn_of_tables
from .model import JOINT
from .result import JointResult

LinkName: TypeAlias = Literal["group", "fused", "sequence"]
LINKS = get_args(LinkName)
SOLVERS = "auto", "glasso", "dual_gradient"


@fork_safe
@formerly_weights("class_weights")
@lists_options(penalize_diagonal=False)
def joint(
    S: ArrayLike,
    alpha: ArrayLike,
    coupling: ArrayLike,
    *,
    link: LinkName = "group",
    class_weights: ArrayLike = None,
    couple_diagonal: bool = False,
    solver: str = "auto",
    **options: Unpack[Options],
) -> JointResult:
    """Estimate the graphs of K classes that have the same variables, and borrow from each other.

    Minimises ``Σₖ wₖ ℓ(Θₖ; Sₖ) + α Σₖ Σᵢ≠ⱼ |Θₖᵢⱼ| + coupling · Σᵢ≠ⱼ P(Θ₁ᵢⱼ, …, Θ_Kᵢⱼ)``.

    Parameters
    ----------
    S : array-like, ``(..., K, p, p)``
        Each class's covariance or correlation. A list of tables is matched by name.
    alpha : float or array-like
        It broadcasts against ``S``: a number, ``(p, p)`` per edge, ``(K, 1, 1)`` per class, or
        ``(B, 1, 1, 1)`` per family. ``inf`` forces a zero.
    coupling : float or array-like
        The same, but one for all the classes. With a fused link, ``inf`` forces equality.
    link : {"group", "fused", "sequence"}
        P is ‖θ‖₂, for one graph in all the classes; Σₖ<ₘ|θₖ − θₘ|, for like weights in all; or
        Σₖ|θₖ₊₁ − θₖ|, for slow change in time. Entries that a link ties are exactly equal.
    class_weights : array-like, ``(..., K)``, optional
        By default 1. For classes of different sizes, nₖ over the mean n is usual.
    couple_diagonal : bool
        Whether P applies to the diagonal too.
    solver : {"auto", "glasso", "dual_gradient"}
        Sweeps in C++ on the CPU, or matrix operations on any device.
    other options
        As for ``solve``, except ``wait=False``. ``tol`` is per variable and class.

    Returns
    -------
    JointResult
        It has first derivatives in ``S``, ``alpha``, ``coupling`` and ``class_weights``.

    Examples
    --------
    >>> groups = tg.datasets.sample(tg.datasets.chain(4).expand(2, 4, 4), 500, seed=0)
    >>> tg.models.joint(tg.correlation(groups), 0.2, 0.1).precision.shape
    torch.Size([2, 4, 4])
    """
    settings = Settings.of_model(options, solver)
    warn_of_tables(S, settings.wait)
    return run(*_read(S, alpha, coupling, link, class_weights, couple_diagonal, settings), settings)


def joint_quietly(*arguments: Any) -> tuple[JointResult, str | None]:
    """Take the arguments of ``_read``. Return the result, and the text of its warning."""
    return run_quietly(*_read(*arguments), arguments[-1])


def read_link(link: str) -> Link:
    check_choice("link", link, LINKS)
    return Link[link.upper()]


def _check_classes(S: ArrayLike) -> None:
    """Say why a list does not stack. Tables with names are left to be matched by those."""
    shapes = [tuple(x.shape) for x in S if len(getattr(x, "shape", ())) > 1]
    if len(set(shapes)) < 2:
        return
    if tall := [shape for shape in shapes if shape[-2] != shape[-1]]:
        raise ValueError(
            f"A class of S has shape {tall[0]}, but must be square. For tables of samples, pass "
            "[torchglasso.correlation(X) for X in tables]."
        )
    if column_names(S) is None and len({shape[-1] for shape in shapes}) > 1:
        raise ValueError(
            f"The classes have {', '.join(str(shape[-1]) for shape in shapes)} variables, but a "
            "joint model needs the same in each. Keep those that they share."
        )


def _read(
    S: ArrayLike,
    alpha: ArrayLike,
    coupling: ArrayLike,
    link: str,
    weights: ArrayLike,
    couple_diagonal: bool,
    settings: Settings,
) -> tuple[Model, Tensors]:
    check_choice("solver", settings.solver, SOLVERS)
    check_choice("link", link, LINKS)
    settings.require_waiting("joint")
    S = list(S.values()) if isinstance(S, Mapping) else S
    if isinstance(S, SEQUENCES):
        _check_classes(S)
    S = as_matrix(S, "S")
    names, S = column_names(S), as_tensor(S, "S")
    if S.ndim < 3 or S.shape[-3] == 0:
        raise ValueError(
            f"S has shape {tuple(S.shape)}, but must be (..., K, p, p), with a matrix for each of "
            "K ≥ 1 classes. For one matrix, call torchglasso.solve."
        )
    count, p = broadcast_batch(S.shape, ())[-1], S.shape[-1]
    alpha = _penalty(alpha, "alpha", S, count, settings)
    coupling = _penalty(coupling, "coupling", S, 1, settings)
    weights = torch.ones(count, device="cpu") if weights is None else weights
    weights = read_input(weights, "class_weights", S, settings)
    if weights.shape[-1:] != (count,):
        raise ValueError(
            f"class_weights has shape {tuple(weights.shape)}: give one for each of the {count} "
            "classes."
        )
    parts = S, alpha, coupling, weights[..., None, None]
    try:
        batch = torch.broadcast_shapes(*(x.shape[:-3] for x in parts))
    except RuntimeError:
        shapes = ", ".join(str(tuple(x.shape[:-3])) for x in parts)
        raise ValueError(
            f"The batches of S, alpha, coupling and class_weights are {shapes}, and do not "
            "broadcast."
        ) from None
    _, *others = (x[(None,) * (len(batch) + 3 - x.ndim)] for x in parts)
    S = with_names(S.expand(*batch, count, p, p), names)
    return JOINT[link, bool(couple_diagonal)], (S, *others)


def _penalty(value: ArrayLike, name: str, S: Tensor, count: int, settings: Settings) -> Tensor:
    penalty, most = read_input(value, name, S, settings), (count, *S.shape[-2:])
    own = (1, 1, 1, *penalty.shape)[-3:]
    if penalty.ndim == 1 or any(
        size not in (1, full) for size, full in zip(own, most, strict=True)
    ):
        each = f"({most[0]}, 1, 1) per class, " * (most[0] > 1)
        raise ValueError(
            f"{name} has shape {tuple(penalty.shape)}. Use a number, {most[1:]} per edge, {each}or "
            "(B, 1, 1, 1) per family."
        )
    return penalty
