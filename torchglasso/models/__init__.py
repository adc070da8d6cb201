"""Relatives of the graphical lasso: several related graphs, hidden variables, unbiased penalties.

Here the diagonal is by default not penalised. ℓ(Θ; S) is −logdet Θ + tr(SΘ), and a sum over i ≠ j
counts both triangles.
"""

from ._adaptive import AdaptiveResult, adaptive
from ._joint import JointResult, joint
from ._latent import LatentResult, latent

__all__ = ["AdaptiveResult", "JointResult", "LatentResult", "adaptive", "joint", "latent"]
