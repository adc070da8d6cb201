"""A Gaussian mixture with sparse precisions, as a model to fit and as a layer."""

from typing import Any

import torch
from torch import Tensor, distributions
from typing_extensions import Self, Unpack

from .._foundations.arrays import ArrayLike, can_read_values
from .._foundations.errors import ConvergenceWarning, check_count, warn
from .._foundations.host import is_capturing
from .._foundations.random import generator_from
from .._foundations.team import Team
from .._problem.settings import Options
from .._samples.covariance import checked_samples
from ._components import Components, slices, strength
from ._em import EM, k_means, with_ridge
from ._precision import SparsePrecision
from ._running import RunningLayer
from ._statistics import Moments, moments, track


class SparseGaussianMixture(RunningLayer):
    """A mixture of K Gaussians whose precisions are one batch of graphical lassos.

    ``fit`` runs EM on a data set. Called in training mode, the module instead estimates the mixture
    from the batch, differentiably, and keeps running statistics for evaluation mode.

    Parameters
    ----------
    n_components, n_features : int
    alpha : float or array-like
        The penalty of a component that holds 1/K of the data. One that holds a share π gets
        ``alpha / (K·π)``.
    reg_covar : float
        Added to each covariance's diagonal, and scaled as ``alpha`` is.
    momentum : float
        A training batch's share of the running statistics.
    synchronize : bool
        In training mode, pool the batch's statistics over the ranks of ``process_group``, by
        default all, as ``SyncBatchNorm`` does. ``fit`` always uses this rank's samples alone.
    learn_alpha, warm_start, solver, **options
        As for ``SparsePrecision``.

    Attributes
    ----------
    weights, means, precisions : Tensor
        ``(K,)``, ``(K, p)`` and ``(K, p, p)``: the fitted, or the running, mixture.
    history : list of float
        The penalised mean log-likelihood after each iteration of the last ``fit``'s best run.
    """

    __module__ = "torchglasso.nn"

    weights: Tensor
    means: Tensor
    empirical_covariances: Tensor
    solved_precisions: Tensor
    _in_graph: bool = False  # Replaying a CUDA graph moves the statistics with no word to Python.

    def __init__(
        self,
        n_components: int,
        n_features: int,
        alpha: ArrayLike,
        *,
        reg_covar: float = 1e-6,
        momentum: float = 0.1,
        synchronize: bool = False,
        process_group: Any = None,
        learn_alpha: bool = False,
        warm_start: bool = True,
        solver: str = "auto",
        **options: Unpack[Options],
    ) -> None:
        check_count("n_components", n_components, 1)
        layer = SparsePrecision(
            alpha, learn_alpha=learn_alpha, warm_start=warm_start, solver=solver, **options
        )
        super().__init__(
            n_components, n_features, layer, reg_covar, momentum, synchronize, process_group
        )
        self.n_components = n_components
        identity = torch.eye(n_features).repeat(n_components, 1, 1)
        self.register_buffer("weights", torch.full((n_components,), 1 / n_components))
        self.register_buffer("means", torch.zeros(n_components, n_features))
        self.register_buffer("empirical_covariances", identity)
        self.register_buffer("solved_precisions", identity.clone())
        self.history: list[float] = []
        self._stale = False  # Have the running covariances moved since they were last solved?

    def forward(self, X: Tensor, responsibilities: Tensor | None = None) -> Tensor:
        """Return the ``(n,)`` log-likelihoods of ``(n, p)`` embeddings.

        In training mode the mixture is that of this batch under the ``(n, K)`` responsibilities,
        which default to the running mixture's posterior. In evaluation mode they are ignored.
        """
        if not self.training:
            return self.log_prob(X)
        team, X = self._agreed(
            lambda least: self._checked_batch(X, responsibilities, least),
            lambda _: {"having responsibilities": responsibilities is None},
        )
        if responsibilities is None:
            responsibilities = self._posterior(X.detach(), team)
        elif not self.layer.waits:
            responsibilities = responsibilities.where(responsibilities >= 0, torch.nan)
        stats = moments(X, responsibilities.to(X.dtype), team)
        precisions = self.layer.solve(
            with_ridge(stats, self.reg_covar), strength(stats.weights)
        ).precision
        self._track(stats, precisions)
        return Components(stats.weights, stats.means, precisions).joint(X).logsumexp(-1)

    @torch.no_grad()
    def fit(
        self,
        X: ArrayLike,
        *,
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-4,
        debias: bool = False,
        seed: int | None = None,
    ) -> Self:
        """Fit to ``(n, p)`` samples by EM, and keep the best of ``n_init`` k-means++ starts.

        A run ends when its penalised mean log-likelihood moves by less than ``tol``. That never
        falls, unless ``debias`` refits each graph without its penalty after each M-step.
        """
        X = self._points(checked_samples(X, None, None)[0], self.means)
        if X.ndim != 2 or len(X) < self.n_components:
            raise ValueError(
                f"X must be (n, p), with a sample for each of {self.n_components} components."
            )
        check_count("n_init", n_init, 1)
        check_count("max_iter", max_iter, 1)
        em, generator = EM(X, self.layer, self.reg_covar, debias), generator_from(seed)
        runs = (
            em.run(k_means(X, self.n_components, generator), max_iter, tol) for _ in range(n_init)
        )
        best = max(runs, key=lambda run: run.history[-1])
        self._store(Moments(best.components.weights, best.components.means, best.covariances))
        self.solved_precisions.copy_(best.components.precisions)
        self.history, self._stale, self._in_graph = best.history, False, False
        if not best.converged:
            warn(
                f"EM did not settle in {max_iter} iterations: raise max_iter or tol.",
                ConvergenceWarning,
            )
        return self

    @property
    def precisions(self) -> Tensor:
        self._refresh()
        return self.solved_precisions

    def log_prob(self, X: ArrayLike) -> Tensor:
        """Return the log-density of ``(..., p)`` points."""
        return self._joint(X).logsumexp(-1)

    def predict_proba(self, X: ArrayLike) -> Tensor:
        """Return each point's ``(..., K)`` posterior over the components."""
        return self._joint(X).softmax(-1)

    def predict(self, X: ArrayLike) -> Tensor:
        """Return each point's most probable component."""
        return self._joint(X).argmax(-1)

    def sample(self, n: int = 1) -> Tensor:
        """Draw ``(n, p)`` points, from torch's random state."""
        labels = torch.multinomial(self.weights, n, replacement=True)
        points = self.means.new_empty(n, self.n_features).normal_()
        for k, factor in enumerate(torch.linalg.cholesky(self.precisions)):
            noise = points[labels == k]
            points[labels == k] = torch.linalg.solve_triangular(
                factor, noise, upper=False, left=False
            )
        return points + self.means[labels]

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """Return the mixture as it is now, as a torch distribution."""
        normals = distributions.MultivariateNormal(
            self.means.clone(), precision_matrix=self.precisions.clone()
        )
        return distributions.MixtureSameFamily(distributions.Categorical(self.weights), normals)

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._refresh()
        return super().train(mode)

    def extra_repr(self) -> str:
        return f"n_components={self.n_components}, n_features={self.n_features}"

    def _checked_batch(self, X: Tensor, responsibilities: Tensor | None, least: int) -> Tensor:
        X = self._points(X, self.means)
        shape = (len(X), self.n_components)
        given = shape if responsibilities is None else tuple(responsibilities.shape)
        if X.ndim != 2 or len(X) < least or given != shape:
            raise ValueError(
                f"Training takes (n, {self.n_features}) embeddings and (n, {self.n_components}) "
                f"responsibilities, not {tuple(X.shape)} and {given}."
            )
        if (
            self.layer.waits
            and can_read_values()
            and not (
                X.isfinite().all() and (responsibilities is None or (responsibilities >= 0).all())
            )
        ):
            raise ValueError(
                "Embeddings must be finite, and responsibilities probabilities, not logits."
            )
        return X

    @torch.no_grad()
    def _posterior(self, X: Tensor, team: Team | None) -> Tensor:
        """Return the running mixture's responsibilities, or k-means' for the first batch."""
        if not self.layer.waits:  # k-means runs on the host, and so does any if.
            first = slices(X, self.n_components, team)
            return self.predict_proba(X).where(self.num_batches_tracked > 0, first)
        if self.num_batches_tracked > 0:
            return self.predict_proba(X)
        if team is None:
            return k_means(X, self.n_components, generator_from(None))
        # A component must mean the same on every rank, so all cluster the whole batch alike.
        shards, generators = zip(*team.gather(lambda: (X.cpu(), generator_from(None))), strict=True)
        whole = k_means(torch.cat(shards), self.n_components, generators[0])
        return whole.split([len(shard) for shard in shards])[team.rank].to(X)

    def _joint(self, X: ArrayLike) -> Tensor:
        X = self._points(X, self.means)
        # Copies, so that a later batch's update cannot spoil this call's backward pass.
        components = Components(*(x.clone() for x in (self.weights, self.means, self.precisions)))
        return components.joint(X.reshape(-1, self.n_features)).view(
            *X.shape[:-1], self.n_components
        )

    def _running(self, dtype: torch.dtype) -> Moments:
        return Moments(
            *(x.to(dtype) for x in (self.weights, self.means, self.empirical_covariances))
        )

    def _track(self, stats: Moments, precisions: Tensor) -> None:
        running = Moments(self.weights, self.means, self.empirical_covariances)
        track(running, self.num_batches_tracked, stats, self.momentum, ~precisions.isnan().any())
        self._stale = True
        if can_read_values() and is_capturing(self.means.device):
            self._in_graph = True

    def _store(self, stats: Moments) -> None:
        self.weights.copy_(stats.weights)
        self.means.copy_(stats.means)
        self.empirical_covariances.copy_(stats.covariances)
        self.num_batches_tracked.add_(1)

    def _refresh(self) -> None:
        if self._stale or self._in_graph:
            with torch.no_grad():
                stats = self._running(torch.promote_types(self.means.dtype, torch.float32))
                result = self.layer.solve(
                    with_ridge(stats, self.reg_covar), strength(stats.weights)
                )
                self.solved_precisions.copy_(result.precision)
            self._stale = False

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._refresh()
        super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._stale = False
