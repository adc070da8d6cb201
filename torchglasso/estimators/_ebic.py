"""The graphical lasso with α chosen by the extended BIC."""

from dataclasses import replace

from typing_extensions import Self

from .._core.problem import Problem
from .._core.scaling import Scale, Shrinkage, check_scaling, scaled, shrunk
from .._foundations.arrays import ArrayLike, DeviceLike, as_tensor, column_names
from .._foundations.matching import as_matrix
from .._foundations.renamed import either_name
from .._kernels.plain.reference import outer
from .._resampling.search import Search
from .._samples.sizes import Sizes
from ..select._ebic import minimise_ebic, on_scale
from ._base import Base


class GraphicalLassoEBIC(Base):
    """``torchglasso.select.ebic`` as an estimator. Its matrices are in the units of the data.

    Parameters
    ----------
    gamma, alphas, n_alphas, min_ratio, penalty_weights, standardize, early_stop, refit
        As for ``select.ebic``.
    tol, max_iter, verbose, assume_centered, penalize_diagonal, solver, device, warm_start
        As for ``GraphicalLassoCV``.
    scale, shrinkage
        As for ``torchglasso.solve``. EBIC takes the shrunk matrix for the samples' own.
    weights
        The earlier name of ``penalty_weights``.

    Attributes
    ----------
    alpha_ : float
        With ``standardize``, on the correlation scale.
    refit_ : bool
        Whether the refitted score chose it.
    alphas_, ebic_, skipped_ : ndarray
        The grid, its scores, and the values that an early stop left out. The other attributes are
        those of ``GraphicalLasso``.

    Examples
    --------
    >>> X = tg.datasets.sample(tg.datasets.chain(20), 200, seed=0)
    >>> model = tg.estimators.GraphicalLassoEBIC().fit(X)
    >>> float(tg.metrics.edge_recall(model.precision_, tg.datasets.chain(20)))
    1.0
    """

    refit: bool | None = None  # For a pickle that has none.
    penalty_weights: ArrayLike = None

    def __init__(
        self,
        *,
        gamma: float = 0.5,
        alphas: ArrayLike = None,
        n_alphas: int = 100,
        min_ratio: float = 0.01,
        penalty_weights: ArrayLike = None,
        standardize: bool = True,
        tol: float = 1e-4,
        max_iter: int = 100,
        verbose: bool | int = False,
        assume_centered: bool = False,
        penalize_diagonal: bool = False,
        scale: Scale = "absolute",
        shrinkage: Shrinkage = 0.0,
        solver: str = "auto",
        device: DeviceLike = None,
        warm_start: bool = False,
        early_stop: bool | None = None,
        refit: bool | None = None,
        weights: ArrayLike = None,
    ) -> None:
        super().__init__(assume_centered=assume_centered)
        self.gamma = gamma
        self.alphas = alphas
        self.n_alphas = n_alphas
        self.min_ratio = min_ratio
        self.penalty_weights, self.weights = penalty_weights, weights
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.penalize_diagonal = penalize_diagonal
        self.scale, self.shrinkage = scale, shrinkage
        self.solver = solver
        self.device = device
        self.warm_start = warm_start
        self.early_stop, self.refit = early_stop, refit

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike = None) -> Self:
        """Fit to ``(n, p)`` samples."""
        *_, S = self._read(X, sample_weight)
        sizes = Sizes(vars(S)["n_samples"])
        settings = replace(self._settings(len(S)), progress=bool(self.verbose) or None)
        check_scaling(self.scale, self.shrinkage)
        S, units = shrunk(S, self.scale, self.shrinkage, sizes.n)
        weights = either_name("penalty_weights", self.penalty_weights, self.weights)
        weights = as_matrix(weights, "penalty_weights", column_names(S))
        if units is not None and not self.standardize:
            weights = (
                units if weights is None else scaled(as_tensor(weights, "penalty_weights"), units)
            )
        if self.standardize:  # A constant variable has no units to go back to.
            Problem(S, 0.0, replace(settings, device=None)).check()
        grid = self.alphas, self.n_alphas, self.min_ratio
        placed = on_scale(S, self.standardize, settings)
        search = Search(placed, *grid, weights, settings, self.early_stop)
        selection = minimise_ebic(search, sizes, self.gamma, self.refit, S, self.standardize)
        self._warn_if_short(search.worst_gap * len(S), "The path")
        self.alpha_, self.refit_ = selection.alpha, selection.refit
        self.alphas_, self.ebic_ = selection.alphas.numpy(), selection.scores.numpy()
        self.skipped_ = selection.skipped.numpy()
        penalty = search.penalty(selection.index).cpu()
        self._solve(
            S, penalty * outer(S.diagonal().sqrt()) if self.standardize else penalty, adjust=False
        )
        return self
