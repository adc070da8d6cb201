"""The coordinate descent methods. Their states and steps are in kernels/cpp."""

from dataclasses import dataclass, replace

from .._kernels.native import Algorithm

_FOR_EVER = 2**31 - 1


@dataclass(frozen=True)
class Descent:
    """One C++ algorithm, and how it is to be run."""

    name: str
    algorithm: Algorithm
    patience: int  # A block leaves if this many sweeps do not cut its change tenfold.
    narrow: bool = True  # May sweep in float32, where the tolerance allows.
    default_max_iter: int = 10_000
    copies: int = 3  # The matrices of a block's size that it holds: S, the penalty and the dual.

    def alone(self) -> tuple["Descent", "Descent"]:
        """Return a chain of this algorithm only: as it is, then in float64."""
        patient = replace(self, patience=_FOR_EVER)
        return patient, replace(patient, narrow=False)


GLASSO = Descent("glasso", Algorithm.GLASSO, patience=60)
WIDE_GLASSO = replace(GLASSO, narrow=False)
CAUTIOUS_GLASSO = Descent("glasso", Algorithm.CAUTIOUS_GLASSO, patience=200, narrow=False)
PGLASSO = Descent("pglasso", Algorithm.PGLASSO, patience=25)
DPGLASSO = Descent("dpglasso", Algorithm.DPGLASSO, patience=25)
