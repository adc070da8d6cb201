"""Reading a layer's batch, checking it, and agreeing on it with the other ranks."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from .._foundations.arrays import ArrayLike, can_read_values, column_names, in_order
from .._foundations.autograd import in_forward_mode
from .._foundations.host import moved
from .._foundations.libraries import has_operators
from .._foundations.tables import Names, places_of
from .._foundations.team import Team
from .._kernels.common import dispatch
from .._kernels.operators import layers
from ._first_use import triton_kernels_work
from ._fused import Kernels, can_take, dense, in_triton, is_ordinary
from ._precision import SparsePrecision

AnyModule = TypeVar("AnyModule", bound=torch.nn.Module)
# In multiplications. The kernels take each component in turn, whereas torch's products serve all of
# a tied mixture's at once, and on the CPU share a large component out among the threads.
_LARGE_FOR_A_THREAD, _LARGE_IF_TIED, _LARGE_IF_TIED_ON_A_GPU = 2**25, 2**23, 2**30


class Learner(Protocol):
    """A layer that learns from batches."""

    n_features: int
    layer: SparsePrecision
    synchronize: bool
    process_group: Any
    _lost_group: bool  # Whether it was pickled with a group that is not the default one.


class Batch(NamedTuple):
    """Points that have been checked."""

    points: Tensor
    responsibilities: Tensor | None
    team: Team | None  # The ranks to pool with.
    kernels: Kernels

    def size(self) -> Tensor | int:
        """Return the number of samples in each set, over all the ranks."""
        n = self.points.shape[-2]
        if self.kernels is not None:
            return n
        here = self.points.new_full((), n)
        return here if self.team is None else self.team.sum(here)


def read_points(learner: Learner, X: ArrayLike, like: Tensor, names: Names = None) -> Tensor:
    """Read X, matched to the names that the layer has learnt, if any."""
    is_plain = (
        type(X) is Tensor and column_names(X) is None and X.dtype == like.dtype and X.ndim > 0
    )
    if is_plain and X.device == like.device and X.shape[-1] == learner.n_features and names is None:
        return X
    if places_of(names or column_names(X), learner.layer.names, "alpha") is not None:
        raise ValueError(
            "X has its columns in another order than alpha, whose order the layer keeps. Pass "
            "X[alpha.columns]."
        )
    X = in_order(X, "X", names)
    if X.shape[-1:] != (learner.n_features,):
        raise ValueError(f"X has shape {tuple(X.shape)}, but must be (n, {learner.n_features}).")
    narrowest = torch.promote_types(like.dtype, torch.float32)
    return moved(X, like.device, torch.promote_types(X.dtype, narrowest))


def checked(
    layer: SparsePrecision,
    X: Tensor,
    responsibilities: Tensor | None,
    count: int,
    team: Team | None,
    is_tied: bool = False,
) -> Batch:
    """Refuse a batch whose moments would not be finite, unless NaN was asked for.

    Only a valid batch goes to the C++. A GPU is not waited for: there the solver finds the fault.
    """
    shares = None if responsibilities is None else moved(responsibilities, X.device, X.dtype)
    kernels = fused_kernels(X, count, is_tied, layer.waits) if team is None else None
    if in_triton(kernels):
        return Batch(X, shares, team, kernels)
    is_readable = shares is None or can_take(kernels, shares, X)
    if (
        kernels is not None
        and is_readable
        and kernels.is_valid(dense(X), dense(shares), _largest(X.dtype))
    ):
        return Batch(X, shares, team, kernels)
    if not layer.raises:
        shares = None if shares is None else shares.where(shares >= 0, torch.nan)
    elif can_read_values():
        check_values(X, shares)
    return Batch(X, shares, team, None)


def fused_kernels(X: Tensor, components: int, is_tied: bool, waits: bool) -> Kernels:
    """Return the kernels for a step on these points, or None if it is to be in plain torch."""
    if not (can_read_values() and X.numel()) or in_forward_mode():
        return None
    work = X.shape[-2] * X.shape[-1] ** 2
    if not dispatch.takes_cpu_route(X.device):
        pays = not is_tied or components * work <= _LARGE_IF_TIED_ON_A_GPU
        return dispatch.layers() if pays and triton_kernels_work(X) else None
    is_large = work > _LARGE_FOR_A_THREAD and components < torch.get_num_threads()
    if is_large or (is_tied and components * work > _LARGE_IF_TIED):
        return None
    return layers.operators() if waits and is_ordinary(X) and has_operators("layers") else None


def check_values(X: Tensor, responsibilities: Tensor | None) -> None:
    """Raise for the first value that no batch may hold. This waits for the device."""
    if X.numel():
        _check_points(X.detach())
        if responsibilities is not None:
            _check_responsibilities(responsibilities.detach())


def agreed(
    learner: Learner,
    read: Callable[[Team | None], Batch],
    describe: Callable[[Tensor], dict[str, Any]],
) -> Batch:
    """Read this rank's batch, which may be empty if there are others, and compare notes."""
    if not learner.synchronize:
        return read(None)
    if learner._lost_group and learner.process_group is None:
        raise ValueError(
            "This layer was pickled without its process group, which cannot be saved. Set its "
            "process_group again, or set synchronize to False."
        )
    team = Team(learner.process_group)
    if team.size == 1:
        return read(None)
    if not learner.layer.waits:  # Comparing notes with the other ranks would wait.
        return read(team)
    return team.agree(
        lambda: read(team), lambda x: {"the dtype": x.points.dtype} | describe(x.points)
    )


def without_group(learner: Learner) -> dict[str, Any]:
    """Return what a pickle holds in place of the process group."""
    group = learner.process_group
    is_lost = learner._lost_group if group is None else group is not torch.distributed.group.WORLD
    return {"process_group": None, "_lost_group": is_lost}


def copy_sharing_group(learner: AnyModule, memo: dict[int, Any]) -> AnyModule:
    """A process group cannot be copied."""
    twin = memo[id(learner)] = type(learner).__new__(type(learner))
    twin.__setstate__(copy.deepcopy(learner.__getstate__(), memo))
    twin.process_group, twin._lost_group = learner.process_group, learner._lost_group
    return twin


@functools.cache
def _largest(dtype: torch.dtype) -> float:
    limits = torch.finfo(dtype)
    return math.sqrt(limits.eps / limits.tiny) / 2


def _check_points(X: Tensor) -> None:
    sizes, largest = X.abs(), _largest(X.dtype)
    if not float(sizes.max()) <= largest:
        *_, row, column = place = (~(sizes <= largest)).nonzero()[0].tolist()
        raise ValueError(
            f"X is {X[tuple(place)]:g} in row {row} of variable {column}, but a training batch "
            f"must be finite, and below {largest:.0e} in size. With on_error='nan' such a batch "
            "gives NaN, and is left out of the statistics."
        )


def _check_responsibilities(responsibilities: Tensor) -> None:
    lowest, highest = map(float, responsibilities.aminmax())
    if not 0 <= lowest <= highest < torch.inf:
        raise ValueError(
            f"responsibilities run from {lowest:g} to {highest:g}, but must be finite "
            "probabilities, not logits."
        )
