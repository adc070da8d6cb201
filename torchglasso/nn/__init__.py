"""Layers whose precision matrices come from the graphical lasso."""

from ._features import FeaturePrecision
from ._mixture import SparseGaussianMixture
from ._precision import SparsePrecision

__all__ = ["FeaturePrecision", "SparseGaussianMixture", "SparsePrecision"]
