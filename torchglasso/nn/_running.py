"""What the layers with running statistics share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._foundations import memory
from .._foundations.arrays import ArrayLike, as_tensor, can_read_values
from .._foundations.errors import Labels, check_count
from .._foundations.host import moved
from .._foundations.team import Team
from .._problem.result import Result
from .._samples.covariance import check_finite
from ._precision import SparsePrecision
from ._versioned import VersionedModule


class RunningLayer(VersionedModule):
    """It learns from batches in training mode, and solves what it has learnt in evaluation mode."""

    num_batches_tracked: Tensor
    synchronize: bool = False
    process_group: Any = None
    # The last solve of the running statistics, after the S and the penalty that it was of.
    _memo: tuple[Tensor, Tensor, Result] | None = None

    def __init__(
        self,
        count: int,
        n_features: int,
        layer: SparsePrecision,
        reg_covar: float,
        momentum: float | None,
        synchronize: bool,
        process_group: Any,
    ) -> None:
        super().__init__()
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
        self.layer = layer
        self.register_buffer("num_batches_tracked", torch.tensor(0))

    def _points(self, X: ArrayLike, like: Tensor) -> Tensor:
        X = as_tensor(X, "X")
        if X.shape[-1:] != (self.n_features,):
            raise ValueError(f"X has shape {tuple(X.shape)}, but must be (n, {self.n_features}).")
        narrowest = torch.promote_types(like.dtype, torch.float32)
        return moved(X, like.device, torch.promote_types(X.dtype, narrowest))

    def _check_finite(self, X: Tensor) -> None:
        if self.layer.raises:
            check_finite(X, Labels(tuple(X.shape[:-2])))

    def _agreed(
        self, read: Callable[[int], Tensor], describe: Callable[[Tensor], dict[str, Any]]
    ) -> tuple[Team | None, Tensor]:
        """Return the ranks to pool with, if any, and this rank's batch.

        ``read`` takes the least number of samples: one rank of several may have none.
        """
        team = Team(self.process_group) if self.synchronize else None
        if team is None or team.size == 1:
            return None, read(1)
        if not self.layer.waits:  # Comparing notes with the other ranks would wait.
            return team, read(0)
        return team, team.agree(lambda: read(0), lambda X: {"the dtype": X.dtype} | describe(X))

    def _with_ridge(self, S: Tensor, strength: Tensor | float = 1) -> Tensor:
        identity = torch.eye(S.shape[-1], dtype=S.dtype, device=S.device)
        return S + self.reg_covar * strength * identity

    @torch.no_grad()
    def _solved(self, S: Tensor, alpha: Tensor) -> Result:
        """Solve from a cold start, so that the answer depends on nothing but the buffers.

        Anything may write to those, as averaging and CUDA graphs do. So the last answer is reused
        only if the values are the same, and never where comparing them would have to wait.
        """
        S, alpha = S.detach(), alpha.detach()
        if not (can_read_values() and self.layer.waits):
            return self.layer.solve_cold(S, alpha)
        memo = self._memo
        if memo is None or not (_is_same(memo[0], S) and _is_same(memo[1], alpha)):
            memo = self._memo = S, alpha, self.layer.solve_cold(S, alpha)
        return memo[2]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_memo": None}


def _is_same(old: Tensor, new: Tensor) -> bool:
    kinds = {(x.dtype, x.device, x.is_inference()) for x in (old, new)}
    return len(kinds) == 1 and torch.equal(old, new)
