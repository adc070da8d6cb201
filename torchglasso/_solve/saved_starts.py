"""A result as a warm start that can be stored: plain values, with the dual points."""

from typing import Any

from .._foundations.host import CPU
from .._problem.result import DenseDuals, Result
from .chains import chain_for
from .warm_start import dense_dual


def saved_start(result: Result, solver: str) -> dict[str, Any]:
    """Return all that the named solver would take from the result."""
    duals, precision = result._duals, result.precision
    if not isinstance(duals, DenseDuals):
        on_host = chain_for(solver, precision.device)[0].on_host
        like = precision.new_empty(0, device=CPU) if on_host else precision
        dual = dense_dual(result, like, on_host)
        duals = None if dual is None else DenseDuals(dual)
    fields = {name: getattr(result, name) for name in (*Result._TENSORS, "solver")}
    return fields | {"_duals": None if duals is None else tuple(duals)}


def restored_start(saved: dict[str, Any] | None) -> Result | None:
    if saved is None:
        return None
    fields = dict(saved)
    duals = fields.pop("_duals")
    return Result(names=None, _duals=duals and DenseDuals(*duals), **fields)
