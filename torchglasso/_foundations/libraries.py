"""Whether a C++ library can be used, with one warning where it cannot."""

from .._kernels.operators import build
from .errors import warn

_warned: set[str] = set()  # Even a warning that is raised as an error is given only once.


def has_operators(library: str = "operators") -> bool:
    """Load a library, building it if need be. Libraries that fail for one reason warn once."""
    try:
        build.load(library)
    except build.BuildError as error:
        if str(error) not in _warned:
            _warned.add(str(error))
            fallback = "dual_gradient" if library in ("operators", "joint") else "plain torch"
            warn(f"The slower {fallback} is taking the place of C++. {error}", RuntimeWarning)
        return False
    return True
