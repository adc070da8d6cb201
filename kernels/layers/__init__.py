"""The layers' operations for a GPU: torch's products, with the work between them in Triton.

They take the arguments of the C++ operators in cpp/layers, which have the formulas. Every tensor is
contiguous and of one type, but for log-determinants. Nothing here waits for the device, so an
invalid batch gives NaN.
"""

from .density import density, density_backward
from .moments import moments, moments_backward
from .regulariser import regularise, regularise_backward
from .running import track

__all__ = [
    "density",
    "density_backward",
    "moments",
    "moments_backward",
    "regularise",
    "regularise_backward",
    "track",
]
