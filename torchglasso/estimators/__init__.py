"""Estimators with scikit-learn's arguments and attributes."""

from .._foundations.export import optional

optional("sklearn")

from ._cross_validated import GraphicalLassoCV  # noqa: E402
from ._ebic import GraphicalLassoEBIC  # noqa: E402
from ._mixture import SparseGaussianMixture  # noqa: E402
from ._plain import GraphicalLasso, graphical_lasso  # noqa: E402

__all__ = [
    "GraphicalLasso",
    "GraphicalLassoCV",
    "GraphicalLassoEBIC",
    "SparseGaussianMixture",
    "graphical_lasso",
]
