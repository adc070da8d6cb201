"""Numbers for each pair of variables: corrected for their count, as matrices, and as a table."""

from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._foundations.errors import check_choice
from .._foundations.export import optional
from .._foundations.tables import Names

Correction: TypeAlias = Literal["fdr", "holm", "none"] | None


def read_correction(correction: Correction) -> str:
    check_choice("correction", correction, ("fdr", "holm", "none", None))
    return correction or "none"


def upper(matrices: Tensor) -> Tensor:
    """Return each pair's entry once."""
    p = matrices.shape[-1]
    rows, columns = torch.triu_indices(p, p, 1, device=matrices.device)
    return matrices[..., rows, columns]


def as_matrices(values: Tensor, p: int, diagonal: float) -> Tensor:
    """Undo ``upper``."""
    rows, columns = torch.triu_indices(p, p, 1, device=values.device)
    matrices = values.new_full((*values.shape[:-1], p, p), diagonal)
    matrices[..., rows, columns] = matrices[..., columns, rows] = values
    return matrices


def adjusted(p_values: Tensor, correction: str) -> Tensor:
    """Adjust along the last axis: by Benjamini and Hochberg's step up, or Holm's step down."""
    if correction == "none":
        return p_values
    ranked, order = p_values.sort(-1)
    count = ranked.shape[-1]
    ranks = torch.arange(1, count + 1, dtype=ranked.dtype, device=ranked.device)
    if correction == "fdr":
        ranked = (ranked / (ranks / count)).flip(-1).cummin(-1).values.flip(-1)
    else:
        ranked = (ranked * (count + 1 - ranks)).cummax(-1).values
    return torch.empty_like(ranked).scatter_(-1, order, ranked.clamp_max(1))


def pair_table(names: Names, key: str, **matrices: Tensor) -> Any:
    """Return a DataFrame with a row for each pair, in ascending order of the ``key`` column."""
    p = len(matrices[key])
    labels = names or range(p)
    source, target = ([labels[i] for i in side.tolist()] for side in np.triu_indices(p, 1))
    columns = {name: upper(matrix).cpu().numpy() for name, matrix in matrices.items()}
    table = optional("pandas").DataFrame({"source": source, "target": target, **columns})
    return table.sort_values(key, kind="stable", ignore_index=True)
