"""The graphical lasso. The rest of the package uses it by these names alone."""

from .api import alm, dpglasso, dual_gradient, gista, glasso, obn, pglasso, pista, refit, solve
from .model import LASSO
from .plan import check_name, engines_for, first_engine, uses_cpp

__all__ = [
    "LASSO",
    "alm",
    "check_name",
    "dpglasso",
    "dual_gradient",
    "engines_for",
    "first_engine",
    "gista",
    "glasso",
    "obn",
    "pglasso",
    "pista",
    "refit",
    "solve",
    "uses_cpp",
]
