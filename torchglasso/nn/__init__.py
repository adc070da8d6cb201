"""Layers whose precision matrices come from the graphical lasso."""

from .._core.frozen import FrozenGaussian
from ._features import FeaturePrecision
from ._mixture import SparseGaussianMixture
from ._mixture_layer import EmptyComponentWarning
from ._precision import NoEdgesWarning, SparsePrecision

__all__ = [
    "EmptyComponentWarning",
    "FeaturePrecision",
    "FrozenGaussian",
    "NoEdgesWarning",
    "SparseGaussianMixture",
    "SparsePrecision",
]
