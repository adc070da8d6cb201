"""Try the Triton kernels on a device before trusting them there.

An installed Triton still needs a C compiler and a GPU that it supports, and only real hardware
shows a race. So each kernel first solves a few small problems, and NumPy alone judges the answers.
"""

import threading
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from .._engines.adjoint import Forward
from .._engines.on_chip import OnChip
from .._foundations.errors import warn
from .._foundations.host import is_capturing, to_device, to_host
from .._kernels import dispatch, links
from .._kernels.exchange import METHODS, tile_size
from .._kernels.links import Link
from .._problem.arguments import read_arguments
from .._problem.result import Result
from .._problem.settings import Settings
from .by_blocks import solve_by_blocks
from .chains import Chain
from .in_one_launch import solve_in_one_launch

_ALPHA = 0.15
_MAX_ITER = 200
_COUNT = 16  # Many programs at once give a race its chance.
_TILED_SIZE = 40  # More than one tile, and not a whole number of them.

_lock = threading.Lock()
_passed: set[Hashable] = set()


def on_chip_works(like: Tensor, size: int) -> bool:
    """Say whether the on-chip kernels serve blocks of a size, on this device and in this type."""
    if not dispatch.uses_triton(like.device):
        return False
    tile = tile_size(size)
    return _works("on chip", (like.dtype, tile), like.device, lambda: _try_on_chip(like, tile - 1))


def check_tiled_kernels(chain: Chain, like: Tensor) -> None:
    """Leave the stepped engine on plain torch, unless the kernels of a chain work."""
    if dispatch.uses_triton(like.device):
        _works("tiled", (like.dtype, chain[0].name), like.device, lambda: _try_tiled(chain, like))


def check_split_kernel(link: Link, like: Tensor) -> None:
    """Leave ``(B, K, p, p)`` families on plain torch, unless their proximal kernel works."""
    if dispatch.uses_triton(like.device):
        variant = like.dtype, like.shape[1]
        _works(link.name, variant, like.device, lambda: _try_split(link, like))


def _works(kind: str, variant: Hashable, device: torch.device, trial: Callable[[], None]) -> bool:
    # Each variant is compiled apart, but the interpreter runs the same code for all.
    key = kind, device, None if dispatch.is_interpreted() else variant
    if key in _passed:
        return True
    if is_capturing(device):
        raise RuntimeError(
            "The first solve of a size and type compiles and checks its kernels, which cannot be "
            "captured in a CUDA graph. Run the step once before capturing it."
        )
    with _lock:
        if key in _passed or dispatch.has_failed(device):
            return key in _passed
        try:
            trial()
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            dispatch.give_up_on(device)
            warn(
                f"The Triton kernels failed their check on {device}, so torchglasso uses its "
                "stepped engine with plain torch there. That is slower, and waits for the device "
                "even with wait=False. Set TORCHGLASSO_KERNELS=torch to choose it without this "
                f"warning. {type(error).__name__}: {str(error)[-500:]}",
                RuntimeWarning,
            )
            return False
        _passed.add(key)
    return True


def _try_on_chip(like: Tensor, size: int) -> None:
    S, settings = _problems(like, size)
    arguments = read_arguments(S, _ALPHA, settings)
    for name in METHODS:
        result, _ = solve_in_one_launch([OnChip(name)], arguments, settings)
        _check_answers(S, result, settings.tolerance(like.dtype))

    upstream = np.cos(S)
    known = Forward(result.precision, arguments.S, arguments.alpha, like[:0], like[:0])
    found = OnChip(name).adjoint(known, to_device(upstream, like.device, like.dtype), True, 0)
    precision, solution, sign = to_host(result.precision, found.solution, found.sign)
    W = np.linalg.inv(precision)
    residual = np.where(sign != 0, W @ solution @ W - upstream, solution)
    if not (np.abs(residual).max() < 0.05 and (sign * precision >= 0).all() and sign.any()):
        raise ArithmeticError("a gradient is wrong")


def _try_tiled(chain: Chain, like: Tensor) -> None:
    if chain[0].name == "refit":  # Its solver uses no Triton kernel.
        return
    S, settings = _problems(like, _TILED_SIZE)
    # The method to fall back on may not be reached, so it gets a run of its own.
    fallbacks = [engine for engine in chain if engine.name != chain[0].name]
    for alpha in (_ALPHA, np.full(S.shape, _ALPHA)):
        for engines in filter(None, (chain, fallbacks)):
            result, _ = solve_by_blocks(engines, read_arguments(S, alpha, settings), settings)
            _check_answers(S, result, settings.tolerance(like.dtype))


def _try_split(link: Link, like: Tensor) -> None:
    count, size = like.shape[1], 3 if dispatch.is_interpreted() else _TILED_SIZE
    offset, inverse, alpha = np.random.default_rng(0).uniform(-1, 1, (3, 2, count, size, size))
    matrices = (x + x.swapaxes(2, 3) for x in (offset, inverse, abs(alpha) / 4))
    inputs = [torch.from_numpy(x).to(like.dtype) for x in matrices]
    inputs[2:] = 1 + inputs[2][..., 0], inputs[2], inputs[2][:, :1] / count
    found = dispatch.split_for(like.device, count)(link, *(x.to(like.device) for x in inputs))
    for own, right in zip(to_host(*found), links.split(link, *inputs), strict=True):
        if not abs(own - right.numpy()).max() <= 1000 * count * torch.finfo(like.dtype).eps:
            raise ArithmeticError("a proximal step is wrong")


def _problems(like: Tensor, size: int) -> tuple[np.ndarray, Settings]:
    """Return correlations of moving sums. The interpreter is slow, and has no races to show."""
    count, size = (1, 5) if dispatch.is_interpreted() else (_COUNT, size)
    noise = np.random.default_rng(0).normal(size=(count, size + 1, 8 * size))
    S = np.stack([np.corrcoef(rows[1:] + 0.4 * rows[:-1]) for rows in noise])
    # In float64, this tolerance is out of reach of any arithmetic that was narrowed.
    tol = 1e-5 if like.dtype == torch.float32 or dispatch.is_interpreted() else 1e-16
    return S, Settings(tol=tol, max_iter=_MAX_ITER, device=like.device, dtype=like.dtype)


def _check_answers(S: np.ndarray, result: Result, tol: float) -> None:
    """Raise unless each precision is valid, and optimal as far as its gap says."""
    precision, gap = to_host(result.precision, result.gap)
    np.linalg.cholesky(precision)
    offset = np.linalg.inv(precision) - S
    wanted = np.where(precision != 0, _ALPHA * np.sign(precision), offset.clip(-_ALPHA, _ALPHA))
    # On problems so well conditioned, half the subgradient's square norm is about the gap.
    measured = np.square(offset - wanted).sum((1, 2)) / (2 * S.shape[-1])
    symmetric = (precision == precision.swapaxes(1, 2)).all()
    if not (symmetric and (gap <= tol).all() and (measured <= 10 * gap + 1e-24).all()):
        raise ArithmeticError(f"{result.solver} gave a wrong answer")
