"""Finish in float64 a float32 problem on which the dual method has stalled.

With strong factors, the last of the gradient is as small as the float32 inverse's own error, and
step lengths measured on it are noise. The answer is still rounded to float32 and certified there.
"""

from .._foundations.linalg import factorise
from .._problem.blocks import Blocks
from .._problem.certificate import Certificate, certify_pair
from .._problem.dual_point import Start
from .dual_gradient import DualGradient


class WideDualGradient(DualGradient):
    def __init__(self, blocks: Blocks, start: Start | None, tol: float) -> None:
        self.narrow = blocks
        super().__init__(blocks.widened(), start and start.widened(), tol)

    def certify(self, careful: bool) -> Certificate:
        precision = self.primal_point(careful)[0].float()
        _, logdet = factorise(precision)
        offset = self.offset.float()
        return certify_pair(self.narrow, precision, offset, self.tol, logdet, self.bound)
