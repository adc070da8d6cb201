"""A Gaussian mixture with sparse precisions: its arguments, its buffers and its methods."""

import math
import numbers
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions
from typing_extensions import Self, Unpack

from .._core.frozen import Fitted, FrozenGaussian, freeze
from .._core.result import Result
from .._core.settings import LayerOptions, Settings
from .._core.signatures import lists_options
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    can_read_values,
    column_names,
)
from .._foundations.errors import ConvergenceWarning, check_choice, check_count, warn
from .._foundations.forks import fork_safe
from .._foundations.gaussian import Factor, check_df, refuse_student
from .._foundations.linalg import diagonal
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar
from .._foundations.renamed import formerly_weights
from .._foundations.stored import metadata_in, plain_names
from .._kernels.common.dispatch import takes_cpu_route
from .._samples.covariance import checked_weights
from ..models._joint import SOLVERS, LinkName, read_link
from . import _batches, _buffers, _mixture_batches, _mixture_fit, _stream
from ._advice import Advice
from ._batches import Batch
from ._density import Components, Output, score
from ._em import EM, Fit
from ._fused import Kernels, can_take
from ._memo import Memo
from ._mixture_formats import (
    MATRICES,
    drop_stale_precisions,
    for_each_component,
    migrate_pickle,
    migrate_state_dict,
)
from ._mixture_graphs import certified
from ._mixture_layer import estimate, posterior, report
from ._moments import Moments
from ._objective import EMPTY, RULES, Objective, Rule, costs_of
from ._precision import SparsePrecision
from ._reruns import Journal
from ._running import COUNTS, Running, add_statistics, check_sizes

_RUNNING = *COUNTS, "stale", "weights", "means", MATRICES[0]


