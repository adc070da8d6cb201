"""Relatives of the graphical lasso: several related graphs, hidden variables, unbiased penalties.

Here the diagonal is by default not penalised. ℓ(Θ; S) is −logdet Θ + tr(SΘ), and a sum over i ≠ j
counts both triangles.
"""

from .._problem.model_results import AdaptiveResult, JointResult, LatentResult
from ._adaptive import adaptive
from ._joint import joint
from ._latent import latent

__all__ = ["AdaptiveResult", "JointResult", "LatentResult", "adaptive", "joint", "latent"]
