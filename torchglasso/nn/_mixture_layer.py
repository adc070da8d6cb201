"""A mixture as a layer: it is estimated from each batch, and keeps running statistics."""

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._foundations.arrays import (
    ArrayLike,
    as_tensor,
    can_read_values,
)
from .._foundations.errors import warn
from .._foundations.gaussian import Factor
from .._foundations.host import moved
from .._foundations.matching import by_rows
from .._foundations.team import Team
from . import _starts
from ._components import Components, without
from ._mixture_model import MixtureModel
from ._objective import EMPTY, costs_of
from ._reruns import Journal, is_rerun
from ._running import size_of
from ._statistics import REWEIGHTINGS, Moments, Weighted, track


class EmptyComponentWarning(UserWarning):
    """A component of a mixture lost all its samples, and was dropped."""


class MixtureLayer(MixtureModel):
    """The forward pass. ``SparseGaussianMixture`` adds the arguments, and fitting by EM."""

    _posteriors: Journal
    _fit_set_mode = False  # Is it in evaluation mode only because fit put it there?

    def forward(
        self, X: Tensor, responsibilities: Tensor | None = None, *, queries: Tensor | None = None
    ) -> Tensor:
        """Return the ``(n,)`` log-likelihoods of ``(n, p)`` embeddings, or the queries' logits.

        Parameters
        ----------
        responsibilities : Tensor, ``(n, K)`` probabilities or ``(n,)`` integer labels, optional
            In training mode the mixture is that of this batch under these, which default to the
            running mixture's E-step. In evaluation mode they are ignored, unless there are queries.
            Straight after ``fit``, passing them resumes training.
        queries : Tensor, ``(m, p)``, optional
            Return their ``(m, K)`` joint log-densities under the mixture of the support set X. They
            are logits for ``cross_entropy``, and X gets gradients too. Evaluation mode does the
            same, and leaves the running statistics alone.
        """
        if self._fit_set_mode and responsibilities is not None and queries is None:
            self.train()
        if not self.training and queries is None:
            return self.log_prob(X)
        if queries is not None and responsibilities is None:
            raise ValueError(
                "queries are scored under a support set's classes, so pass its labels. For the "
                "running mixture, call predict_proba(queries)."
            )
        if responsibilities is not None:
            responsibilities = self._read_responsibilities(responsibilities, X)
        if self.training:
            team, X = self._agreed(
                lambda least: self._checked_batch(X, responsibilities, least),
                lambda _: {"having responsibilities": responsibilities is None},
            )
        else:
            team, X = None, self._checked_batch(X, responsibilities, 1)
        if responsibilities is None:
            responsibilities = self._posterior(X.detach(), team)
        elif not self.layer.raises:
            responsibilities = responsibilities.where(responsibilities >= 0, torch.nan)
        components = self._estimate(X, moved(responsibilities, X.device, X.dtype), team)
        if queries is None:
            return components.joint(X).logsumexp(0)
        points = self._points(queries, X, self.names)
        logits = components.joint(points.reshape(-1, self.n_features)).T
        return logits.reshape(*points.shape[:-1], self.n_components)

    def _estimate(self, X: Tensor, responsibilities: Tensor, team: Team | None) -> Components:
        """Return a batch's own mixture. In training mode, pool it into the running statistics."""
        objective, n = self._objective, size_of(X, team)
        batch = Weighted(X, responsibilities, team)
        stats, rough = batch.moments(), None
        for _ in range(REWEIGHTINGS if self.df else 0):
            rough = objective.solve(rough, *objective.problem(stats, n), stats.weights)
            distances = Factor.of(rough.precision).squared_distances(X, stats.means)
            batch.reweight(distances, batch.shares, self.df or 0, objective.is_likelihood)
            stats = batch.moments()
        S, alpha = objective.problem(stats, n)
        if objective.coupling or not self.training:
            precisions = objective.solve(rough, S, alpha, stats.weights).precision
        else:
            precisions = self.layer.solve_problem(S, alpha, rough).precision
        if self._rule == "same":
            shares = stats.weights.detach()
            empty = (shares < EMPTY / self.n_components) & (shares * n < 0.5)
            stats = stats._replace(weights=without(stats.weights, empty))
        if self.training:
            self._track(stats, precisions, n)
        return Components(stats.weights, stats.means, Factor.of(precisions), self.df)

    def _read_responsibilities(self, given: ArrayLike, X: ArrayLike) -> Tensor:
        """Integer labels become one-hot rows. One that is out of range raises, or gives NaN."""
        values = as_tensor(by_rows(given, "responsibilities", X), "responsibilities")
        if values.ndim != 1 or (isinstance(given, Tensor) and given.is_floating_point()):
            return values
        hot = values.unsqueeze(1) == torch.arange(self.n_components, device=values.device)
        known = hot.any(1, keepdim=True)
        if self.layer.raises and can_read_values() and not known.all():
            raise ValueError(
                f"A label is {values[~known[:, 0]][0]:g}, but must be an integer from 0 to "
                f"{self.n_components - 1}. Number the classes, and leave out unlabelled samples."
            )
        return hot.float().where(known, torch.nan)

    @staticmethod
    def imbalance(responsibilities: Tensor) -> Tensor:
        """Return a loss that keeps a gating network from starving a component.

        It is the divergence of an even split from the mean of the ``(n, K)`` responsibilities: 0 if
        they are even, and without bound as one empties.
        """
        wide = responsibilities.to(torch.promote_types(responsibilities.dtype, torch.float32))
        return -(wide.mean(0) * wide.shape[1]).clamp_min(1e-30).log().mean()

    def train(self, mode: bool = True) -> Self:
        self._fit_set_mode = False
        return super().train(mode)

    def _report(self, dropped: Tensor, remedy: str) -> None:
        if dropped.any():
            warn(
                f"Component(s) {dropped.nonzero().flatten().tolist()} of {self.n_components} "
                f"emptied, and now have no weight: see the attribute alive. {remedy}",
                EmptyComponentWarning,
            )

    def _checked_batch(self, X: Tensor, responsibilities: Tensor | None, least: int) -> Tensor:
        X = self._points(X, self.means, self.names)
        shape = (*X.shape[:1], self.n_components)
        given = shape if responsibilities is None else tuple(responsibilities.shape)
        if X.ndim != 2 or len(X) < least or given != shape:
            raise ValueError(
                f"Training takes (n, {self.n_features}) embeddings and (n, {self.n_components}) "
                f"responsibilities or (n,) integer labels, not {tuple(X.shape)} and {given}."
            )
        # Autograd keeps three (K, n, p) arrays of differences from the means.
        kept = 3 * self.n_features * (X.requires_grad and torch.is_grad_enabled())
        self._require_room(X, 6 + kept, "A step on", "Use a smaller batch.")
        self._check_values(X)
        if responsibilities is not None and self.layer.raises and can_read_values() and len(X):
            lowest, highest = map(float, responsibilities.detach().aminmax())
            if not 0 <= lowest <= highest < torch.inf:
                raise ValueError(
                    f"responsibilities run from {lowest:g} to {highest:g}, but must be finite "
                    "probabilities, not logits."
                )
        return X

    @torch.no_grad()
    def _posterior(self, X: Tensor, team: Team | None) -> Tensor:
        """Return the running mixture's responsibilities, or k-means' for the first batch."""
        count, known = self.n_components, self._has_learnt()
        if not can_read_values():
            if self.layer.waits and team is None:
                return _starts.k_means_unless(known, self._expect(X), X)
        elif is_rerun():
            recalled = self._posteriors.recall()
            if recalled is None or len(recalled) != len(X):
                raise ValueError(_starts.NO_RERUN)
            return recalled
        if not self.layer.waits:  # k-means runs on the host, and so does any if.
            posterior = self._expect(X).where(known, _starts.slices(X, count, team))
        else:
            posterior = self._expect(X) if known else _starts.shared_k_means(X, count, team)
        if can_read_values():
            self._posteriors.record(posterior)
        return posterior

    def _expect(self, X: Tensor) -> Tensor:
        objective, precisions = self._objective, self.precisions
        costs = costs_of(precisions, objective.rates(precisions))
        return objective.charged(self._joint(X, precisions), costs).softmax(0).T

    @torch.no_grad()
    def _track(self, stats: Moments, precisions: Tensor, n: Tensor) -> None:
        usable, sizes = ~precisions[:, 0, 0].isnan().any(), (self._running_samples, n)
        used = track(self._running, self.num_batches_tracked, stats, self.momentum, usable, sizes)
        self.stale[None].masked_fill_(used, 1)  # torch.compile drops writes to a float64 scalar.
        if self._rule == "same":
            # The running weight of a component that gets no more samples fades, and never ends.
            faded = (
                self.alive & (self.weights < EMPTY**2 / self.n_components) & (stats.weights == 0)
            )
            self.weights.masked_fill_(faded & used, 0)
            if self.layer.waits and can_read_values():
                self._report(faded & used, "Add imbalance(responsibilities) to the loss.")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_posteriors": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._posteriors = Journal()
