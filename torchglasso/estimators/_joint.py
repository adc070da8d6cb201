"""Several related graphs, as estimators."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from typing_extensions import Self, Unpack

from .. import select
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, column_names, with_names
from .._foundations.matching import as_groups, classes_of, group_members
from .._foundations.renamed import either_name
from .._samples.covariance import empirical_covariance
from .._samples.dependence import warn_of_tables
from ..models._joint import LinkName, joint_quietly
from ..select._pairs import Criterion
from ._base import Solving, on_cpu, validated
from ._models import is_grid, options_of


class _Family(Solving):
    """An estimator of a precision for each class."""

    classes_: np.ndarray

    def _read(self, X: ArrayLike, y: ArrayLike, reset: bool) -> tuple[list[Tensor], np.ndarray]:
        """Return each class's samples, and the classes' labels."""
        checks = {"ensure_min_samples": 2} if reset else {}
        if y is None:
            keys, X = group_members(X)
            groups = as_groups(X, "X")
            arrays = [validated(self, group, reset, **checks) for group in groups]
            names, classes = (
                column_names(groups[0]),
                np.arange(len(groups)) if keys is None else np.array(keys),
            )
        else:
            names, rows = column_names(X), validated(self, X, reset, **checks)
            classes, labels = classes_of(y, X)
            arrays = [rows[labels == k] for k in range(len(classes))]
            if reset and (lone := [k for k, own in enumerate(arrays) if len(own) < 2]):
                raise ValueError(f"Class {classes.tolist()[lone[0]]!r} has 1 sample, and needs 2.")
        return [with_names(as_tensor(own, "X"), names) for own in arrays], classes

    def _solve(
        self, groups: list[Tensor], *model: Unpack[tuple[Any, Any, str, Any, bool]]
    ) -> Tensor:
        """Take the arguments of ``joint`` after S, set the common attributes, and return S."""
        covariances = [empirical_covariance(own) for own in groups]
        warn_of_tables(covariances, wait=True)
        S = torch.stack(covariances)
        settings = replace(self._settings(S[..., 0].numel()), init=self._start_for(S))
        result, _ = joint_quietly(with_names(S, column_names(groups[0])), *model, settings)
        self._warn_if_short(float(result.gap) * S[..., 0].numel(), "joint")
        self.result_, self.n_iter_ = on_cpu(result), int(result.n_iter)
        self.locations_ = np.stack([own.mean(0).numpy() for own in groups])
        return S

    def score(self, X: ArrayLike, y: ArrayLike = None) -> float:
        """Return the mean log-density of samples, given as for ``fit``, under their classes."""
        check_is_fitted(self)
        (groups, classes), known = self._read(X, y, reset=False), self.classes_.tolist()
        if y is None and len(groups) != len(known):
            raise ValueError(f"X has {len(groups)} classes, but {len(known)} were fitted.")
        if unknown := [label for label in classes.tolist() if y is not None and label not in known]:
            raise ValueError(f"y has the class {unknown[0]!r}, which was not fitted.")
        places = range(len(known)) if y is None else map(known.index, classes.tolist())
        densities = [
            self.result_[k].log_prob(own.numpy(), self.locations_[k])
            for k, own in zip(places, groups, strict=True)
        ]
        return float(torch.cat(densities).mean())


class JointGraphicalLasso(_Family):
    """``torchglasso.models.joint`` as an estimator.

    Parameters
    ----------
    alpha, coupling
        In the units of the covariance. If either is a list, or None for the default grid, they are
        chosen by ``select.joint``.
    link, couple_diagonal
        As for ``models.joint``.
    class_weights : array-like, ``(K,)``, optional
        By default each class's n over the mean n.
    weights
        The earlier name of ``class_weights``.
    criterion, gamma, cv
        For the choice of penalties.
    tol, max_iter, penalize_diagonal, solver, device, warm_start
        As for ``GraphicalLasso``.

    Attributes
    ----------
    precisions_, covariances_, partial_correlations_ : ndarray, ``(K, p, p)``
    locations_, classes_, alpha_, coupling_, n_iter_
    result_ : JointResult
    selection_ : PairSelection or None

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(4), 500, seed=0)
    >>> model = tg.estimators.JointGraphicalLasso(0.1, 0.1).fit(X, ["a", "b"] * 250)
    >>> model.precisions_.shape
    (2, 4, 4)
    """

    class_weights: ArrayLike = None  # For a pickle that has none.

    def __init__(
        self,
        alpha: ArrayLike = 0.01,
        coupling: ArrayLike = 0.01,
        *,
        link: LinkName = "group",
        class_weights: ArrayLike = None,
        couple_diagonal: bool = False,
        criterion: Criterion = "ebic",
        gamma: float = 0.5,
        cv: Any = 5,
        tol: float = 1e-4,
        max_iter: int = 1000,
        penalize_diagonal: bool = False,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
        weights: ArrayLike = None,
    ) -> None:
        self.alpha, self.coupling, self.link = alpha, coupling, link
        self.class_weights, self.weights = class_weights, weights
        self.couple_diagonal = couple_diagonal
        self.criterion, self.gamma, self.cv = criterion, gamma, cv
        self.tol, self.max_iter, self.penalize_diagonal = tol, max_iter, penalize_diagonal
        self.solver, self.device, self.warm_start = solver, device, warm_start

    def fit(self, X: ArrayLike, y: ArrayLike = None) -> Self:
        """Fit to a list of ``(nₖ, p)`` tables, or to one table and each row's class ``y``.

        The classes of ``y`` are taken in sorted order, or a Categorical's own, which the sequence
        link follows. A dict or a groupby of tables keeps its order.
        """
        groups, self.classes_ = self._read(X, y, reset=True)
        sizes = np.array([len(own) for own in groups])
        weights = either_name("class_weights", self.class_weights, self.weights)
        weights = sizes / sizes.mean() if weights is None else weights
        self.alpha_, self.coupling_, self.selection_ = self.alpha, self.coupling, None
        if is_grid(self.alpha, self.coupling):
            self.selection_ = choice = select.joint(
                groups,
                link=self.link,
                alphas=self.alpha,
                couplings=self.coupling,
                class_weights=weights,
                couple_diagonal=self.couple_diagonal,
                criterion=self.criterion,
                gamma=self.gamma,
                cv=self.cv,
                standardize=False,
                **options_of(self._settings(1)),
            )
            self.alpha_, self.coupling_ = choice.alpha, choice.second_penalty
        self._solve(groups, self.alpha_, self.coupling_, self.link, weights, self.couple_diagonal)
        result = self.result_
        self.precisions_, self.covariances_, self.partial_correlations_ = (
            x.double().numpy().copy()
            for x in (result.precision, result.covariance, result.partial_correlation)
        )
        return self


class GroupSparseCovariance(_Family):
    """nilearn's ``GroupSparseCovariance``: one graph for all the subjects, and weights for each.

    Parameters
    ----------
    alpha : float
        As in nilearn. It is ``joint``'s coupling, with no lasso and the weights nₖ / Σn.
    tol, max_iter, solver, device, warm_start
        As for ``GraphicalLasso``.
    verbose, memory, memory_level
        Accepted, and of no effect.

    Attributes
    ----------
    precisions_, covariances_ : ndarray, ``(p, p, K)``
        As in nilearn, the subjects come last, and the covariances are the empirical ones.
    result_ : JointResult

    Examples
    --------
    >>> groups = tg.datasets.sample(tg.datasets.chain(4).expand(2, 4, 4), 500, seed=0)
    >>> tg.estimators.GroupSparseCovariance(0.1).fit(list(groups)).precisions_.shape
    (4, 4, 2)
    """

    penalize_diagonal = False

    def __init__(
        self,
        alpha: float = 0.1,
        tol: float = 1e-3,
        max_iter: int = 1000,
        verbose: int = 0,
        memory: Any = None,
        memory_level: int = 0,
        *,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha, self.tol, self.max_iter = alpha, tol, max_iter
        self.verbose, self.memory, self.memory_level = verbose, memory, memory_level
        self.solver, self.device, self.warm_start = solver, device, warm_start

    def fit(self, subjects: ArrayLike, y: object = None) -> Self:
        """Fit to a list of ``(nₖ, p)`` signals. ``y`` is ignored."""
        if not (isinstance(self.alpha, numbers.Real) and float(self.alpha) >= 0):
            raise ValueError(f"alpha is {self.alpha!r}: use a number, at least 0.")
        groups, self.classes_ = self._read(subjects, None, reset=True)
        sizes = np.array([len(own) for own in groups])
        S = self._solve(groups, 0.0, self.alpha, "group", sizes / sizes.sum(), False)
        self.precisions_, self.covariances_ = (
            x.double().permute(1, 2, 0).numpy().copy() for x in (self.result_.precision, S)
        )
        return self
