"""Try each set of Triton kernels on a device before trusting it there.

An installed Triton still needs a C compiler and a GPU that it supports, and only real hardware
shows what its assembler made of a kernel. So each kernel first solves a few small problems, and
NumPy alone judges the answers. A set that fails is turned off, and the others stay on.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.engine import Engine
from .._core.in_blocks import InBlocks
from .._core.layout import whole_problems
from .._core.problem import Problem
from .._core.settings import Settings
from .._core.state import State
from .._core.stepped import Stepped
from .._core.warm_start import WarmStart, read_start
from .._foundations.errors import warn
from .._foundations.host import is_capturing, to_device, to_host
from .._kernels.common import dispatch, rules
from .._kernels.common.dispatch import Kernels
from .._kernels.common.exchange import tile_size
from .._kernels.plain import links
from .._kernels.plain.links import Link
from .dual_point import LassoBlocks
from .solvers import SOLVERS, DualGradient
from .system import Adjoint, System

_ALPHA = 0.15
_MAX_ITER = 200
_COUNT = 16  # Many programs at once give a race its chance.
_TILED_SIZE = 40  # More than one tile, and not a whole number of them.
_DUAL = Stepped(DualGradient)

_lock = threading.RLock()
_passed: set[tuple[Kernels, torch.device, torch.dtype, str]] = set()


def single_kernel_works(engine: Engine, like: Tensor, size: int) -> bool:
    """Say whether a method's single kernel serves blocks of a size, on this device and type."""
    tile = tile_size(size)
    variant = f"{engine.name} on up to {tile} variables"
    return works(
        Kernels.SINGLE_KERNEL, variant, like, lambda: _try(engine, _correlations(tile - 1), like)
    )


def single_kernel_adjoint_works(adjoint: Adjoint, like: Tensor, size: int) -> bool:
    """Say the same of the backward pass's kernel."""
    tile = tile_size(size)
    return works(
        Kernels.SINGLE_KERNEL_ADJOINT,
        f"up to {tile} variables",
        like,
        lambda: _try_adjoint(adjoint, like, _bands(_COUNT, tile - 1)),
    )


def sweeps_work(engine: Engine, like: Tensor) -> bool:
    """Say whether the sweeps engine serves this device and type."""
    return works(Kernels.SWEEPS, "any size", like, lambda: _try_sweeps(engine, like))


def sweeps_adjoint_works(adjoint: Callable[..., Any], like: Tensor) -> bool:
    """Say the same of its backward pass, once the forward sweeps have passed."""

    def trial() -> None:
        for panels in (rules.FEWEST_PANELS, rules.MOST_PANELS):  # Each has kernels of its own.
            _try_adjoint(functools.partial(adjoint, panels=panels), like, _hubs())

    return works(Kernels.SWEEPS_ADJOINT, "any size", like, trial)


def tiled_kernels_work(engine: Engine, like: Tensor) -> bool:
    """Leave the stepped engine on plain torch, unless its kernels for an engine's method work."""
    engine = Stepped(SOLVERS.get(engine.name, DualGradient))
    return works(Kernels.TILED, engine.name, like, lambda: _try_tiled(engine, like))


def split_kernel_works(link: Link, like: Tensor) -> bool:
    """Leave ``(B, K, p, p)`` families on plain torch, unless their proximal kernel works."""
    variant = f"the {link.name.lower()} link of {like.shape[1]} classes"
    return works(Kernels.JOINT, variant, like, lambda: _try_split(link, like))


def works(kernels: Kernels, variant: str, like: Tensor, trial: Callable[[], object]) -> bool:
    """Run the trial of a variant, which is compiled apart from the others, if it has not run."""
    device = like.device
    if not dispatch.uses_triton(kernels, device):
        return False
    key = kernels, device, like.dtype, variant
    # Triton's interpreter has no compiler or device to check, and would take many minutes.
    if key in _passed or dispatch.is_interpreted():
        return True
    if is_capturing(device):
        raise RuntimeError(
            "The first solve of a size and type compiles and checks its kernels, which cannot be "
            "captured in a CUDA graph. Run the step once before capturing it."
        )
    subject = f"{kernels.value} for {variant} in {str(like.dtype).removeprefix('torch.')}"
    with _lock:
        if key in _passed or dispatch.has_failed(kernels, device):
            return key in _passed
        try:
            from .._kernels.common.launching import announced

            with announced(subject, device):
                trial()
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            dispatch.give_up_on(kernels, device)
            warn(
                f"The {subject} failed a check on {device}. In its place torchglasso uses an "
                "engine that is slower, and waits for the device even with wait=False. "
                "Set TORCHGLASSO_KERNELS=torch to do without Triton and this warning. "
                f"{type(error).__name__}: {str(error)[-500:]}",
                RuntimeWarning,
            )
            return False
        _passed.add(key)
    return True


