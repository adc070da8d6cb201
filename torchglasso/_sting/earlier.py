"""An earlier answer, as a start for each block."""

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from .._core.layout import Layout
from .._core.result import Result
from .._core.warm_start import WarmStart
from .._foundations.host import to_device
from .._foundations.matching import is_permutation
from .._foundations.tables import places_of
from .columns import Columns
from .result import blocks_of


class Earlier:
    def __init__(self, init: Result, columns: Columns) -> None:
        if not isinstance(init, Result):
            raise TypeError(f"'init' is a {type(init).__name__}: pass sting an earlier result.")
        if init.precision.shape != (columns.p, columns.p):
            raise ValueError(
                f"init has shape {tuple(init.precision.shape)}, but X has {columns.p} variables. "
                "Pass a result for the same variables, or None."
            )
        self._precision, self._dual = init.to_scipy(), getattr(init, "_sparse_dual", None)
        if is_permutation(init.names, columns.labels.names):
            order = places_of(columns.labels.names, init.names, "init")
            self._precision, self._dual = self._precision[order][:, order], None

    def blocks(self, layout: Layout, like: Tensor) -> WarmStart:
        """Return the precision's dense blocks. One that rounding spoils will be ignored."""
        blocks = to_device(blocks_of(self._precision, layout), like.device, like.dtype)
        return WarmStart(layout.pad_(blocks))

    def dual(self, variables: np.ndarray) -> csr_array | None:
        """Return what the sparse engine knew of W among some variables."""
        return None if self._dual is None else self._dual[variables][:, variables]
