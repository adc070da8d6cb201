"""Warnings about uses of a layer that run, but seldom give what was meant."""

import math

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values
from .._foundations.errors import warn
from ._precision import CALLS_BETWEEN_LOOKS, SparsePrecision

_FALL = 3  # The factor by which a learnt α may fall before it is mentioned.
# Groups clearly differ if their means vary by this share of a feature's variance within them, and
# by so many times what chance would give.
_SPREAD, _BEYOND_CHANCE = 0.1, 25


class Advice:
    """It gives each warning once."""

    def __init__(self) -> None:
        self._batches = 0
        self._first_log_factor: float | None = None
        self._given: set[str] = set()

    def on_groups(self, layer: SparsePrecision, X: Tensor, kept: int) -> None:
        """Look at ``(..., n, p)`` sets, of which the last ``kept`` dimensions have statistics."""
        if X.ndim - 2 <= kept or not (layer.waits and can_read_values()) or "groups" in self._given:
            return
        self._batches += 1
        groups, n = X.shape[: X.ndim - 2 - kept].numel(), X.shape[-2]
        if self._batches % CALLS_BETWEEN_LOOKS != 1 or min(groups, n) < 2:
            return
        within, means = torch.var_mean(X.detach().reshape(groups, -1, *X.shape[-2:]), -2)
        between = means.var(0)
        share = float((between / (between + within.mean(0))).nanmean())
        least = max(_SPREAD, _BEYOND_CHANCE / n)
        if share > least / (1 + least):
            self._given.add("groups")
            warn(
                f"The {groups} sets of samples in X differ in their means, which makes {share:.0%} "
                "of the variance. Evaluation mode will pool them into one Gaussian. To keep one "
                f"for each, make the layer with batch_shape={tuple(X.shape[:-2])}.",
                UserWarning,
            )

    def on_scoring(self, layer: SparsePrecision, is_held_out: bool) -> None:
        """Watch a learnt α while the samples that were fitted are the only ones scored."""
        factor = layer._parameters["log_factor"]
        if factor is None or "alpha" in self._given or not layer.may_look(factor):
            return
        now = float(factor.detach().min())
        if is_held_out or self._first_log_factor is None:
            self._first_log_factor = -math.inf if is_held_out else now
        elif now < self._first_log_factor - math.log(_FALL):
            self._given.add("alpha")
            warn(
                f"A learnt alpha has fallen {_FALL}-fold while the layer scored only the samples "
                "that it had just fitted. Those always favour alpha = 0, which overfits. Score "
                "others: pass queries= to a mixture, or call solve(X).log_prob(others, mean).",
                UserWarning,
            )
