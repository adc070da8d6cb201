"""What the estimators share: scikit-learn's conventions, on the way in and on the way out."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from torch.utils import _pytree

from .._foundations.arrays import (
    ArrayLike,
    DeviceLike,
    as_tensor,
    column_names,
    home_device,
    with_names,
)
from .._foundations.errors import warn
from .._foundations.stored import check_format
from .._problem.result import Result
from .._problem.settings import Progress, Settings
from .._samples.covariance import empirical_covariance, looks_like_covariance
from .._solve import check_name, run_quietly

_FORMAT = 1
_TIGHTEST = 1e-20  # Of a gap per variable.


class Formatted(BaseEstimator):
    """Its pickles say which format they are in."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(super().__getstate__(), _format=_FORMAT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state.pop("_format"), _FORMAT, "estimator")
        super().__setstate__(state)


def validated(estimator: BaseEstimator, X: ArrayLike, **checks: Any) -> np.ndarray:
    """Return X in float64, once it has passed our checks and scikit-learn's."""
    if isinstance(X, Tensor) or hasattr(X, "iloc"):  # This names a column that holds text.
        values = as_tensor(X, "X").detach().cpu().double().numpy()
        X = values if isinstance(X, Tensor) or X.ndim == 1 else type(X)(values, columns=X.columns)
    return validate_data(estimator, X, dtype=np.float64, **checks)


class Base(Formatted, EmpiricalCovariance):
    """``tol`` is scikit-learn's, a bound on the whole duality gap, and missing it is what warns.

    A gap of ε leaves errors near √ε in Θ, so the solver aims to bring those within ``tol``.
    """

    tol: float
    max_iter: int
    verbose: bool | int
    assume_centered: bool
    penalize_diagonal: bool
    solver: str
    device: DeviceLike
    warm_start: bool

    @property
    def costs_(self) -> list[tuple[float, float]]:
        """Each iteration's objective and gap. Recording is slow, so the first read solves again."""
        check_is_fitted(self)
        if not self._costs:
            S, alpha, options = self._last_call
            settings = replace(Settings(**options), tol=0.0, max_iter=self.n_iter_)
            self._costs += _recorded(S, alpha, settings, False)[1]
        return self._costs

    def _read(self, X: ArrayLike, precomputed: bool = False) -> tuple[np.ndarray, Tensor]:
        """Check X. Return it as an array, and its covariance."""
        names = column_names(X)
        X = validated(self, X, ensure_min_features=2, ensure_min_samples=2)
        samples = as_tensor(X, "X")
        if not precomputed and looks_like_covariance(samples):
            warn(
                "X is square and symmetric, as a covariance is, but it is being read as samples. "
                'For a covariance, use GraphicalLasso(covariance="precomputed").',
                UserWarning,
            )
        centred = precomputed or self.assume_centered
        self.location_ = np.zeros(X.shape[1]) if centred else X.mean(axis=0)
        S = (
            samples.clone()
            if precomputed
            else empirical_covariance(samples, assume_centered=centred)
        )
        return X, with_names(S, names)

    def _settings(self, p: int) -> Settings:
        for name in ("tol", "enet_tol"):
            value = getattr(self, name, 1)
            if not (isinstance(value, numbers.Real) and float(value) > 0):
                raise ValueError(f"{name} is {value!r}: use a number above 0")
        if getattr(self, "mode", "cd") not in ("cd", "lars"):
            raise ValueError(f"mode is {vars(self)['mode']!r}: use 'cd' or 'lars'")
        check_name(self.solver)
        tol = min(self.tol, 1e100)
        return Settings(
            penalize_diagonal=self.penalize_diagonal,
            tol=min(tol / p, max(tol**2 / (10 * p), _TIGHTEST)),
            max_iter=self.max_iter,
            solver=self.solver,
            device=self.device,
            dtype=torch.float32 if home_device(None, self.device).type == "mps" else None,
        )

    def _solve(self, S: Tensor, alpha: ArrayLike) -> None:
        """Solve, and set the attributes."""
        settings = self._settings(len(S))
        last = getattr(self, "result_", None)
        if self.warm_start and last is not None and last.precision.shape == S.shape:
            settings = replace(settings, init=last)
        alpha = as_tensor(alpha, "alpha").detach().cpu().clone()
        if alpha.ndim > 2:
            raise ValueError(f"alpha has shape {tuple(alpha.shape)}: use a number, or (p, p).")
        if self.verbose:
            result, costs = _recorded(S, alpha, settings, True)
        else:
            result, costs = run_quietly(S, alpha, settings)[0], []
        self._warn_if_short(float(result.gap) * len(S), "graphical_lasso")
        self._last_call, self._costs = (S, alpha, dict(vars(settings))), costs
        if not result.precision.is_cpu:
            result = _pytree.tree_map(Tensor.cpu, result)
        self.result_ = result
        self.covariance_, self.precision_, self.partial_correlation_ = (
            x.double().numpy().copy()
            for x in (result.covariance, result.precision, result.partial_correlation)
        )
        self.n_iter_ = int(result.n_iter)

    def _warn_if_short(self, gap: float, subject: str) -> None:
        if gap > self.tol:
            warn(
                f"{subject}: did not converge within max_iter={self.max_iter}: dual gap: "
                f"{gap:.3e}. The precision is still positive definite. Raise max_iter or tol.",
                ConvergenceWarning,
            )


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

    result, _ = run_quietly(S, alpha, replace(settings, callback=record))
    if not costs:
        record(result)
    return result, costs
