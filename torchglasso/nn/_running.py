"""The running statistics that a layer learns from its batches, for evaluation mode."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import increment_version
from torch.nn import Module

from .._foundations import memory
from .._foundations.arithmetic import full_precision
from .._foundations.arrays import placement
from .._foundations.errors import check_count
from .._foundations.gaussian import may_look_at
from .._foundations.host import CPU
from .._foundations.linalg import diagonal, symmetric_part
from ._fused import Kernels, can_take, in_triton
from ._moments import Moments
from ._precision import SparsePrecision
from ._reruns import first_run, is_rerun

COUNTS = "num_batches_tracked", "_n_seen", "running_samples"  # The first buffers of ``Running``.


@dataclass
class Running:
    """A view of a layer's buffers."""

    batches: Tensor  # How many have been counted.
    seen: Tensor  # Their samples, or 0 if a release before 0.4 counted them.
    samples: Tensor | None  # The effective number of those, which only "oas" needs.
    stale: Tensor | None  # A mixture's mark that its precisions no longer follow from these.
    weights: Tensor | None  # Gaussians that are no mixture have none.
    means: Tensor
    covariances: Tensor

    def reset(self) -> None:
        for buffer in (self.batches, self.seen, self.means):
            buffer.zero_()
        diagonal(self.covariances.zero_()).fill_(1)
        if self.samples is not None:
            self.samples.fill_(1)
        if self.weights is not None:
            self.weights.fill_(1 / len(self.weights))

    def has_learnt(self) -> Tensor:
        """Some ways of averaging weights leave the count of batches at 0."""
        return (self.batches > 0) | self.means.any() | (diagonal(self.covariances) != 1).any()

    def track(
        self,
        batch: Moments,
        n: Tensor | int,
        momentum: float | None,
        gaps: Tensor,
        kernels: Kernels,
        least_weight: float = 0.0,
    ) -> None:
        """Pool a batch of n samples into the buffers.

        The first batch replaces them. With no momentum, every sample counts alike. A batch whose
        solve has a gap of NaN must not spoil all later ones, and a checkpoint's rerun is not
        counted. The weight of a component that gets no more samples would only fade, so it ends
        once it is below the least.
        """
        if not self._suits(kernels, batch):
            with torch.no_grad():
                self._in_torch(batch, n, momentum, ~gaps.isnan().any(), least_weight)
        elif not is_rerun():
            batch = Moments(*(part.detach().contiguous() for part in batch))
            if in_triton(kernels):
                buffers = list(vars(self).values())
                kernels.track(buffers, batch, gaps.contiguous(), n, momentum, least_weight)
                increment_version([buffer for buffer in buffers if buffer is not None])
            elif all(gap == gap for gap in gaps.view(-1).tolist()):
                self._in_cpp(kernels, batch, int(n), momentum, least_weight)

    def _suits(self, kernels: Kernels, batch: Moments) -> bool:
        return kernels is not None and all(
            (buffer.dtype, buffer.numel()) == (new.dtype, new.numel())
            and buffer.is_contiguous()
            and can_take(kernels, buffer, new)
            for buffer, new in zip((self.weights, self.means, self.covariances), batch, strict=True)
            if buffer is not None
        )

    def _in_cpp(
        self, kernels: Kernels, batch: Moments, n: int, momentum: float | None, least_weight: float
    ) -> None:
        count = int(self.batches)
        seen = (int(self.seen) or count * n) + n
        share = n / seen if momentum is None or count == 0 else float(momentum)
        buffers = self.weights, self.means, self.covariances
        if not kernels.track(*buffers, *batch, share, least_weight):
            return
        increment_version([own for own in buffers if own is not None])
        if self.samples is not None:
            self.samples.fill_(1 / ((1 - share) ** 2 / float(self.samples) + share**2 / n))
        if self.stale is not None:
            self.stale.fill_(1)
        self.batches.fill_(count + 1)
        self.seen.fill_(seen)

    def _in_torch(
        self,
        batch: Moments,
        n: Tensor | int,
        momentum: float | None,
        is_usable: Tensor,
        least_weight: float,
    ) -> None:
        count = n.long() if isinstance(n, Tensor) else n
        seen = self.seen.where(self.seen > 0, self.batches * count) + count
        share = n / seen.to(batch.means.dtype)
        if momentum is not None:
            share = share.where(self.batches == 0, momentum)
        buffers = Moments(
            torch.ones_like(batch.weights) if self.weights is None else self.weights,
            self.means.view(-1, self.means.shape[-1]),
            self.covariances.view(-1, *self.covariances.shape[-2:]),
        )
        old = Moments(*(part.to(share.dtype) for part in buffers))
        new = _blend(old, batch, share)
        has_faded = (new.weights < least_weight) & (batch.weights == 0)
        new = new._replace(weights=new.weights.masked_fill(has_faded, 0))
        is_usable = is_usable & first_run(batch.means)
        is_usable = is_usable & new.covariances.to(self.covariances.dtype).isfinite().all()
        for buffer, before, after in zip(buffers, old, new, strict=True):
            buffer.copy_(after.where(is_usable, before))
        if self.samples is not None:
            pool = 1 / ((1 - share).square() / self.samples + share.square() / n)
            self.samples.copy_(pool.where(is_usable, self.samples))
        if self.stale is not None:  # torch.compile drops writes to a float64 scalar.
            self.stale[None].masked_fill_(is_usable, 1)
        self.seen.copy_(seen.where(is_usable, self.seen))
        self.batches.add_(is_usable)


