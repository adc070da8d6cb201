"""A Gaussian mixture with sparse precisions, and its two ways to learn: by EM, and as a layer."""

import itertools
import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._core.settings import LayerOptions, Settings
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    can_read_values,
    column_names,
    in_order,
    with_names,
)
from .._foundations.errors import ConvergenceWarning, check_choice, check_count, warn
from .._foundations.gaussian import Factor
from .._foundations.host import moved
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar
from .._foundations.random import seed_from
from .._foundations.team import Team
from .._samples.covariance import checked_samples, checked_weights
from ..models._joint import SOLVERS, LinkName, read_link
from . import _starts
from ._components import Components, without
from ._em import EM, Fit
from ._mixture_model import MixtureModel
from ._objective import EMPTY, Rule, costs_of
from ._precision import SparsePrecision
from ._reruns import Journal, is_rerun
from ._running import size_of
from ._statistics import REWEIGHTINGS, Moments, Weighted, track


class EmptyComponentWarning(UserWarning):
    """A component of a mixture lost all its samples, and was dropped."""

    __module__ = "torchglasso.nn"


class SparseGaussianMixture(MixtureModel):
    """A mixture of K Gaussians whose precisions are one batch of graphical lassos.

    ``fit`` runs EM on a data set. Called in training mode, the module instead estimates the mixture
    from the batch, differentiably, and keeps running statistics for evaluation mode.

    Parameters
    ----------
    n_components, n_features : int
    alpha : float or array-like
        The penalty, as for ``solve``.
    pooling : float
        Move each covariance this far towards the pooled one. At 1 the components share one
        precision, and only that is solved. With labels, 0 is QDA and 1 is LDA.
    df : float, optional
        Make the components Student's t with so many degrees of freedom. Fitting then gives outliers
        less weight, which costs a training batch three solves in place of one.
    alpha_rule : {"same", "inverse_share"}
        Every component gets ``alpha``, or one that holds a share π gets ``alpha / (K·π)``, under
        which small components tend to die. A state dict brings its own rule.
    coupling : float
        Above 0, it ties the components' graphs by ``link``, as ``models.joint`` does. The layer
        then starts each solve cold, waits for the device, and breaks a compiled graph.
    link : {"group", "fused", "sequence"}
    reg_covar : float
        Added to each covariance's diagonal, and scaled as ``alpha`` is.
    momentum : float or None
        A training batch's share of the running statistics. With None, all batches count alike.
    synchronize : bool
        In training mode, pool the batch's statistics over the ranks of ``process_group``, by
        default all, as ``SyncBatchNorm`` does. ``fit`` always uses this rank's samples alone.
    learn_alpha, warm_start, solver, device, dtype, **options
        As for ``SparsePrecision``. A warm start pays only if successive batches are much alike.
        ``fit`` always uses one.

    Attributes
    ----------
    weights, means, precisions : Tensor
        ``(K,)``, ``(K, p)`` and ``(K, p, p)``: the fitted, or the running, mixture.
    alive : Tensor, ``(K,)``
        False for a component that emptied and was dropped. Its weight is exactly 0.
    names : tuple or None
        The columns of the DataFrame that was fitted. Later ones are matched to them.
    history : list of float
        The objective after each iteration of the last ``fit``'s best run.
    n_iter, converged
        That run's iterations, and whether it met ``tol``. 0 and None before any ``fit``.
    """

    __module__ = "torchglasso.nn"

    history: list[float]
    converged: bool | None = None
    _fit_set_mode = False  # Is it in evaluation mode only because fit put it there?

    def __init__(
        self,
        n_components: int,
        n_features: int,
        alpha: ArrayLike,
        *,
        pooling: float = 0.0,
        df: float | None = None,
        alpha_rule: Rule = "same",
        coupling: float = 0.0,
        link: LinkName = "group",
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
        check_count("n_components", n_components, 1)
        layer = SparsePrecision(
            alpha,
            learn_alpha=learn_alpha,
            warm_start=warm_start,
            solver=solver,
            device=device,
            dtype=dtype,
            **options,
        )
        super().__init__(
            n_components, n_features, layer, reg_covar, momentum, synchronize, process_group, df
        )
        self.n_components, self._rule, self._posteriors = n_components, alpha_rule, Journal()
        if not (isinstance(pooling, numbers.Real) and 0 <= pooling <= 1):
            raise ValueError(f"pooling is {pooling!r}: use a number from 0 to 1.")
        self.coupling, self.link, self.pooling = coupling, link, pooling
        self._check_coupling()
        self.register_buffer("rule_index", torch.zeros_like(self.num_batches_tracked))
        matrices = n_components, n_features, n_features
        self._add_buffers(
            stale=(),
            weights=matrices[:1],
            means=matrices[:2],
            empirical_covariances=matrices,
            solved_precisions=matrices,
        )

    @property
    def n_iter(self) -> int:
        return len(self.history)

    @torch.no_grad()
    def fit(
        self,
        X: ArrayLike,
        *,
        weights: ArrayLike = None,
        labels: ArrayLike = None,
        means: ArrayLike = None,
        supervised: bool = False,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-4,
        debias: bool = False,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Fit to ``(n, p)`` samples by EM, and go into evaluation mode.

        Parameters
        ----------
        weights : array-like, ``(n,)``, optional
            A sample of weight 2 counts as two.
        labels, means : array-like, optional
            The first start: ``(n,)`` labels, ``(n, K)`` probabilities, or ``(K, p)`` means. By
            default it is k-means.
        supervised : bool
            Keep the labels fixed, so that the mixture is a classifier of those classes.
        n_init : int
            The number of starts, of which the best run is kept.
        max_iter, tol
            A run ends when the objective, a mean over the samples, moves by less than ``tol``.
        debias : bool
            Refit each graph without its penalty after each M-step. The objective may then fall.
        seed : int or None
            For k-means. None follows ``torch.manual_seed``.
        progress : bool, optional
            As for ``solve``.
        """
        check_count("n_init", n_init, 1)
        check_count("max_iter", max_iter, 1)
        if not (isinstance(tol, numbers.Real) and tol >= 0):
            raise ValueError(f"tol is {tol!r}: use a number, at least 0, such as 1e-4")
        if supervised and (labels is None or n_init > 1):
            raise ValueError("supervised=True needs labels, and has one start: leave n_init at 1.")
        names, count = column_names(X), self.n_components
        points = self._points(with_names(checked_samples(X, None, None)[0][...], names), self.means)
        shares = points.new_ones(len(points))
        if weights is not None:
            shares = checked_weights(by_rows(weights, "weights", X), points).squeeze(-1)
        if points.ndim != 2 or shares.ndim != 1 or shares.count_nonzero() < count:
            raise ValueError(
                f"X must be (n, p), with a sample for each of {count} components, not counting "
                "those of weight zero."
            )
        if means is not None:
            means = in_order(means, "means", names)
        given = _starts.given(by_rows(labels, "labels", X), means, count, points)
        n = shares.sum()
        if weights is not None:
            kept = shares > 0
            points, shares = points[kept], shares[kept] / shares[kept].mean()
            given = [start[kept] for start in given]
        random = np.random.RandomState(seed_from(seed) % 2**32)
        drawn = (_starts.k_means(points, count, random, shares) for _ in range(n_init - len(given)))
        em = EM(points, shares, n, self._objective, debias)
        with progress_bar("EM", None, "iterations", progress) as bar:
            starts = itertools.chain(given, drawn)
            runs = (em.run(start, max_iter, tol, bar, supervised) for start in starts)
            self._adopt(max(runs, key=lambda run: run.history[-1]), n, max_iter)
        self.names = names
        return self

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

    def extra_repr(self) -> str:
        shown = {"n_components": self.n_components, "n_features": self.n_features}
        optional = {"pooling": self.pooling, "df": self.df, "coupling": self.coupling}
        parts: dict[str, Any] = (
            shown | {"alpha_rule": self._rule} | {k: x for k, x in optional.items() if x}
        )
        parts |= {"link": self.link} if self.coupling else {}
        return ", ".join(f"{name}={value!r}" for name, value in parts.items())

    def _check_coupling(self) -> None:
        read_link(self.link)
        if not (isinstance(self.coupling, numbers.Real) and 0 <= self.coupling < math.inf):
            raise ValueError(f"coupling is {self.coupling!r}: use a finite number, at least 0.")
        if self.coupling:
            check_choice("solver", self.layer.solver, SOLVERS)
            if self.layer.scale != "absolute":
                raise ValueError("A coupling is in absolute units: drop scale, or use pooling.")
            Settings.of(self.layer.options).require_waiting("A mixture with a coupling")

    def _adopt(self, fit: Fit, n: Tensor, max_iter: int) -> None:
        for buffer, value in zip(self._running, fit.stats, strict=True):
            buffer.copy_(value)
        self.solved_precisions.copy_(fit.precisions)
        self.stale.zero_()
        if (size := self._running_samples) is not None:
            size.copy_(n)
        self.num_batches_tracked.add_(1)
        self.history, self.converged = fit.history, fit.converged
        was_training = self.training or self._fit_set_mode
        self.eval()
        self._fit_set_mode = was_training
        if not fit.converged:
            warn(
                f"EM did not settle in {max_iter} iterations: raise max_iter or tol.",
                ConvergenceWarning,
            )
        self._report(~self.alive, "Use fewer components, a smaller alpha, or more starts.")
        self.layer.warn_of_units(*self._problem()[:2], fit.precisions)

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
            if (recalled := self._posteriors.recall(X)) is None:
                raise ValueError(_starts.NO_RERUN)
            return recalled
        if not self.layer.waits:  # k-means runs on the host, and so does any if.
            posterior = self._expect(X).where(known, _starts.slices(X, count, team))
        else:
            posterior = self._expect(X) if known else _starts.shared_k_means(X, count, team)
        if can_read_values():
            self._posteriors.record(X, posterior)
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

    def _reset(self) -> None:
        super()._reset()
        self.history = []
        self.converged = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_posteriors": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._posteriors = Journal()
