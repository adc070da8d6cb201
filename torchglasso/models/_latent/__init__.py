"""A sparse graph beside a few hidden variables."""

from .api import latent, latent_quietly
from .result import LatentResult

__all__ = ["LatentResult", "latent", "latent_quietly"]
