"""A layer from activations to the sparse precision of their features."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._core.frozen import Fitted, FrozenGaussian, freeze, problems_at_once
from .._core.result import Result
from .._core.scaling import warn_of_no_scale
from .._core.settings import LayerOptions
from .._core.signatures import lists_options
from .._foundations.arrays import ArrayLike, DeviceLike, column_names, in_order
from .._foundations.errors import check_count
from .._foundations.forks import fork_safe
from .._foundations.gaussian import Factor, check_df, log_density
from .._foundations.team import Team
from .._kernels.plain.reference import wide_dtype
from . import _batches, _buffers, _stream
from ._advice import Advice
from ._batches import Batch
from ._density import Output, score
from ._fused import Kernels, in_triton
from ._memo import Memo, is_strict_export
from ._moments import REWEIGHTINGS, Moments, Weighted, pooled
from ._precision import SparsePrecision
from ._regulariser import Regulariser
from ._running import COUNTS, Running, add_statistics, check_sizes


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
    batch_shape : int or tuple of int
        Keep statistics for each index of these dimensions, which come just before n: one Gaussian
        for each patch, subject or channel. Any dimensions before those are pooled.
    df : float, optional
        Model the features by Student's t with so many degrees of freedom, and not a Gaussian. A
        batch is then solved three times, with less weight on its outliers each time.
    reg_covar : float
        Added to each covariance's diagonal, in the units that ``scale`` gives alpha.
    momentum : float or None
        A batch's share of the running statistics. With None, every sample counts once.
    synchronize : bool
        In training mode, pool each set's samples over the ranks of ``process_group``, by default
        all, as ``SyncBatchNorm`` does.
    learn_alpha, warm_start, solver, device, dtype, other options
        As for ``SparsePrecision``. A warm start pays only if successive batches are much alike.

    Attributes
    ----------
    running_mean, running_covariance : Tensor
        ``(*batch_shape, p)`` and ``(*batch_shape, p, p)``. The first batch replaces the zeros and
        the identity.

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
    _mean_residue: Tensor
    # These stand for what an earlier release's pickle lacks.
    batch_shape: tuple[int, ...] = ()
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
        batch_shape: int | Sequence[int] = (),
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
        shape = tuple(batch_shape) if isinstance(batch_shape, Sequence) else (batch_shape,)
        for size in shape:
            check_count("A size in batch_shape", size, 1)
        check_sizes(math.prod(shape), n_features, reg_covar, momentum, layer.base_alpha)
        super().__init__()
        layer._in_layer, place = True, layer.base_alpha.device
        self.layer, self.n_features, self.df = layer, n_features, df
        self.batch_shape = tuple(map(int, shape))
        self._memo, self._advice = Memo(), Advice()
        self.reg_covar, self.momentum = reg_covar, momentum
        self.synchronize, self.process_group = synchronize, process_group
        _buffers.add_format(self, place)
        means = *self.batch_shape, n_features
        add_statistics(
            self,
            layer,
            running_mean=means,
            running_covariance=(*means, n_features),
            _mean_residue=means,
        )
        self._reset()

    def forward(self, X: Tensor) -> Tensor:
        """Return the precisions."""
        if self.training:
            return self.solve(X).precision
        precision, shape = self._memo.tensor(self, _precision), self._points(X, 0).shape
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
            return self._running_log_prob(X)
        batch = self._batch(X)
        result, sets = self._learn(batch)
        self._advice.on_scoring(self.layer, False)
        if batch.kernels is None or column_names(X) is not None:
            return result.log_prob(X, sets.means, df=self.df)
        sets = sets._replace(weights=torch.ones_like(sets.weights))
        return score(batch.points, sets, result, self.df, Output.JOINT, batch.kernels)

    def running_result(self) -> Result:
        """Return the running covariance's solution, which has no gradient."""
        return self._memo.get(self, _result)

    @fork_safe
    @torch.no_grad()
    def update(self, X: ArrayLike) -> Self:
        """Add ``(..., n, p)`` samples to the running statistics, in either mode, with no solve.

        Make the layer with ``momentum=None`` to count every sample once. With ``synchronize``, all
        the ranks call this together, and one that has run out passes no rows. The moments are the
        plain ones even under ``df``, whose weights would need a solve.
        """
        batch, kept = self._batch(X, least=0), len(self.batch_shape)
        points = batch.points
        self._explain(batch)  # No solve follows that would find a fault.
        self._advice.on_groups(self.layer, points, kept)
        if points.ndim > kept + 2:  # The dimensions that are pooled become more samples.
            points = points.flatten(0, -kept - 3).movedim(0, -3).flatten(-3, -2)
        batch = batch._replace(points=points)
        _stream.add(self._running, self._mean_residue, batch, self.momentum)
        return self

    @fork_safe
    def freeze(self, sparse: bool | None = None) -> FrozenGaussian:
        """Return a module that scores as evaluation mode does now, and holds no solver.

        It is stored sparse if ``sparse`` says so, or with None if that at least halves its size. A
        layer that has seen no data gives an empty one, ready to load a state dict.
        """
        if not self._running.has_learnt():
            return FrozenGaussian().to(self.running_mean)
        return _frozen(self, self.running_mean.dtype, sparse)

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Any]]:
        self._memo.note(self)
        return super().named_modules(*args, **kwargs)

    def reset_parameters(self) -> None:
        """Forget all that was learnt, and restore the values that the layer was made with."""
        self._reset()
        self.layer.reset_parameters()

    def extra_repr(self) -> str:
        batch = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        return f"n_features={self.n_features}{batch}, momentum={self.momentum}"

    def _state(self) -> tuple[list[Any], list[Tensor]]:
        settings, tensors = self._modules["layer"]._state()  # type: ignore[union-attr, operator]
        names = "running_samples", "running_mean", "running_covariance"
        statistics = [x for x in map(self._buffers.get, names) if x is not None]
        return [*settings, self.reg_covar, self.df], tensors + statistics

    def _running_log_prob(self, X: ArrayLike) -> Tensor:
        mean = self.running_mean
        if is_strict_export() and X.ndim > 1:
            factor = Factor.of(self._memo.tensor(self, _precision))
            squares = factor.squared_distances(self._points(X, 0), mean)
            return log_density(squares, factor.logdet, self.n_features, self.df)
        if mean.requires_grad or not self._memo.keeps(self):
            return self.running_result().log_prob(X, mean.clone(), df=self.df)
        points = X if type(X) is Tensor else in_order(X, "X", self.layer.names)
        dtype = wide_dtype(mean) if points.dtype == torch.float64 else mean.dtype
        return self._memo.get(self, _frozen, dtype, False).log_prob(points)

    def _solved_parts(self) -> Iterator[Tensor]:
        """Yield the running precisions. A large batch is solved, and held, a part at a time."""
        layer, shape, S = self.layer, self.batch_shape, self.running_covariance
        given, step = (layer.penalty(), layer.shrinkage), problems_at_once(S)
        if math.prod(shape) <= step or self._precision_shape() != shape or "init" in layer.options:
            yield self.running_result().precision
            return
        self._warn_of_running_scale()
        flat = [_flattened(x, shape) for x in (S, *given)]
        for first in range(0, math.prod(shape), step):
            part, alpha, shrinkage = (x[first : first + step] if _is_batch(x) else x for x in flat)
            regulariser = self._regulariser(self._running.samples, None)
            regulariser.shrinkage = shrinkage
            yield layer.solve_from(None, *regulariser.problem(part, None, alpha)).precision

    def _precision_shape(self) -> tuple[int, ...]:
        settings: Any = self.layer.base_alpha, self.layer.shrinkage
        return torch.broadcast_shapes(
            self.batch_shape, *(x.shape[:-2] for x in settings if _is_batch(x))
        )

    def _warn_of_running_scale(self) -> None:
        if self.layer.waits:
            warn_of_no_scale(self.running_covariance, self.layer.scale)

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
            self._explain(batch)
            raise
        if self.layer.scale != "absolute" and self.layer.may_look(sets.means):
            warn_of_no_scale(sets.covariances, self.layer.scale)
        self._advice.on_groups(self.layer, batch.points, len(self.batch_shape))
        if count := sets.weights.numel():
            kept = math.prod(self.batch_shape)
            stats, size = pooled(sets, kept), n * (count // kept)
            self._running.track(stats, size, self.momentum, result.gap, batch.kernels)
        return result, sets

    def _explain(self, batch: Batch) -> None:
        """Raise the error that a batch's values call for, if they have yet to be looked at."""
        if self.layer.raises and in_triton(batch.kernels):
            _batches.check_values(batch.points, None)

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
        return self._regulariser(n, kernels).problem(covariances, None, self.layer.penalty())

    def _regulariser(self, n: Tensor | int | None, kernels: Kernels) -> Regulariser:
        layer = self.layer
        return Regulariser(
            layer.scale, layer.shrinkage, layer.raises, self.reg_covar, 0, n, kernels
        )

    def _batch(self, X: Tensor, least: int = 1) -> Batch:
        def read(team: Team | None) -> Batch:
            points, shape = self._points(X, least if team is None else 0), self.batch_shape
            if points.shape[-2 - len(shape) : -2] != shape:
                raise ValueError(
                    f"X has shape {tuple(points.shape)}, but with batch_shape={shape} it must end "
                    f"in ({', '.join(map(str, shape))}, n, {self.n_features}). Move the samples' "
                    "dimension there, with movedim or permute."
                )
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
        self._mean_residue.zero_()

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        with _buffers.loading(self, state_dict, prefix):
            super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._memo = Memo()
        with _buffers.casting(self, self._reset):
            return super()._apply(fn, recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return _batches.copy_sharing_group(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        return (
            super().__getstate__() | _batches.without_group(self) | {"_memo": None, "_advice": None}
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _buffers.upgrade(self)
        self.layer._in_layer = True
        self._memo, self._advice = Memo(), Advice()


def _result(owner: FeaturePrecision) -> Result:
    owner._warn_of_running_scale()
    problem = owner._problem(owner.running_covariance.detach(), owner._running.samples, None)
    return owner.layer.solve_from(None, *problem)


def _precision(owner: FeaturePrecision) -> Tensor:
    return owner.running_result().precision


@torch.no_grad()
def _frozen(owner: FeaturePrecision, dtype: torch.dtype, sparse: bool | None) -> FrozenGaussian:
    means = owner.running_mean.to(dtype)
    fitted = Fitted(owner._precision_shape(), means, None, owner.df, owner.layer.names)
    return freeze(owner._solved_parts(), fitted, sparse)


def _is_batch(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim > 2


def _flattened(value: Any, shape: tuple[int, ...]) -> Any:
    return value.expand(*shape, -1, -1).flatten(0, -3) if _is_batch(value) else value
