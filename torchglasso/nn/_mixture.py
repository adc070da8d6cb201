"""A Gaussian mixture with sparse precisions, and its fit to a data set by EM."""

import itertools
import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._core.settings import LayerOptions, Settings
from .._core.signatures import lists_options
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    column_names,
    in_order,
    with_names,
)
from .._foundations.errors import ConvergenceWarning, check_choice, check_count, warn
from .._foundations.forks import fork_safe
from .._foundations.matching import by_rows
from .._foundations.progress import progress_bar
from .._foundations.random import seed_from
from .._foundations.renamed import formerly_weights
from .._samples.covariance import checked_samples, checked_weights
from ..models._joint import SOLVERS, LinkName, read_link
from . import _starts
from ._em import EM, Fit
from ._mixture_layer import MixtureLayer
from ._objective import Rule
from ._precision import SparsePrecision
from ._reruns import Journal

_FITTING_TABLES = 8  # The (n, K) arrays that k-means or a step of EM holds.


class SparseGaussianMixture(MixtureLayer):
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
        then starts each solve cold, and waits for the device.
    link : {"group", "fused", "sequence"}
    reg_covar : float
        Added to each covariance's diagonal, and scaled as ``alpha`` is.
    momentum : float or None
        A training batch's share of the running statistics. With None, all batches count alike.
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

    history: list[float]
    converged: bool | None = None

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
        check_count("n_init", n_init, 1)
        check_count("max_iter", max_iter, 1)
        if not (isinstance(tol, numbers.Real) and tol >= 0):
            raise ValueError(f"tol is {tol!r}: use a number, at least 0, such as 1e-4")
        if supervised and (labels is None or n_init > 1):
            raise ValueError("supervised=True needs labels, and has one start: leave n_init at 1.")
        names, count = column_names(X), self.n_components
        points = self._points(with_names(checked_samples(X, None, None)[0][...], names), self.means)
        shares = points.new_ones(len(points))
        if sample_weights is not None:
            shares = checked_weights(by_rows(sample_weights, "sample_weights", X), points).squeeze(
                -1
            )
        if points.ndim != 2 or shares.ndim != 1 or shares.count_nonzero() < count:
            raise ValueError(
                f"X must be (n, p), with a sample for each of {count} components, not counting "
                "those of weight zero."
            )
        self._require_room(points, _FITTING_TABLES, "Fitting", "Fit to a part of the samples.")
        if means is not None:
            means = in_order(means, "means", names)
        given = _starts.given(by_rows(labels, "labels", X), means, count, points)
        n = shares.sum()
        if sample_weights is not None:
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

    def _reset(self) -> None:
        super()._reset()
        self.history = []
        self.converged = None