def _blend(old: Moments, new: Moments, momentum: Tensor) -> Moments:
    """Return the moments of a pool in which ``new`` has the share ``momentum`` of the samples."""
    weights = torch.lerp(old.weights, new.weights, momentum)
    share = (momentum * new.weights / weights).where(weights != 0, 0).view(-1, 1)
    move = new.means - old.means
    means, spread = old.means + share * move, share * (1 - share)
    if len(old.covariances) < len(weights):  # They are tied.
        mass = weights.unsqueeze(1) * spread
        present = new.weights != 0 if may_look_at(move) else ...  # A batch may lack most classes.
        with full_precision(move):
            between = symmetric_part((mass * move)[present].T @ move[present])
        within = old.covariances * (1 - momentum) + new.covariances * momentum
    else:
        between = spread.unsqueeze(-1) * (move.unsqueeze(-1) * move.unsqueeze(-2))
        within = old.covariances * (1 - share.unsqueeze(-1)) + new.covariances * share.unsqueeze(-1)
    return Moments(weights, means, within + between)


def check_sizes(
    count: int, n_features: int, reg_covar: float, momentum: float | None, like: Tensor
) -> None:
    """Check the arguments of a layer that keeps so many covariances."""
    check_count("n_features", n_features, 1)
    if not ((momentum is None or 0 <= momentum <= 1) and reg_covar >= 0):
        raise ValueError("momentum must be None or from 0 to 1, and reg_covar at least 0.")
    memory.require(
        2 * count * n_features**2 * like.element_size(),
        like.device,
        f"Keeping {count:,} covariance(s) of {n_features:,} features",
        "Use fewer.",
    )


def add_statistics(module: Module, layer: SparsePrecision, **shapes: tuple[int, ...]) -> None:
    """Register buffers, with no values yet, where a layer solves and in its type."""
    like, dtype = layer.base_alpha, layer.options.get("dtype")
    _, dtype = placement(like, CPU, dtype or torch.get_default_dtype())
    if isinstance(layer.shrinkage, str):
        shapes["running_samples"] = (1,)  # torch.compile drops writes to a float64 scalar.
    for name in COUNTS[:2]:
        module.register_buffer(name, like.new_zeros((), dtype=torch.int64))
    for name, shape in shapes.items():
        module.register_buffer(name, like.new_empty(shape, dtype=dtype))
