"""What the layers with running statistics share."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._core.result import Result
from .._foundations import memory
from .._foundations.arrays import ArrayLike, can_read_values, column_names, in_order, placement
from .._foundations.errors import check_count
from .._foundations.gaussian import check_df
from .._foundations.host import CPU, moved
from .._foundations.tables import Names, places_of
from .._foundations.team import Team
from ._base import Layer
from ._precision import SparsePrecision


class RunningLayer(Layer):
    """It learns from batches in training mode, and solves what it has learnt in evaluation mode."""

    num_batches_tracked: Tensor
    synchronize: bool = False
    process_group: Any = None
    df: float | None = None
    _lost_group = False  # Whether it was pickled with a group that is not the default one.
    # The last solve of the running statistics, after the problem that it was of.
    _memo: tuple[tuple[Tensor, ...], Result] | None = None

    def __init__(
        self,
        count: int,
        n_features: int,
        layer: SparsePrecision,
        reg_covar: float,
        momentum: float | None,
        synchronize: bool,
        process_group: Any,
        df: float | None,
    ) -> None:
        check_df(df)
        super().__init__(layer.base_alpha.device)
        check_count("n_features", n_features, 1)
        if not ((momentum is None or 0 <= momentum <= 1) and reg_covar >= 0):
            raise ValueError("momentum must be None or from 0 to 1, and reg_covar at least 0.")
        memory.require(
            2 * count * n_features**2 * layer.base_alpha.element_size(),
            layer.base_alpha.device,
            f"Keeping {count:,} covariance(s) of {n_features:,} features",
            "Use fewer.",
        )
        self.n_features, self.reg_covar, self.momentum = n_features, reg_covar, momentum
        self.synchronize, self.process_group = synchronize, process_group
        self.layer, self.df = layer, df
        self.register_buffer("num_batches_tracked", torch.tensor(0, device=layer.base_alpha.device))

    def _add_buffers(self, **shapes: tuple[int, ...]) -> None:
        """Register the statistics, and give them their first values."""
        like, dtype = self.layer.base_alpha, self.layer.options.get("dtype")
        _, dtype = placement(like, CPU, dtype or torch.get_default_dtype())
        if isinstance(self.layer.shrinkage, str):
            shapes["running_samples"] = (1,)  # torch.compile drops writes to a float64 scalar.
        for name, shape in shapes.items():
            self.register_buffer(name, like.new_empty(shape, dtype=dtype))
        self._reset()

    def _reset(self) -> None:
        super()._reset()
        self.num_batches_tracked.zero_()
        if (size := self._running_samples) is not None:
            size.fill_(1)

    @property
    def _running_samples(self) -> Tensor | None:
        """The running statistics' effective number of samples, which only "oas" needs."""
        return getattr(self, "running_samples", None)

    def _points(self, X: ArrayLike, like: Tensor, names: Names = None) -> Tensor:
        """Read X, matched to the names that the layer has learnt, if any."""
        if places_of(names or column_names(X), self.layer.names, "alpha") is not None:
            raise ValueError(
                "X has its columns in another order than alpha, whose order the layer keeps. Pass "
                "X[alpha.columns]."
            )
        X = in_order(X, "X", names)
        if X.shape[-1:] != (self.n_features,):
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be (n, {self.n_features}).")
        narrowest = torch.promote_types(like.dtype, torch.float32)
        return moved(X, like.device, torch.promote_types(X.dtype, narrowest))

    def _check_values(self, X: Tensor) -> None:
        """Refuse a batch whose covariance would not be finite, unless NaN was asked for."""
        if not (self.layer.raises and can_read_values() and X.numel()):
            return
        limits, sizes = torch.finfo(X.dtype), X.detach().abs()
        largest = math.sqrt(limits.eps / limits.tiny) / 2
        if not float(sizes.max()) <= largest:
            *_, row, column = place = (~(sizes <= largest)).nonzero()[0].tolist()
            raise ValueError(
                f"X is {X.detach()[tuple(place)]:g} in row {row} of variable {column}, but a "
                f"training batch must be finite, and below {largest:.0e} in size. With "
                "on_error='nan' such a batch gives NaN, and is left out of the statistics."
            )

    def _agreed(
        self, read: Callable[[int], Tensor], describe: Callable[[Tensor], dict[str, Any]]
    ) -> tuple[Team | None, Tensor]:
        """Return the ranks to pool with, if any, and this rank's batch.

        ``read`` takes the least number of samples: one rank of several may have none.
        """
        if self.synchronize and self._lost_group and self.process_group is None:
            raise ValueError(
                "This layer was pickled without its process group, which cannot be saved. Set its "
                "process_group again, or set synchronize to False."
            )
        team = Team(self.process_group) if self.synchronize else None
        if team is None or team.size == 1:
            return None, read(1)
        if not self.layer.waits:  # Comparing notes with the other ranks would wait.
            return team, read(0)
        return team, team.agree(lambda: read(0), lambda X: {"the dtype": X.dtype} | describe(X))

    @torch.no_grad()
    def _solved(self, *problem: Tensor) -> Result:
        """Solve from a cold start, so that the answer depends on nothing but the buffers.

        Anything may write to those, as averaging and CUDA graphs do. So the last answer is reused
        only if the values are the same, and never where comparing them would have to wait.
        """
        problem = tuple(part.detach() for part in problem)
        if not (can_read_values() and self.layer.waits):
            return self._solve_cold(*problem)
        memo = self._memo
        if memo is None or not all(map(_is_same, memo[0], problem)):
            memo = self._memo = problem, self._solve_cold(*problem)
        return memo[1]

    def _solve_cold(self, *problem: Tensor) -> Result:
        return self.layer.solve_from(None, *problem)

    def __getstate__(self) -> dict[str, Any]:
        group = self.process_group
        lost = self._lost_group if group is None else group is not torch.distributed.group.WORLD
        return super().__getstate__() | {"_memo": None, "process_group": None, "_lost_group": lost}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A process group cannot be copied, so the copy shares it."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin.process_group, twin._lost_group = self.process_group, self._lost_group
        return twin


def size_of(X: Tensor, team: Team | None) -> Tensor:
    """Return the number of samples in each set of a batch, over all the ranks."""
    own = X.new_full((), X.shape[-2])
    return own if team is None else team.sum(own)


def _is_same(old: Tensor, new: Tensor) -> bool:
    kinds = {(x.dtype, x.device, x.is_inference()) for x in (old, new)}
    return len(kinds) == 1 and torch.equal(old, new)
