"""The sparse Gaussian mixture, as scikit-learn's ``GaussianMixture`` is used."""

import numbers
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import _check_sample_weight, check_is_fitted
from typing_extensions import Self

from .. import nn
from .._core.result import Result
from .._core.scaling import Scale, Shrinkage
from .._foundations import errors
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    column_names,
    home_device,
    with_names,
)
from .._foundations.errors import Labels, check_count, warn
from .._foundations.linalg import accurate_inverse
from .._foundations.matching import as_matrix, by_rows, classes_of
from .._samples.codes import warn_of_codes
from ..models._joint import LinkName
from ..nn._objective import Rule
from ._base import Formatted, validated


class SparseGaussianMixture(DensityMixin, Formatted):
    """A Gaussian mixture with a graphical lasso for each component.

    Parameters
    ----------
    n_components, tol, reg_covar, max_iter, n_init, means_init, random_state, warm_start
        As in scikit-learn.
    alpha : float or array-like
        The penalty, by default in the units of the covariance.
    supervised : bool
        Take the components to be the classes of ``y``, whatever ``n_components`` is. That makes
        this a classifier: QDA, or LDA with ``pooling=1``. ``score`` is still the log-density.
    scale, shrinkage, pooling, df
        As for ``nn.SparseGaussianMixture``.
    verbose : bool
        Show a progress bar.
    penalize_diagonal, alpha_rule, coupling, link, debias, solver, device
        As for ``nn.SparseGaussianMixture`` and its ``fit``.

    Attributes
    ----------
    weights_, means_, covariances_, precisions_, converged_, n_iter_, lower_bound_, lower_bounds_
        As in scikit-learn. The bounds are values of the penalised objective.
    classes_ : ndarray
        If ``supervised``, each component's label.
    graphs_ : Result
        One for each component, with ``edges()``.
    module_ : nn.SparseGaussianMixture
        On the CPU.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 200, seed=0)
    >>> X[100:] += 10
    >>> model = tg.estimators.SparseGaussianMixture(2, 0.1, random_state=0).fit(X)
    >>> model.weights_.round(2).tolist()
    [0.5, 0.5]
    """

    module_: nn.SparseGaussianMixture
    coupling: float = 0.0  # For a pickle that has none.
    link: LinkName = "group"
    scale: Scale = "absolute"
    shrinkage: Shrinkage = 0.0
    pooling: float = 0.0
    df: float | None = None
    supervised: bool = False

    def __init__(
        self,
        n_components: int = 1,
        alpha: ArrayLike = 0.01,
        *,
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        max_iter: int = 100,
        n_init: int = 1,
        means_init: ArrayLike = None,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: bool | int = False,
        penalize_diagonal: bool = True,
        alpha_rule: Rule = "same",
        coupling: float = 0.0,
        link: LinkName = "group",
        debias: bool = False,
        supervised: bool = False,
        pooling: float = 0.0,
        df: float | None = None,
        scale: Scale = "absolute",
        shrinkage: Shrinkage = 0.0,
        solver: str = "auto",
        device: DeviceLike = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.means_init = means_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.penalize_diagonal = penalize_diagonal
        self.alpha_rule = alpha_rule
        self.coupling = coupling
        self.link = link
        self.debias = debias
        self.scale, self.shrinkage = scale, shrinkage
        self.supervised, self.pooling, self.df = supervised, pooling, df
        self.solver = solver
        self.device = device

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None) -> Self:
        """Fit to ``(n, p)`` samples. ``y`` is ignored, unless ``supervised``."""
        sample_weight, count, labels = (
            by_rows(sample_weight, "sample_weight", X),
            self.n_components,
            None,
        )
        if self.supervised:
            if y is None:
                raise ValueError("supervised=True needs each sample's class: call fit(X, y).")
            self.classes_, labels = classes_of(y, X)
            count = len(self.classes_)
        names, X = column_names(X), validated(self, X, ensure_min_samples=2)
        warn_of_codes(as_tensor(X, "X"), Labels((), names))
        if sample_weight is not None:
            sample_weight = _check_sample_weight(
                as_tensor(sample_weight, "sample_weight").cpu().numpy(), X, ensure_non_negative=True
            )
        narrow = home_device(None, self.device).type == "mps"
        module = nn.SparseGaussianMixture(
            count,
            X.shape[1],
            as_matrix(self.alpha, "alpha", names),
            pooling=self.pooling,
            df=self.df,
            scale=self.scale,
            shrinkage=self.shrinkage,
            alpha_rule=self.alpha_rule,
            coupling=self.coupling,
            link=self.link,
            reg_covar=self.reg_covar,
            solver=self.solver,
            device=self.device or "cpu",
            dtype=torch.float32 if narrow else torch.float64,
            penalize_diagonal=self.penalize_diagonal,
        )
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        resumes = self.warm_start and np.shape(getattr(self, "means_", ())) == module.means.shape
        if resumes and labels is None:
            labels = self.module_.predict_proba(X).numpy()
        with warnings.catch_warnings():  # scikit-learn's users filter its own kind, given below.
            warnings.filterwarnings("ignore", "EM did not settle", errors.ConvergenceWarning)
            module.fit(
                with_names(as_tensor(X, "X").to(module.means.dtype), names),
                sample_weights=sample_weight,
                labels=labels,
                means=self.means_init if labels is None else None,
                supervised=self.supervised,
                n_init=self.n_init if labels is None else 1,
                max_iter=self.max_iter,
                tol=self.tol,
                debias=self.debias,
                seed=seed,
                progress=bool(self.verbose) or None,
            )
        self.module_ = module.cpu()
        self.weights_, self.means_, self.precisions_ = (
            x.double().numpy().copy() for x in (module.weights, module.means, module.precisions)
        )
        self.covariances_ = accurate_inverse(module.precisions).double().numpy()
        self.converged_, self.n_iter_ = module.converged, module.n_iter
        self.lower_bound_, self.lower_bounds_ = module.history[-1], list(module.history)
        if not self.converged_:
            warn(
                f"EM did not converge within max_iter={self.max_iter}: raise max_iter or tol.",
                ConvergenceWarning,
            )
        return self

    @property
    def graphs_(self) -> Result:
        check_is_fitted(self)
        return self.module_.graphs()

    def fit_predict(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None
    ) -> np.ndarray:
        """Fit, and return each sample's most probable component."""
        return self.fit(X, y, sample_weight=sample_weight).predict(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return each sample's most probable component, or if ``supervised`` its class."""
        X = self._read(X)
        found = self.module_.predict(X).numpy()
        return self.classes_[found] if self.supervised else found

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each sample's posterior over the components."""
        X = self._read(X)
        return self.module_.predict_proba(X).numpy()

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return each sample's log-density."""
        X = self._read(X)
        return self.module_.log_prob(X).numpy()

    def score(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None) -> float:
        """Return the mean log-density."""
        return float(
            np.average(self.score_samples(X), weights=by_rows(sample_weight, "sample_weight", X))
        )

    def bic(self, X: ArrayLike) -> float:
        """Return the Bayesian information criterion, which counts edges and not all entries."""
        X = self._read(X)
        return self.module_.bic(X)

    def aic(self, X: ArrayLike) -> float:
        """Return Akaike's criterion, counted likewise."""
        X = self._read(X)
        return self.module_.aic(X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw samples, and return them with their components, in order of component."""
        check_is_fitted(self)
        check_count("n_samples", n_samples, 1)
        generator = check_random_state(self.random_state)
        counts = generator.multinomial(n_samples, self.weights_ / self.weights_.sum())
        draws = map(generator.multivariate_normal, self.means_, self.covariances_, counts)
        points, labels = np.vstack(list(draws)), np.repeat(np.arange(len(counts)), counts)
        if self.df is not None:
            spread = np.sqrt(generator.chisquare(self.df, (n_samples, 1)) / self.df)
            points = self.means_[labels] + (points - self.means_[labels]) / spread
        return points, labels

    def _read(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validated(self, X, reset=False)
