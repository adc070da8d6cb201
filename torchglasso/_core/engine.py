"""What the driver asks of an engine, which is one way to run one algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .answers import Answers
from .warm_start import WarmStart


class Engine(ABC):
    """It takes blocks with their best answers so far, and records certified ``Outcome``s."""

    name: str  # The algorithm's, for ``Result.solver``.
    default_max_iter: int = 10_000
    copies: int = 12  # The matrices of a block's size that it holds at its peak.
    is_last_resort: bool = False  # If so, no earlier engine leaves it a block for being slow.

    def accepts(self, answers: Answers, mask: np.ndarray) -> np.ndarray:
        """Return those of the selected blocks that it will take."""
        return mask

    @abstractmethod
    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        """Work on the selected blocks until each converges, stalls or has had its iterations.

        Unless it ``is_last``, an engine may leave a slow block to the next. It yields an estimate
        of the worst gap per variable whenever there is progress to show, and may be dropped there.
        """

    def begin(self, answers: Answers, start: WarmStart) -> None:
        """Certify the user's start as a first answer, unless it is worse than a cold start."""
        blocks = answers.blocks
        answers.submit(np.arange(len(blocks)), blocks, blocks.cut_start(start))


Chain: TypeAlias = Sequence[Engine]  # Each gets the blocks that the one before could not finish.
