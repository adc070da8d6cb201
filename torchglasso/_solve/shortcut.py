"""One small, plain problem, without the bookkeeping for batches and blocks.

That bookkeeping costs several times the solve itself. This makes the calls that the pipeline would,
and so gives the same answer. It decides nothing: at any doubt it declines, and the pipeline runs.
"""

import numpy as np
import torch
from torch import Tensor

from .._engines.native import GLASSO, sweep_dtype
from .._foundations.arrays import ArrayLike, as_tensor, column_names
from .._foundations.host import every, some
from .._kernels import native
from .._problem.layout import Layout
from .._problem.result import DualBlocks, Result
from .._problem.settings import Settings

_MAX_SIZE = 64
_TYPES = {torch.float64: np.float64, torch.float32: np.float32}


def try_glasso(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> Result | None:
    """Return ``glasso``'s result, or None unless the problem is valid, connected and converges."""
    if not (isinstance(S, np.ndarray | Tensor) and S.ndim == 2 and isinstance(alpha, float)):
        return None
    p = S.shape[0]
    if not (1 < p == S.shape[1] <= _MAX_SIZE and 0 <= alpha < 1e20 and _is_plain(settings)):
        return None
    names, S = column_names(S), as_tensor(S, "S")
    if not S.is_cpu or S.requires_grad or S.dtype not in _TYPES:
        return None

    kind, tol, eps = _TYPES[S.dtype], settings.tolerance(S.dtype), torch.finfo(S.dtype).eps
    penalty = np.array([[[alpha]]], kind)
    batch = S.unsqueeze(0), torch.from_numpy(penalty)
    asymmetry, components = native.survey(*batch)
    variance = S.numpy().diagonal().astype(np.float64) + penalty.item() * settings.penalize_diagonal
    usable = every((variance > 1e-20) & (variance < 1e20))
    if some(components) or not (asymmetry[0] <= 2 * eps and usable):
        return None

    rows, factor = np.array([[0, p, *range(p)]]), variance[None] ** -0.5
    job = native.Job(
        *batch,
        rows,
        factor,
        None,
        sweep_dtype(GLASSO, p, tol),
        GLASSO.algorithm,
        tol,
        GLASSO.patience,
    )
    budget = settings.budget(GLASSO.default_max_iter)
    reports = job.advance(np.array([budget], np.int64), 0.1)
    converged = reports.status == native.CONVERGED
    if not converged[0]:
        return None

    precision = torch.from_numpy(np.zeros((p, p), kind))
    job.write_solutions(converged, precision.unsqueeze(0))
    return Result(
        precision=precision,
        gap=torch.from_numpy(np.array(reports.gap[0] / p, kind)),
        converged=torch.from_numpy(np.array(True)),
        n_iter=torch.from_numpy(np.array(reports.sweeps[0], np.int64)),
        solver=GLASSO.name,
        names=names,
        _linear=torch.from_numpy(np.array(reports.linear[0])),
        _duals=(DualBlocks(Layout(rows[:, 0], rows[:, 1], rows[:, 2:]), factor, job.dual),),
    )


def _is_plain(settings: Settings) -> bool:
    unset = settings.init is None and settings.callback is None and settings.dtype is None
    return unset and not settings.progress and settings.device in (None, "cpu")
