"""Several related graphs at once."""

from .api import SOLVERS, LinkName, joint, joint_quietly, read_link
from .result import JointResult

__all__ = ["SOLVERS", "JointResult", "LinkName", "joint", "joint_quietly", "read_link"]
