"""Refusals of data that are too few, or too degenerate, to infer anything from."""

import math

from .._foundations.errors import UnboundedError

_FEWEST_SAMPLES = 5


def check_size(title: str, n: float, p: int) -> None:
    if p < 2:
        raise ValueError(f"{title} has one variable, but a network needs at least two.")
    if n < _FEWEST_SAMPLES:
        raise ValueError(
            f"{title} has too few samples for a network: {n:g}, of at least {_FEWEST_SAMPLES}."
        )


def check_solved(title: str, gap: float) -> None:
    if math.isnan(gap):
        raise UnboundedError(
            f"The network of {title} has no solution: its correlations are singular or indefinite. "
            "Use a larger alpha, or for gaps missing='em'."
        )
