"""Fitted Gaussians as a module that holds no solver."""

from .building import Fitted, Triangle, freeze, problems_at_once
from .module import FrozenGaussian

__all__ = ["Fitted", "FrozenGaussian", "Triangle", "freeze", "problems_at_once"]
