"""A mixture's first responsibilities, each ``(n, K)``."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from .._foundations.arithmetic import full_precision
from .._foundations.arrays import ArrayLike, as_tensor
from .._foundations.host import moved
from .._foundations.linalg import diagonal
from .._foundations.tables import ordered_levels
from .._foundations.team import Team
from ._moments import Weighted
from ._reruns import is_rerun

_CLIP = 4  # Standard deviations. Beyond that, a few wild values would each claim a cluster.
_LLOYD_ROUNDS, _LLOYD_STEPS = 60, 5

NO_RERUN = (
    "A checkpoint is running the mixture again, and the responsibilities of its first run are not "
    "known: it is compiled, its checkpoints are nested, or over 64 calls await their backward "
    "pass. Pass responsibilities, or keep the mixture outside the checkpoint."
)


def k_means(
    X: Tensor,
    count: int,
    random: np.random.RandomState | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """Run Lloyd's method from k-means++. Samples that are not finite get NaN.

    With no random state the draws are always the same, so that a layer needs none.
    """
    from scipy.cluster.vq import kmeans2

    points = X.detach().cpu().double().numpy()
    if not np.isfinite(points).all():
        return X.new_full((len(X), count), torch.nan)
    points = points / (abs(points).max() or 1)
    points -= points.mean(0)
    points = points.clip(-(limit := _CLIP * points.std(0)), limit)
    shares = np.ones(len(X)) if weights is None else weights.cpu().double().numpy()
    centres = _spread_out(points, shares, count, random or np.random.RandomState(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Empty clusters are handled like any empty component.
        for _ in range(_LLOYD_ROUNDS):
            before = centres
            centres, labels = kmeans2(points, before, _LLOYD_STEPS, minit="matrix")
            if np.square(centres - before).sum() <= 1e-4 * points.var(0).mean():
                break
    return _one_hot(torch.from_numpy(labels), count, X)


def _spread_out(
    points: np.ndarray, shares: np.ndarray, count: int, random: np.random.RandomState
) -> np.ndarray:
    """Greedy k-means++ (Arthur and Vassilvitskii 2007): each centre is the best of a few draws.

    SciPy's takes one draw, which far more often leaves two centres in one cluster.
    """
    from scipy.spatial.distance import cdist

    def draw(odds: np.ndarray, size: int) -> np.ndarray:
        return random.choice(len(points), size, p=odds / odds.sum() if odds.any() else None)

    chosen: list[int] = []
    losses = np.full(len(points), np.inf)
    for _ in range(count):
        rows = draw(losses, 2 + int(math.log(count))) if chosen else draw(shares, 1)
        trials = np.minimum(losses, shares * cdist(points[rows], points, "sqeuclidean"))
        best = trials.sum(1).argmin()
        chosen.append(rows[best])
        losses = trials[best]
    return points[chosen]


def given(labels: ArrayLike, means: ArrayLike, count: int, X: Tensor) -> list[Tensor]:
    """Return the user's start, if there is one."""
    if labels is not None and means is not None:
        raise ValueError("labels and means are each a start: pass only one of them.")
    if labels is not None:
        return [_from_labels(labels, count, X)]
    return [] if means is None else [_from_means(means, count, X)]


def _from_labels(labels: ArrayLike, count: int, X: Tensor) -> Tensor:
    """Integers below K name their components. Other labels are numbered in their order.

    ``(n, K)`` labels are responsibilities already.
    """
    if np.ma.is_masked(labels):
        raise ValueError("labels has missing values: give every sample a label.")
    values = labels.detach().cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if values.shape == (len(X), count):
        soft = moved(as_tensor(values, "labels"), X.device, X.dtype)
        if not ((soft >= 0).all() and ((soft.sum(1) - 1).abs() < 1e-2).all()):
            raise ValueError("Each row of (n, K) labels must be probabilities that sum to 1.")
        return soft
    if values.shape != (len(X),):
        raise ValueError(f"labels has shape {values.shape}: pass one per sample, ({len(X)},).")
    try:
        kinds, codes = np.unique(values, return_inverse=True)
        missing = (kinds != kinds).any()
    except TypeError:
        missing = True
    if missing:
        raise ValueError("labels has missing values, or mixes types: give every sample a label.")
    if len(kinds) > count:
        raise ValueError(
            f"labels has {len(kinds)} distinct values, but there are {count} components. Merge "
            "some, or raise n_components."
        )
    if (levels := ordered_levels(labels)) is not None:
        values = codes = np.argsort([levels.index(x) for x in kinds.tolist()]).argsort()[codes]
        kinds = np.arange(len(kinds))
    are_indices = values.dtype.kind in "iu" and kinds[0] >= 0 and kinds[-1] < count
    return _one_hot(torch.from_numpy((values if are_indices else codes).astype(np.int64)), count, X)


def _from_means(means: ArrayLike, count: int, X: Tensor) -> Tensor:
    """Give each sample to the nearest mean."""
    centres = moved(as_tensor(means, "means").detach(), X.device, X.dtype)
    if centres.shape != (count, X.shape[1]) or not centres.isfinite().all():
        raise ValueError(
            f"means has shape {tuple(centres.shape)}, but must be {count, X.shape[1]} and finite."
        )
    distances = torch.cdist(X, centres, compute_mode="donot_use_mm_for_euclid_dist")
    return _one_hot(distances.argmin(1), count, X)


def shared_k_means(X: Tensor, count: int, team: Team | None) -> Tensor:
    """A component must mean the same on every rank, so all cluster the whole batch alike."""
    if team is None:
        return k_means(X, count)
    shards = team.gather(X.cpu)
    whole = k_means(torch.cat(shards), count)
    return whole.split([len(shard) for shard in shards])[team.rank].to(X)


@torch.library.custom_op(
    "torchglasso_traced::k_means_unless", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def k_means_unless(known: Tensor, posterior: Tensor, X: Tensor) -> Tensor:
    """Choose between the posterior and k-means from within a compiled graph."""
    if is_rerun():
        raise ValueError(NO_RERUN)
    return (posterior.clone() if known else k_means(X, posterior.shape[1])).contiguous()


@k_means_unless.register_fake
def _(known: Tensor, posterior: Tensor, X: Tensor) -> Tensor:
    return posterior.new_empty(posterior.shape)


def slices(X: Tensor, count: int, team: Team | None) -> Tensor:
    """Cut the points across their direction of most variance.

    The slices are equally likely under a Gaussian. Unlike k-means, this never waits for the device.
    """
    _, (mean,), (covariance,) = Weighted(X, X.new_ones(len(X), 1), team).moments()
    power = covariance
    with full_precision(X):
        for _ in range(4):  # The sixteenth power is nearly a multiple of the direction's projector.
            power = power / power.norm()
            power = power @ power
        direction = power.index_select(0, diagonal(power).argmax(0, keepdim=True))[0]
        scores = (X - mean) @ direction / (direction @ covariance @ direction).sqrt()
    labels = (count * (1 + (scores / math.sqrt(2)).erf()) / 2).nan_to_num(0).floor()
    return _one_hot(labels.clamp_max(count - 1), count, X)


def _one_hot(labels: Tensor, count: int, like: Tensor) -> Tensor:
    one_hot = labels.unsqueeze(1) == torch.arange(count, device=labels.device)
    return moved(one_hot, like.device, like.dtype)
