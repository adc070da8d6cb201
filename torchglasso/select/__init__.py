"""Choose α, and see how far to trust the edges."""

from ._bootstrap import Bootstrap, EdgeInterval, bootstrap
from ._cross_validation import cross_validate
from ._ebic import ebic
from ._mixture import MixtureSelection, mixture
from ._models import joint, latent
from ._pairs import PairSelection
from ._selection import GridEdgeWarning, Selection
from ._stars import stars

__all__ = [
    "Bootstrap",
    "EdgeInterval",
    "GridEdgeWarning",
    "MixtureSelection",
    "PairSelection",
    "Selection",
    "bootstrap",
    "cross_validate",
    "ebic",
    "joint",
    "latent",
    "mixture",
    "stars",
]
