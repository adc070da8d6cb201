"""The graphical lasso at one penalty."""

import sys
from typing import Any

from sklearn import covariance as theirs
from typing_extensions import Self

from .._core.scaling import Scale, Shrinkage
from .._foundations.arrays import ArrayLike, DeviceLike
from .._samples.dependence import warn_of_dependence
from ._base import Base

EPS = sys.float_info.epsilon


class GraphicalLasso(Base, theirs.GraphicalLasso):
    """scikit-learn's ``GraphicalLasso``, with an answer that is always valid and certified.

    Parameters
    ----------
    alpha : float or array-like
        A number, or ``(p, p)`` per edge, in which ``inf`` forces a zero.
    covariance, tol, max_iter, verbose, assume_centered
        As in scikit-learn. The matrix solvers, and so GPUs, need a larger ``max_iter``.
    mode, enet_tol, eps
        Accepted, and of no effect.
    penalize_diagonal, scale, shrinkage, solver, device
        As for ``torchglasso.solve``, but by default the diagonal is free.
    warm_start : bool
        Start each fit from the last.

    Attributes
    ----------
    location_, covariance_, precision_, n_iter_, costs_, n_features_in_, feature_names_in_
        As in scikit-learn.
    partial_correlation_ : ndarray
    result_ : Result
        On the CPU. It has the gap and ``edges()``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> model = tg.estimators.GraphicalLasso(alpha=0.7).fit(X)
    >>> (model.precision_[0] != 0).tolist()
    [True, True, False, False]
    """

    def __init__(
        self,
        alpha: ArrayLike = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        verbose: bool | int = False,
        eps: float = EPS,
        assume_centered: bool = False,
        penalize_diagonal: bool = False,
        scale: Scale = "absolute",
        shrinkage: Shrinkage = 0.0,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
    ) -> None:
        super().__init__(
            alpha,
            mode=mode,
            covariance=covariance,
            tol=tol,
            enet_tol=enet_tol,
            max_iter=max_iter,
            verbose=verbose,
            eps=eps,
            assume_centered=assume_centered,
        )
        self.penalize_diagonal = penalize_diagonal
        self.scale, self.shrinkage = scale, shrinkage
        self.solver = solver
        self.device = device
        self.warm_start = warm_start

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None) -> Self:
        """Fit to ``(n, p)`` samples, or with ``covariance="precomputed"`` to a covariance."""
        if not (self.covariance is None or str(self.covariance) == "precomputed"):
            raise ValueError("covariance must be None or 'precomputed': pass the matrix to fit.")
        *_, S = self._read(X, sample_weight, precomputed=self.covariance is not None)
        warn_of_dependence(S, getattr(S, "n_samples", 0))
        self._solve(S, self.alpha)
        return self


def graphical_lasso(
    emp_cov: ArrayLike,
    alpha: ArrayLike,
    *,
    mode: str = "cd",
    tol: float = 1e-4,
    enet_tol: float = 1e-4,
    max_iter: int = 100,
    verbose: bool | int = False,
    return_costs: bool = False,
    eps: float = EPS,
    return_n_iter: bool = False,
    penalize_diagonal: bool = False,
    scale: Scale = "absolute",
    shrinkage: Shrinkage = 0.0,
    solver: str = "auto",
    device: DeviceLike = None,
) -> tuple[Any, ...]:
    """Return the covariance and the precision, and if asked the costs and the iterations.

    This is scikit-learn's function. ``GraphicalLasso`` describes the arguments.

    Examples
    --------
    >>> covariance, precision = tg.estimators.graphical_lasso([[1, 0.5], [0.5, 1]], 0.2)
    >>> covariance.round(3).tolist()
    [[1.0, 0.3], [0.3, 1.0]]
    """
    model = GraphicalLasso(
        alpha,
        mode=mode,
        covariance="precomputed",
        tol=tol,
        enet_tol=enet_tol,
        max_iter=max_iter,
        verbose=verbose,
        eps=eps,
        penalize_diagonal=penalize_diagonal,
        scale=scale,
        shrinkage=shrinkage,
        solver=solver,
        device=device,
    ).fit(emp_cov)
    asked = ["costs_"] * return_costs + ["n_iter_"] * return_n_iter
    return tuple(getattr(model, name) for name in ["covariance_", "precision_", *asked])
