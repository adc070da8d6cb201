"""The graphical lasso: its public solvers, its routes and its engines."""

from .api import alm, dpglasso, dual_gradient, gista, glasso, obn, pglasso, pista, refit, solve
from .model import LASSO
from .routes import check_name, first_engine, uses_cpp

__all__ = [
    "LASSO",
    "alm",
    "check_name",
    "dpglasso",
    "dual_gradient",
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
