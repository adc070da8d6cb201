"""The solve, as one differentiable operation. The public packages use it by these names alone."""

from .._engines.sparse import SparseBlock, SparseRun, is_large, longest_row
from .api import alm, dpglasso, dual_gradient, gista, glasso, obn, pglasso, pista, refit, solve
from .assembly import Totals
from .chains import chain_for, check_name, joined_names
from .first_use import check_every_engine
from .joint_operation import run_joint
from .large_blocks import takes_over_from
from .latent import run_latent
from .operation import run, run_quietly
from .saved_starts import restored_start, saved_start
from .verdict import remedy_for, shortfall
from .warm_start import as_start

__all__ = [
    "SparseBlock",
    "SparseRun",
    "Totals",
    "alm",
    "as_start",
    "chain_for",
    "check_every_engine",
    "check_name",
    "dpglasso",
    "dual_gradient",
    "gista",
    "glasso",
    "is_large",
    "joined_names",
    "longest_row",
    "obn",
    "pglasso",
    "pista",
    "refit",
    "remedy_for",
    "restored_start",
    "run",
    "run_joint",
    "run_latent",
    "run_quietly",
    "saved_start",
    "shortfall",
    "solve",
    "takes_over_from",
]