class SparseGaussianMixture(torch.nn.Module):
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
        covariance and one precision. With labels, 0 is QDA and 1 is LDA.
    df : float, optional
        Make the components Student's t with so many degrees of freedom. Fitting then gives outliers
        less weight, which costs a training batch three solves in place of one.
    alpha_rule : {"same", "inverse_share"}
        Every component gets ``alpha``, or one that holds a share π gets ``alpha / (K·π)``, under
        which small components tend to die. A state dict brings its own rule.
    coupling : float
        Above 0, it ties the components' graphs by ``link``, as ``models.joint`` does. The layer
        then starts each solve cold, and waits for the device.
    link : {"group", "fused", "sequence"}
    reg_covar : float
        Added to each covariance's diagonal, and scaled as ``alpha`` is.
    momentum : float or None
        A batch's share of the running statistics. With None, every sample counts once.
    synchronize : bool
        In training mode, pool the batch's statistics over the ranks of ``process_group``, by
        default all, as ``SyncBatchNorm`` does. ``fit`` always uses this rank's samples alone.
    learn_alpha, warm_start, solver, device, dtype, other options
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

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 200, seed=0)
    >>> X[100:] += 10
    >>> mixture = tg.nn.SparseGaussianMixture(2, 4, 0.1).fit(X, seed=0)
    >>> mixture.predict(X).bincount().tolist()
    [100, 100]
    """

    # All that decides a score is in the buffers, so a copy or an average of those is a mixture.
    weights: Tensor
    means: Tensor
    empirical_covariances = for_each_component("empirical_covariances")
    solved_precisions = for_each_component("solved_precisions")
    # Exactly 0 while solved_precisions holds the precisions, as after a fit, whose debiasing cannot
    # be had from the statistics. Otherwise they are solved when read. Only zeros average to 0.
    stale: Tensor
    rule_index: Tensor  # It carries alpha_rule through a state dict.
    format_version: Tensor
    num_batches_tracked: Tensor
    _n_seen: Tensor
    _mean_residue: Tensor
    layer: SparsePrecision
    n_components: int
    n_features: int
    reg_covar: float
    momentum: float | None
    history: list[float]
    _rule: Rule
    _memo: Memo
    _posteriors: Journal
    # These stand for what an earlier release's pickle lacks.
    synchronize: bool = False
    process_group: Any = None
    df: float | None = None
    _lost_group = False
    names: tuple[Hashable, ...] | None = None
    converged: bool | None = None
    coupling: float = 0.0
    link: LinkName = "group"
    pooling: float = 0.0
    _was_alive: np.ndarray | None = None  # The components with weight, when last looked at.
    _fit_set_mode = False  # Is it in evaluation mode only because fit put it there?

    @lists_options()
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
        if not (isinstance(pooling, numbers.Real) and 0 <= pooling <= 1):
            raise ValueError(f"pooling is {pooling!r}: use a number from 0 to 1.")
        is_tied = Objective(layer, reg_covar, alpha_rule, coupling, link, pooling, df).is_tied
        kept = 1 if is_tied else n_components
        check_df(df)
        check_sizes(kept, n_features, reg_covar, momentum, layer.base_alpha)
        super().__init__()
        layer._in_layer, place = True, layer.base_alpha.device
        self.layer, self.n_features, self.df = layer, n_features, df
        self._memo = Memo()
        self._advice: Advice = Advice()
        self.reg_covar, self.momentum = reg_covar, momentum
        self.synchronize, self.process_group = synchronize, process_group
        _buffers.add_format(self, place)
        self.n_components, self._rule, self._posteriors = n_components, alpha_rule, Journal()
        self.coupling, self.link, self.pooling = coupling, link, pooling
        self._check_coupling()
        self.register_buffer("rule_index", torch.tensor(0, device=place))
        shapes = {"stale": (), "weights": (n_components,), "means": (n_components, n_features)}
        matrices = dict.fromkeys(MATRICES, (kept, n_features, n_features))
        add_statistics(self, layer, **shapes, **matrices, _mean_residue=shapes["means"])
        self._reset()

    @property
    def alpha_rule(self) -> Rule:
        return self._rule

    @alpha_rule.setter
    def alpha_rule(self, rule: Rule) -> None:
        if rule not in RULES:
            raise ValueError(f"alpha_rule is {rule!r}: use 'same' or 'inverse_share'")
        self._rule = rule
        self.rule_index.fill_(RULES.index(rule))

    @property
    def precisions(self) -> Tensor:
        if can_read_values() and self.layer.waits and not self.stale:
            return self.solved_precisions
        return self._memo.tensor(self, _precisions).expand(self.n_components, -1, -1)

    @property
    def alive(self) -> Tensor:
        return self.weights > 0

    @property
    def n_iter(self) -> int:
        return len(self.history)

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
        count = self.n_components
        try:
            batch = self._batch(X, responsibilities, self.training)
            n, kernels = batch.size(), batch.kernels
            stats, result = estimate(
                self._objective, batch, n, count, self._stays_tied(), self.training
            )
        except ValueError:
            _mixture_batches.explain(self, X, responsibilities)
            raise
        if self.training:
            self._track(stats, n, result, kernels)
            self._advice.on_scoring(self.layer, queries is not None)
        if queries is None:
            return score(batch.points, stats, result, self.df, Output.MIXTURE, kernels)
        points = _batches.read_points(self, queries, batch.points, self.names)
        rows = points.reshape(-1, self.n_features)
        kernels = kernels if len(rows) and can_take(kernels, rows, batch.points) else None
        logits = score(rows, stats, result, self.df, Output.JOINT, kernels).T
        return logits.reshape(*points.shape[:-1], count)

    @fork_safe
    @formerly_weights("sample_weights")
    @torch.no_grad()
    def fit(
        self,
        X: ArrayLike,
        *,
        sample_weights: ArrayLike = None,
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
        sample_weights : array-like, ``(n,)``, optional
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
        _mixture_fit.check_options(n_init, max_iter, tol, supervised, labels)
        data = _mixture_fit.read(self, X, sample_weights, labels, means)
        starts = data.starts(self.n_components, n_init, seed)
        em = EM(data.points, data.weights, data.size, self._objective, debias, self._stays_tied())
        with progress_bar("EM", None, "iterations", progress) as bar:
            runs = (em.run(start, max_iter, tol, bar, supervised) for start in starts)
            self._adopt(max(runs, key=lambda run: run.history[-1]), data.size, max_iter)
        self.names = column_names(X)
        return self

    @fork_safe
    @torch.no_grad()
    def update(self, X: ArrayLike, labels: ArrayLike = None) -> Self:
        """Add ``(n, p)`` samples to the running statistics, in either mode.

        Make the layer with ``momentum=None`` to count every sample once. With ``synchronize``, all
        the ranks call this together, and one that has run out passes no rows. The moments are the
        plain ones even under ``df``, whose weights would need a solve.

        Parameters
        ----------
        labels : array-like, ``(n,)`` integers or ``(n, K)`` responsibilities, optional
            With these, nothing is solved. By default they are the running mixture's E-step, which
            has to solve for its precisions.
        """
        self._stays_tied()
        _mixture_batches.explain(self, X, labels)  # No solve follows that would find a fault.
        batch = self._batch(X, labels, True, least=0)
        least = 0.0 if self.momentum is None else self._least_weight
        _stream.add(self._running, self._mean_residue, batch, self.momentum, least)
        return self

    @fork_safe
    def freeze(self, sparse: bool | None = None) -> FrozenGaussian:
        """Return a module that scores as evaluation mode does now, and holds no solver.

        It is stored sparse if ``sparse`` says so, or with None if that at least halves its size. A
        mixture that has seen no data gives an empty one, ready to load a state dict.
        """
        if not self._running.has_learnt():
            return FrozenGaussian().to(self.means)
        return _frozen(self, self.means.dtype, sparse)

    def log_prob(self, X: ArrayLike) -> Tensor:
        """Return the log-density of ``(..., p)`` points."""
        return self._joint(X).logsumexp(0)

    def predict_proba(self, X: ArrayLike) -> Tensor:
        """Return each point's ``(..., K)`` posterior over the components."""
        self._check_fitted("predict_proba")
        return self._joint(X).softmax(0).movedim(0, -1).contiguous()

    def predict(self, X: ArrayLike) -> Tensor:
        """Return each point's most probable component.

        A point that has none is an error. Where that cannot be raised, as with ``wait=False`` or
        under ``torch.compile``, it gets −1.
        """
        self._check_fitted("predict")
        best, labels = self._joint(X).max(0)
        lost = ~best.isfinite()
        if self.layer.waits and can_read_values() and lost.any():
            raise ValueError(
                f"Row {int(lost.flatten().nonzero()[0])} of X is not finite, or is too large to "
                "score, so it has no component. Drop or impute it."
            )
        return labels.masked_fill(lost, -1)

    def sample(self, n: int = 1) -> Tensor:
        """Draw ``(n, p)`` points, from torch's random state."""
        return self._components(self.precisions).sample(n)

    def to_distribution(self) -> distributions.MixtureSameFamily:
        """Return the mixture as it is now, as a torch distribution."""
        refuse_student(self.df)
        precisions = self.precisions.clone()
        normals = Factor.of(precisions).distribution(self.means.clone(), precisions)
        # torch would raise a probability of 0 to its epsilon.
        choice = distributions.Categorical(logits=self.weights.log())
        return distributions.MixtureSameFamily(choice, normals)

    @torch.no_grad()
    def graphs(self) -> Result:
        """Return ``precisions`` as a batch of K results, with the variables' names.

        Each gap is for the graphical lasso of that component's covariance. A debiased precision
        does not solve that, and so is not ``converged``. With a coupling, this is one
        ``JointResult``, whose gap is the joint model's.
        """
        self._check_fitted("graphs")
        results = certified(self._objective, self.precisions.clone(), *self._problem())
        return replace(results, names=self.names)

    def n_parameters(self) -> int:
        """Count the living components' weights, means, variances and edges."""
        self._check_fitted("n_parameters")
        count, p = int(self.alive.sum()), self.n_features
        distinct = self.precisions[:1] if self._objective.is_tied else self.precisions[self.alive]
        return count - 1 + count * p + (int(distinct.count_nonzero()) + len(distinct) * p) // 2

    @formerly_weights("sample_weights")
    def bic(self, X: ArrayLike, sample_weights: ArrayLike = None) -> float:
        """Return −2·log-likelihood + ``n_parameters()``·log n. A weight of 2 is two samples."""
        deviance, n = self._deviance(X, sample_weights)
        return deviance + self.n_parameters() * math.log(n)

    @formerly_weights("sample_weights")
    def aic(self, X: ArrayLike, sample_weights: ArrayLike = None) -> float:
        """Return −2·log-likelihood + 2·``n_parameters()``."""
        return self._deviance(X, sample_weights)[0] + 2 * self.n_parameters()

    @staticmethod
    def imbalance(responsibilities: Tensor) -> Tensor:
        """Return a loss that keeps a gating network from starving a component.

        It is the divergence of an even split from the mean of the ``(n, K)`` responsibilities: 0 if
        they are even, and without bound as one empties.
        """
        wide = responsibilities.to(torch.promote_types(responsibilities.dtype, torch.float32))
        return -(wide.mean(0) * wide.shape[1]).clamp_min(1e-30).log().mean()

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Any]]:
        self._memo.note(self)
        return super().named_modules(*args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        self._fit_set_mode = False
        return super().train(mode)

    def reset_parameters(self) -> None:
        """Forget all that was learnt, and restore the values that the layer was made with."""
        self._reset()
        self.layer.reset_parameters()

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
        buffers = self.weights, self.means, *self._matrices
        for buffer, value in zip(buffers, (*fit.stats, fit.precisions), strict=True):
            buffer.copy_(value)
        self.stale.zero_()
        if (size := self._running.samples) is not None:
            size.copy_(n)
        self.num_batches_tracked.add_(1)
        self._n_seen.copy_(n.round().clamp_min(1))
        self._was_alive = None
        self.history, self.converged = fit.history, fit.converged
        was_training = self.training or self._fit_set_mode
        self.eval()
        self._fit_set_mode = was_training
        if not fit.converged:
            warn(
                f"EM did not settle in {max_iter} iterations: raise max_iter or tol.",
                ConvergenceWarning,
            )
        report(~self.alive.cpu().numpy(), "Use fewer components, a smaller alpha, or more starts.")
        self.layer.warn_of_units(*self._problem()[:2], fit.precisions)

    @torch.no_grad()
    def _deviance(self, X: ArrayLike, weights: ArrayLike) -> tuple[float, float]:
        weights = by_rows(weights, "sample_weights", X)
        scores = self.log_prob(X).reshape(-1, 1).cpu().double()
        counts = torch.ones_like(scores) if weights is None else checked_weights(weights, scores)
        if not ((scores.isfinite() | (counts == 0)).all() and counts.sum() > 0):
            raise ValueError("X needs at least one sample, and all of them finite.")
        return -2 * float((scores * counts)[counts > 0].sum()), float(counts.sum())

    @property
    def _objective(self) -> Objective:
        coupling = 0.0 if self.pooling == 1 else self.coupling  # Tied graphs agree already.
        settings = self.reg_covar, self._rule, coupling, self.link, self.pooling, self.df
        return Objective(self.layer, *settings)

    @property
    def _matrices(self) -> list[Any]:
        """The covariances and the precisions, as they are kept."""
        return [self._buffers[name] for name in MATRICES]

    @property
    def _running(self) -> Running:
        buffers: Any = map(self._buffers.get, _RUNNING)
        return Running(*buffers)

    @property
    def _least_weight(self) -> float:
        return EMPTY**2 / self.n_components * (self._rule == "same")

    def _state(self) -> tuple[list[Any], list[Tensor]]:
        settings, tensors = self._modules["layer"]._state()  # type: ignore[union-attr, operator]
        settings += self.reg_covar, self.df, self._rule, self.coupling, self.link, self.pooling
        buffers: Any = self._buffers
        stale = buffers["stale"]
        matrices: tuple[str, ...] = MATRICES
        if takes_cpu_route(stale.device):  # Only one of them decides the scores.
            settings.append(is_fitted := not stale.item())
            matrices = (MATRICES[is_fitted],)
        else:
            tensors.append(stale)
        statistics = map(buffers.get, ("running_samples", "weights", "means", *matrices))
        return settings, tensors + [x for x in statistics if x is not None]

    def _stays_tied(self) -> bool:
        """Say whether it keeps one covariance. If ``pooling`` has been lowered, it stops that."""
        if len(self._matrices[0]) == self.n_components:
            return False
        if not (is_tied := self._objective.is_tied):
            for name in MATRICES:
                self._buffers[name] = getattr(self, name).clone()
        return is_tied

    def _problem(self) -> tuple[Tensor, Tensor, Tensor]:
        objective, running = self._objective, self._running
        covariances = running.covariances if objective.is_tied else self.empirical_covariances
        stats = Moments(self.weights, self.means, covariances)
        return *objective.problem(stats, running.samples), self.weights.clone()

    def _batch(self, X: Tensor, given: Tensor | None, learns: bool, least: int = 1) -> Batch:
        """Read a batch, with the responsibilities that are given or else the E-step's."""
        batch = _mixture_batches.read(self, X, given, learns, least)
        if given is not None or not learns or (batch.team is None and not len(batch.points)):
            return batch
        has_learnt, count, waits = self._running.has_learnt(), self.n_components, self.layer.waits
        found = posterior(batch, self._expect, has_learnt, count, waits, self._posteriors)
        return batch._replace(responsibilities=found.to(batch.points.dtype))

    def _expect(self, X: Tensor) -> Tensor:
        objective, precisions = self._objective, self.precisions
        costs = costs_of(precisions, objective.rates(precisions))
        return objective.charged(self._joint(X, precisions), costs).softmax(0).T

    def _track(self, stats: Moments, n: Tensor | int, result: Result, kernels: Kernels) -> None:
        least = self._least_weight
        self._running.track(stats, n, self.momentum, result.gap, kernels, least)
        if self.layer.may_look(self.means) and least and self.momentum != 1:
            before, alive = self._was_alive, np.array(self.weights.tolist()) > 0
            self._was_alive = alive
            if before is not None:
                report(before & ~alive, "Add imbalance(responsibilities) to the loss.")

    def _components(self, precisions: Tensor) -> Components:
        factor = Factor.of(precisions[:1] if self._objective.is_tied else precisions)
        # Copies, so that a later batch's update cannot spoil this call's backward pass.
        return Components(self.weights.clone(), self.means.clone(), factor, self.df)

    def _joint(self, X: ArrayLike, precisions: Tensor | None = None) -> Tensor:
        """Return the ``(K, ...)`` log-densities of points and components."""
        points = _batches.read_points(self, X, self.means, self.names)
        buffers: Any = self._buffers
        is_learnt = any(buffers[name].requires_grad for name in ("weights", "means", MATRICES[1]))
        if precisions is None and not is_learnt and self._memo.keeps(self):
            joint = self._memo.get(self, _frozen, points.dtype, False)._joint(points)
        else:
            remedy = "Score a part of the points at a time."
            _mixture_batches.require_room(self, points, 3, "Scoring", remedy)
            components = self._components(self.precisions if precisions is None else precisions)
            joint = components.joint(points.reshape(-1, self.n_features))
        return joint if points.ndim == 2 else joint.view(self.n_components, *points.shape[:-1])

    def _check_fitted(self, method: str) -> None:
        if not (self.layer.waits and can_read_values()) or self.num_batches_tracked:
            return
        if not self._running.has_learnt():
            raise ValueError(
                f"{method} needs a mixture that has seen data. Call fit, pass it a batch in "
                "training mode, or load a state dict."
            )

    def _reset(self) -> None:
        self.format_version.fill_(_buffers.FORMAT)
        self._running.reset()
        self._mean_residue.zero_()
        diagonal(self._matrices[1].zero_()).fill_(1)
        self.stale.zero_()
        self.alpha_rule, self.names = self._rule, None
        self.history = []
        self.converged = self._was_alive = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        drop_stale_precisions(self._buffers)
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.names is not None:
            metadata_in(destination, prefix)["names"] = plain_names(self.names)

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: Any, prefix: str, metadata: Any, *args: Any
    ) -> None:
        self._was_alive = None
        migrate_state_dict(state_dict, prefix, len(self._matrices[0]))
        with _buffers.loading(self, state_dict, prefix):
            super()._load_from_state_dict(state_dict, prefix, metadata, *args)
        if prefix + "rule_index" in state_dict and not self.rule_index.is_meta:
            self._rule, self.names = RULES[int(self.rule_index)], metadata.get("names")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._memo = Memo()
        with _buffers.casting(self, self._reset):
            return super()._apply(fn, recurse)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return _batches.copy_sharing_group(self, memo)

    def __getstate__(self) -> dict[str, Any]:
        drop_stale_precisions(self._buffers)
        parts = dict.fromkeys(("_memo", "_advice", "_posteriors", "_was_alive"))
        return super().__getstate__() | _batches.without_group(self) | parts

    def __setstate__(self, state: dict[str, Any]) -> None:
        migrate_pickle(state)
        super().__setstate__(state)
        _buffers.upgrade(self)
        self.layer._in_layer = True
        self._memo, self._advice, self._posteriors = Memo(), Advice(), Journal()


def _precisions(owner: SparseGaussianMixture) -> Tensor:
    """Return the precisions as they are kept. Where ``stale`` cannot be read, it solves anyway."""
    is_readable = can_read_values() and owner.layer.waits
    if is_readable and not owner.stale:
        return owner._matrices[1]
    solved = owner._objective.solve(None, *owner._problem()).precision.to(owner.means.dtype)
    return solved if is_readable else solved.where(owner.stale != 0, owner._matrices[1])


@torch.no_grad()
def _frozen(
    owner: SparseGaussianMixture, dtype: torch.dtype, sparse: bool | None
) -> FrozenGaussian:
    precisions = owner.precisions[:1] if owner._objective.is_tied else owner.precisions
    names = owner.names or owner.layer.names
    fitted = Fitted(precisions.shape[:1], owner.means.to(dtype), owner.weights, owner.df, names)
    return freeze([precisions], fitted, sparse)