def _try(
    engine: Engine, S: np.ndarray, like: Tensor, alpha: object = _ALPHA, start: object = None
) -> WarmStart:
    """Run an engine with no other to mend what it leaves, and raise unless it is right."""
    # In float64, this tolerance is out of reach of any arithmetic that was narrowed.
    tol = 1e-5 if like.dtype == torch.float32 else 1e-16
    settings = Settings(
        tol=tol, max_iter=_MAX_ITER, init=start, device=like.device, dtype=like.dtype
    )
    problem = Problem(S, alpha, settings)
    *_, state = engine.run(problem, State.new(problem, read_start(problem)))
    _check_answers(S, to_host(state.point.precision)[0], state.gap, tol)
    return state.point


def _try_sweeps(engine: Engine, like: Tensor) -> None:
    """Solve from a cold start, and then a slightly different problem from that answer."""
    S = _covariances(_hubs())
    _try(engine, 1.02 * S, like, start=_try(engine, S, like))


def _try_adjoint(solve: Adjoint, like: Tensor, precision: np.ndarray) -> None:
    """The problems are made from their answers, so that this trial needs no solver."""
    W, alpha = np.linalg.inv(precision), np.full((len(precision), 1, 1), _ALPHA)
    upstream = np.cos(7 * W)
    given = precision, _covariances(precision), alpha, upstream, W, 0 * alpha
    sent = [to_device(x, like.device, like.dtype) for x in given]
    # Without waiting, no other engine can stand in for a kernel that is wrong.
    solution, sign = to_host(*solve(System(*sent), Settings(wait=False))[:2])
    residual = np.where(sign != 0, W @ solution @ W - upstream, solution)
    if not (np.abs(residual).max() < 0.05 and (sign == np.sign(precision)).all()):
        raise ArithmeticError("a gradient is wrong")


def _bands(count: int, size: int) -> np.ndarray:
    lags = abs(np.arange(size) - np.arange(size)[:, None])
    return np.where(lags <= 2, (-0.3) ** lags, 0) * np.linspace(1, 2, count)[:, None, None]


def _hubs() -> np.ndarray:
    """Return a precision with a working set of each length that the sweeps have code for."""
    precision = _bands(1, 135)
    for hub, degree in enumerate((40, 80, 130)):
        precision[0, hub, -degree:] = precision[0, -degree:, hub] = 0.02
    return precision


def _covariances(precision: np.ndarray) -> np.ndarray:
    """Return the S of which these are the answers."""
    return np.linalg.inv(precision) - _ALPHA * np.sign(precision)


def _try_tiled(engine: Engine, like: Tensor) -> None:
    def whole(problem: Problem, _: Engine) -> list[LassoBlocks]:
        return [LassoBlocks(problem, x) for x in whole_problems(problem.valid, problem.size)]

    S = _correlations(_TILED_SIZE)
    for alpha in (_ALPHA, np.full(S.shape, _ALPHA)):
        # The dual method's kernels also serve every certificate, and it may not be reached.
        for engines in [(engine, _DUAL), (_DUAL, _DUAL)]:
            _try(InBlocks(whole, *engines), S, like, alpha)


def _try_split(link: Link, like: Tensor) -> None:
    count, size = like.shape[1], _TILED_SIZE
    offset, inverse, alpha = np.random.default_rng(0).uniform(-1, 1, (3, 2, count, size, size))
    matrices = (x + x.swapaxes(2, 3) for x in (offset, inverse, abs(alpha) / 4))
    inputs = [torch.from_numpy(x).to(like.dtype) for x in matrices]
    inputs[2:] = 1 + inputs[2][..., 0], inputs[2], inputs[2][:, :1] / count
    found = dispatch.split_for(like.device, count)(link, *(x.to(like.device) for x in inputs))
    for own, right in zip(to_host(*found), links.split(link, *inputs), strict=True):
        if not abs(own - right.numpy()).max() <= 1000 * count * torch.finfo(like.dtype).eps:
            raise ArithmeticError("a proximal step is wrong")


def _correlations(size: int) -> np.ndarray:
    """Return those of moving sums."""
    noise = np.random.default_rng(0).normal(size=(_COUNT, size + 1, 8 * size))
    return np.stack([np.corrcoef(rows[1:] + 0.4 * rows[:-1]) for rows in noise])


def _check_answers(S: np.ndarray, precision: np.ndarray, gap: np.ndarray, tol: float) -> None:
    """Raise unless each precision is valid, and optimal as far as its gap says."""
    np.linalg.cholesky(precision)
    offset = np.linalg.inv(precision) - S
    wanted = np.where(precision != 0, _ALPHA * np.sign(precision), offset.clip(-_ALPHA, _ALPHA))
    # On problems so well conditioned, half the subgradient's square norm is about the gap.
    measured = np.square(offset - wanted).sum((1, 2)) / (2 * S.shape[-1])
    symmetric = (precision == precision.swapaxes(1, 2)).all()
    if not (symmetric and (gap <= tol).all() and (measured <= 10 * gap + 1e-24).all()):
        raise ArithmeticError("it gave a wrong answer")
