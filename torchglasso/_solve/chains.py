"""Which algorithms a solver's name stands for, and which solver ``solve`` picks.

A chain is tried in order: each algorithm gets the blocks that the one before could not finish.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import torch

from .._engines.base import Engine, fell_back
from .._engines.native import CAUTIOUS_GLASSO, DPGLASSO, GLASSO, PGLASSO, WIDE_GLASSO
from .._engines.stepped import Stepped
from .._foundations.errors import warn
from .._kernels import build
from .._kernels.dispatch import takes_cpu_route
from .._kernels.reference import wide_dtype
from .._solvers.alm import Alm
from .._solvers.dual_gradient import DualGradient
from .._solvers.gista import Gista
from .._solvers.newton import Newton
from .._solvers.obn import Obn
from .._solvers.pista import Pista
from .._solvers.wide_dual import WideDualGradient

Chain: TypeAlias = Sequence[Engine]

_NARROW_DUAL, _WIDE_DUAL = _DUAL = Stepped(DualGradient), Stepped(WideDualGradient)
_GLASSO: Chain = (GLASSO, WIDE_GLASSO, CAUTIOUS_GLASSO, *_DUAL)
_REFIT: Chain = (Stepped(Newton),)
_CHAINS: dict[str, Chain] = {
    **{method.name: (Stepped(method), *_DUAL) for method in (Pista, Gista, Obn, Alm)},
    "dual_gradient": _DUAL,
    "glasso": _GLASSO,
    "pglasso": (PGLASSO, *_GLASSO),
    "dpglasso": (DPGLASSO, *_GLASSO),
}


def check_name(solver: str) -> None:
    """Refuse a name that is not a solver's."""
    if solver != "auto" and solver not in _CHAINS:
        raise ValueError(f"solver is {solver!r}: use 'auto' or one of {', '.join(_CHAINS)}")


def chain_for(solver: str, device: torch.device, fallback: bool = True) -> Chain:
    """Return the chain of a named solver, or for "auto" the best on the device."""
    if solver == "auto":
        solver = "glasso" if takes_cpu_route(device) and has_operators() else "dual_gradient"
    chain = _REFIT if solver == "refit" else _CHAINS[solver]
    return chain if fallback else chain[0].alone()


def trimmed(chain: Chain, S: torch.Tensor, init: object) -> Chain:
    """Drop the links that cannot help."""
    if chain[-1] is _WIDE_DUAL and S.dtype == wide_dtype(S):
        chain = chain[:-1]
    skips = fell_back(init, chain[0].name) and len(chain) > 1 and chain[1] is _NARROW_DUAL
    return chain[1:] if skips else chain


def joined_names(names: Iterable[str]) -> str:
    """Return ``Result.solver`` from the names, simple or joined, of the solvers that ran."""
    return "+".join(dict.fromkeys(part for name in names for part in name.split("+")))


def has_operators(library: str = "operators") -> bool:
    """Say whether a C++ library loads, and warn the first time that one does not."""
    try:
        build.load(library)
    except build.BuildError as error:
        if not _warned:
            _warned.append(True)
            warn(f"solve is using the slower dual_gradient. {error}", RuntimeWarning)
        return False
    return True


_warned: list[bool] = []  # Even a warning that is raised as an error is given only once.
