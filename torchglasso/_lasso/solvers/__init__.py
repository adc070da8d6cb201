"""The solvers of the stepped engine, with one paper to a file."""

from .alm import Alm
from .dual_gradient import DualGradient
from .gista import Gista
from .obn import Obn
from .pista import Pista

SOLVERS = {method.name: method for method in (Pista, Gista, Obn, Alm, DualGradient)}
