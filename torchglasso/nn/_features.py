"""A layer from activations to the sparse precision of their features."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._core.result import Result
from .._core.settings import LayerOptions
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, DeviceLike, column_names
from .._foundations.gaussian import check_df
from .._foundations.team import Team
from . import _batches, _buffers
from ._batches import Batch
from ._density import Output, score
from ._fused import Kernels, in_triton
from ._moments import REWEIGHTINGS, Moments, Weighted, pooled
from ._precision import SparsePrecision
from ._regulariser import Regulariser
from ._running import COUNTS, Memo, Running, add_statistics, check_sizes


class FeaturePrecision(torch.nn.Module):
    """Map ``(..., n, p)`` activations to the ``(..., p, p)`` sparse precisions of their features.

    In training mode each set of n samples gives its own precision, differentiably, and all of them
    are pooled into a running mean and covariance. In evaluation mode the precision is that of the
    running covariance, whatever the input. The pool includes the spread between batches, so batches
    too small to show a graph still add up to one.

    Parameters
    ----------
    n_features : int
    alpha : float or array-like
        The penalty, as for ``solve``.
    df : float, optional
        Model the features by Student's t with so many degrees of freedom, and not a Gaussian. A
        batch is then solved three times, with less weight on its outliers each time.
    reg_covar : float
        Added to each covariance's diagonal, in the units that ``scale`` gives alpha.
    momentum : float or None
        A training batch's share of the running statistics. With None, all batches count alike.
    synchronize : bool
        In training mode, pool each set's samples over the ranks of ``process_group``, by default
        all, as ``SyncBatchNorm`` does.
    learn_alpha, warm_start, solver, device, dtype, other options
        As for ``SparsePrecision``. A warm start pays only if successive batches are much alike.

    Attributes
    ----------
    running_mean, running_covariance : Tensor
        ``(p,)`` and ``(p, p)``. The first batch replaces the zeros and the identity.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> density = tg.nn.FeaturePrecision(4, 0.1, scale="mean")
    >>> density(X).shape
    torch.Size([4, 4])
    >>> density.eval().log_prob(X[:3]).shape
    torch.Size([3])
    """

    running_mean: Tensor
    running_covariance: Tensor
    format_version: Tensor
    num_batches_tracked: Tensor
    # These stand for what an earlier release's pickle lacks.
    synchronize: bool = False
    process_group: Any = None
    df: float | None = None
    _lost_group = False

    @lists_options()
    def __init__(
        self,
        n_features: int,
        alpha: ArrayLike,
        *,
        df: float | None = None,
        reg_covar: float = 1e-6,
        momentum: float | None = 0.1,
        synchronize: bool = False,
        process_group: Any = None,
        learn_alpha: bool = False,
        warm_start: bool = False,
        solver: str = "auto",
        device: DeviceLike = None,
        dtype: torch.dtype | None = None,
        **options: Unpack[LayerOptions],
    ) -> None:
        layer = SparsePrecision(
            alpha,
            learn_alpha=learn_alpha,
            warm_start=warm_start,
            solver=solver,
            device=device,
            dtype=dtype,
            **options,
        )
        check_df(df)
        check_sizes(1, n_features, reg_covar, momentum, layer.base_alpha)
        super().__init__()
        layer._in_layer, place = True, layer.base_alpha.device
        self.layer, self.n_features, self.df, self._memo = layer, n_features, df, Memo()
        self.reg_covar, self.momentum = reg_covar, momentum
        self.synchronize, self.process_group = synchronize, process_group
        _buffers.add_format(self, place)
        add_statistics(
            self, layer, running_mean=(n_features,), running_covariance=(n_features, n_features)
        )
        self._reset()

    def forward(self, X: Tensor) -> Tensor:
        """Return the precisions."""
        if self.training:
            return self.solve(X).precision
        precision, shape = self.running_result().precision, self._points(X, 0).shape
        batch = torch.broadcast_shapes(shape[:-2], precision.shape[:-2])
        return precision.expand(*batch, -1, -1).clone()

    def solve(self, X: Tensor) -> Result:
        """Return the whole result: this batch's in training mode, or else the running one."""
        if not self.training:
            return self.running_result()
        return self._learn(self._batch(X))[0]

    def log_prob(self, X: Tensor) -> Tensor:
        """Return the ``(..., n)`` log-densities: under each set's own Gaussian in training mode,
        which counts as a batch, and otherwise under the running one.
        """
        if not self.training:
            return self.running_result().log_prob(X, self.running_mean.clone(), df=self.df)
        batch = self._batch(X)
        result, sets = self._learn(batch)
        if batch.kernels is None or column_names(X) is not None:
            return result.log_prob(X, sets.means, df=self.df)
        sets = sets._replace(weights=torch.ones_like(sets.weights))
        return score(batch.points, sets, result, self.df, Output.JOINT, batch.kernels)

    def running_result(self) -> Result:
        """Return the running covariance's solution, which has no gradient."""
        problem = self._problem(self.running_covariance, self._running.samples, None)
        return self._memo.solved(self.layer.solve_from, problem, self.layer.waits)

    def reset_parameters(self) -> None:
        """Forget all that was learnt, and restore the values that the layer was made with."""
        self._reset()
        self.layer.reset_parameters()

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, momentum={self.momentum}"

    @property
    def _running(self) -> Running:
        counts: Any = map(self._buffers.get, COUNTS)
        batches, seen, samples = counts
        return Running(
            batches, seen, samples, None, None, self.running_mean, self.running_covariance
        )

    def _learn(self, batch: Batch) -> tuple[Result, Moments]:
        """Return a batch's result and moments, and pool it into the running statistics."""
        n = batch.size()
        try:
            result, sets = self._estimate(batch, n)
        except ValueError:
            if self.layer.raises and in_triton(batch.kernels):
                _batches.check_values(batch.points, None)
            raise
        if count := sets.weights.numel():
            self._running.track(pooled(sets), n * count, self.momentum, result.gap, batch.kernels)
        return result, sets

    def _estimate(self, batch: Batch, n: Tensor | int) -> tuple[Result, Moments]:
        X, _, team, kernels = batch
        samples = Weighted(X, None, team, kernels=kernels)
        sets, rough = samples.moments(), None
        for _ in range(REWEIGHTINGS if self.df else 0):
            rough = self.layer.solve_from(rough, *self._problem(sets.covariances, n, kernels))
            distances = score(X, sets, rough, None, Output.DISTANCES, kernels)
            samples.reweight(distances, self.df or 0, not self.layer.adjusts)
            sets = samples.moments()
        return self.layer.solve_problem(*self._problem(sets.covariances, n, kernels), rough), sets

    def _problem(
        self, covariances: Tensor, n: Tensor | int | None, kernels: Kernels
    ) -> tuple[Tensor, Tensor]:
        layer = self.layer
        recipe = layer.scale, layer.shrinkage, layer.raises, self.reg_covar, 0, n
        return Regulariser(*recipe, kernels).problem(covariances, None, layer.penalty())

    def _batch(self, X: Tensor) -> Batch:
        def read(team: Team | None) -> Batch:
            points = self._points(X, least=team is None)
            return _batches.checked(self.layer, points, None, points.shape[:-2].numel(), team)

        return _batches.agreed(self, read, lambda X: {"the batch's shape": tuple(X.shape[:-2])})

    def _points(self, X: Tensor, least: int) -> Tensor:
        X = _batches.read_points(self, X, self.running_mean)
        if X.ndim < 2 or X.shape[-2] < least:
            raise ValueError(
                f"X has shape {tuple(X.shape)}, but must be (..., n, {self.n_features}) with at "
                "least one sample."
            )
        return X

    def _reset(self) -> None:
        self.format_version.fill_(_buffers.FORMAT)
        self._running.reset()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        with _buffers.loading(self, state_dict, prefix):
            super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with _buffers.casting(self, self._reset):
            return super()._apply(fn, recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return _batches.copy_sharing_group(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | _batches.without_group(self) | {"_memo": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _buffers.upgrade(self)
        self.layer._in_layer, self._memo = True, Memo()
