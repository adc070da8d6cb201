"""What the estimators share: scikit-learn's conventions, on the way in and on the way out."""

import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.base import BaseEstimator
from sklearn.covariance import EmpiricalCovariance, log_likelihood
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from torch.utils import _pytree

from .._core.operation import adjusted, run_quietly
from .._core.result import Result, matrix_of
from .._core.scaling import Scale, Shrinkage
from .._core.settings import Progress, Settings
from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    column_names,
    home_device,
    in_order,
    is_batch,
    with_names,
)
from .._foundations.errors import Labels, warn
from .._foundations.matching import as_matrix, by_rows
from .._foundations.stored import check_format
from .._foundations.tables import is_numbering, is_table
from .._lasso import LASSO, check_name
from .._samples.covariance import check_finite, empirical_covariance
from .._samples.origin import with_sample_size

_FORMAT = 2
_TIGHTEST = 1e-20  # Of a gap per variable.
_TINY = 32  # Up to this many variables, twice the digits cost less than checking the input does.


class Formatted(BaseEstimator):
    """Its pickles say which format they are in."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(super().__getstate__(), _format=_FORMAT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.pop("_format"), _FORMAT, "estimator")
        if "early_stop" in self._get_param_names():  # Format 1 had no such argument.
            state.setdefault("early_stop", None)
        super().__setstate__(state)


def validated(
    estimator: BaseEstimator, X: ArrayLike, reset: bool = True, **checks: Any
) -> np.ndarray:
    """Return X in float64, once it has passed our checks and scikit-learn's.

    Unless ``reset``, a table's columns are matched to those that were fitted.
    """
    plain = type(X) is np.ndarray or scipy.sparse.issparse(X)
    if plain or not (is_table(X) or is_batch(X) or isinstance(X, Tensor | np.ma.MaskedArray)):
        return validate_data(estimator, X, reset=reset, dtype=np.float64, **checks)
    names, known = column_names(X), getattr(estimator, "feature_names_in_", None)
    if not reset and known is not None and names is not None and not is_numbering(names):
        values, names = in_order(X, "X", tuple(known)), tuple(known)
    else:
        values = as_tensor(X, "X")
    if values.ndim == 2:
        check_finite(values, Labels((), names))
    array = values.detach().cpu().double().numpy()
    if not reset:
        with warnings.catch_warnings():  # The columns are already matched by name.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return validate_data(estimator, array, reset=False, dtype=np.float64, **checks)
    array = validate_data(estimator, array, dtype=np.float64, **checks)
    if names is not None and all(isinstance(name, str) for name in names):
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return array


class Solving(Formatted):
    """``tol`` is scikit-learn's, a bound on the whole duality gap, and missing it is what warns.

    A gap of ε leaves errors near √ε in Θ, so the solver aims to bring those within ``tol``.
    """

    tol: float
    max_iter: int
    verbose: bool | int
    penalize_diagonal: bool
    solver: str
    device: DeviceLike
    warm_start: bool

    def _settings(self, p: int, power: int = 2) -> Settings:
        for name in ("tol", "enet_tol"):
            value = getattr(self, name, 1)
            if not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} is {value!r}: use a number above 0")
        if getattr(self, "mode", "cd") not in ("cd", "lars"):
            raise ValueError(f"mode is {vars(self)['mode']!r}: use 'cd' or 'lars'")
        check_name(self.solver)
        tol = min(self.tol, 1e50)
        return Settings(
            penalize_diagonal=self.penalize_diagonal,
            tol=min(tol / p, max(tol**power / (10 * p), _TIGHTEST)),
            max_iter=self.max_iter,
            solver=self.solver,
            device=self.device,
            dtype=torch.float32 if home_device(None, self.device).type == "mps" else None,
        )

    def _start_for(self, S: Tensor) -> Result | None:
        last = getattr(self, "result_", None)
        fits = self.warm_start and last is not None and last.precision.shape == S.shape
        return last if fits else None

    def _warn_if_short(self, gap: float, subject: str) -> None:
        if gap > self.tol:
            warn(
                f"{subject}: did not converge within max_iter={self.max_iter}: dual gap: "
                f"{gap:.3e}. The precision is still positive definite. Raise max_iter or tol.",
                ConvergenceWarning,
            )


class Base(Solving, EmpiricalCovariance):
    """An estimator of one precision."""

    assume_centered: bool
    scale: Scale = "absolute"  # For a pickle that has none.
    shrinkage: Shrinkage = 0.0

    @property
    def costs_(self) -> list[tuple[float, float]]:
        """Each iteration's objective and gap. Recording is slow, so the first read solves again."""
        check_is_fitted(self)
        if not self._costs:
            S, alpha, options = self._last_call
            settings = replace(Settings(**options), tol=0.0, max_iter=self.n_iter_)
            self._costs += _recorded(S, alpha, settings, False)[1]
        return self._costs

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """Return the mean log-density of ``(n, p)`` samples."""
        check_is_fitted(self)
        centred = validated(self, X_test, reset=False) - self.location_
        return log_likelihood(centred.T @ centred / len(centred), self.get_precision())

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """Return each sample's squared distance from ``location_``."""
        check_is_fitted(self)
        centred = validated(self, X, reset=False) - self.location_
        return np.einsum("ij,ij->i", centred @ self.get_precision(), centred)

    def error_norm(self, comp_cov: ArrayLike, *args: Any, **kwargs: Any) -> float:
        """As in scikit-learn, with a labelled matrix matched by name."""
        check_is_fitted(self)
        other = matrix_of(comp_cov, "comp_cov", self.result_.names).detach().cpu().numpy()
        return super().error_norm(other, *args, **kwargs)

    def _read(
        self, X: ArrayLike, sample_weight: ArrayLike = None, precomputed: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None, Tensor]:
        """Check X. Return it and any weights as arrays, and its covariance."""
        X = as_matrix(X, "X") if precomputed else X
        names, n = column_names(X), getattr(X, "n_samples", None)
        weights = by_rows(sample_weight, "sample_weight", X)
        X = validated(self, X, ensure_min_features=2, ensure_min_samples=2)
        samples = with_names(as_tensor(X, "X"), names)
        if weights is not None:
            weights = np.asarray(weights.cpu() if isinstance(weights, Tensor) else weights, float)
            if precomputed or weights.shape != (len(X),):
                raise ValueError(
                    f"sample_weight has shape {weights.shape}: pass one weight for each sample, "
                    "and none with a precomputed covariance."
                )
        if precomputed:
            S = with_sample_size(with_names(samples.clone(), names), n)
        else:
            S = empirical_covariance(
                samples, sample_weights=weights, assume_centered=self.assume_centered
            )
        centred = precomputed or self.assume_centered
        self.location_ = np.zeros(X.shape[1]) if centred else np.average(X, 0, weights)
        return X, weights, S

    def _solve(self, S: Tensor, alpha: ArrayLike, adjust: bool = True) -> None:
        """Solve, and set the attributes. Unless told not to, apply ``scale`` and ``shrinkage``."""
        settings = self._settings(len(S), power=4 if len(S) <= _TINY else 2)
        settings = replace(settings, init=self._start_for(S))
        alpha = matrix_of(alpha, "alpha", column_names(S)).detach().cpu().clone()
        if alpha.ndim > 2:
            raise ValueError(f"alpha has shape {tuple(alpha.shape)}: use a number, or (p, p).")
        if adjust:
            (S, alpha), _ = adjusted(
                LASSO, (S, alpha), Settings(scale=self.scale, shrinkage=self.shrinkage)
            )
        if self.verbose:
            result, costs = _recorded(S, alpha, settings, True)
        else:
            result, costs = run_quietly(LASSO, (S, alpha), settings)[0], []
        self._last_call, self._costs = (S, alpha, dict(vars(settings))), costs
        self._adopt(result, "graphical_lasso")

    def _adopt(self, result: Result, subject: str) -> None:
        self._warn_if_short(float(result.gap) * len(result.precision), subject)
        self.result_ = result = on_cpu(result)
        self.covariance_, self.precision_, self.partial_correlation_ = (
            x.double().numpy().copy()
            for x in (result.covariance, result.precision, result.partial_correlation)
        )
        self.n_iter_ = int(result.n_iter)


def on_cpu(result: Result) -> Result:
    return result if result.precision.is_cpu else _pytree.tree_map(Tensor.cpu, result)


def _recorded(
    S: Tensor, alpha: Tensor, settings: Settings, aloud: bool
) -> tuple[Result, list[tuple[float, float]]]:
    """Solve, and list the objectives, with scikit-learn's constant, and the whole gaps."""
    p, costs = len(S), []

    def record(progress: Progress | Result) -> None:
        cost = float(progress.objective) + 2 * p * math.log(2 * math.pi)
        costs.append((cost, float(progress.gap) * p))
        if aloud:
            print(f"Iteration {len(costs)}: cost {cost:.6e}, dual gap {costs[-1][1]:.3e}")

    result, _ = run_quietly(LASSO, (S, alpha), replace(settings, callback=record))
    if not costs:
        record(result)
    return result, costs
