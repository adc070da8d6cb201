"""How a mixture stores its matrices, and reads those of another format or another pooling."""

from typing import Any

import torch
from torch import Tensor

from .._foundations.arrays import can_read_values
from ._moments import average
from ._objective import RULES

MATRICES = "empirical_covariances", "solved_precisions"


def for_each_component(name: str) -> Tensor:
    """Make a property that shows a buffer as ``(K, p, p)``, though tied components keep one."""

    def read(mixture: Any) -> Tensor:
        matrices, count = mixture._buffers.get(name), mixture.n_components
        if matrices is None:
            raise AttributeError(name)
        return matrices if len(matrices) == count else matrices.expand(count, -1, -1)

    return property(read)  # type: ignore[return-value]


def drop_stale_precisions(buffers: dict[str, Any]) -> None:
    """What is stored must not look like an answer. Whoever holds the old ones keeps them."""
    kept = buffers["solved_precisions"]
    is_real = type(kept) is Tensor and not kept.is_meta and can_read_values()
    if is_real and buffers["stale"] and kept.any():
        with torch.inference_mode(kept.is_inference()):
            buffers["solved_precisions"] = torch.zeros_like(kept)


def migrate_state_dict(state_dict: Any, prefix: str, kept: int) -> None:
    """Make a state dict fit a mixture that keeps so many covariances.

    Up to format 3, tied components each had a covariance, of which only the average was used.
    """
    weights, covariances, precisions = (state_dict.get(prefix + x) for x in ("weights", *MATRICES))
    changes = {}
    if precisions is not None and prefix + "stale" not in state_dict:
        changes = _since_format_1(precisions, stale=False)
    if not (weights is None or covariances is None or precisions is None):
        if kept == 1 < len(covariances) == len(weights):
            tied = average(covariances, weights), precisions[:1].clone()
            changes.update(zip(MATRICES, tied, strict=True))
        elif len(covariances) == 1 < kept:
            untied = covariances.repeat(kept, 1, 1), precisions.repeat(kept, 1, 1)
            changes.update(zip(MATRICES, untied, strict=True))
    state_dict.update({prefix + name: value for name, value in changes.items()})


def migrate_pickle(state: dict[str, Any]) -> None:
    if "_rule" not in state:
        stale = state.pop("_stale") | state.pop("_in_graph", False)
        state["_buffers"].update(_since_format_1(state["_buffers"]["weights"], stale))
        state["_rule"] = "inverse_share"


def _since_format_1(like: Tensor, stale: bool) -> dict[str, Tensor]:
    """Return the buffers that format 1 lacks. It had one rule, and solved before it was saved."""
    rule = like.new_full((), RULES.index("inverse_share"), dtype=torch.int64)
    return {"rule_index": rule, "stale": like.new_full((), stale)}
