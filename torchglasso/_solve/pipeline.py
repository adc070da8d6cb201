"""How every call flows: read the arguments, choose the engines, and run them."""

from dataclasses import replace

import torch
from torch import Tensor

from .._engines.base import Engine
from .._engines.native import GLASSO, Descent
from .._engines.on_chip import OnChip
from .._foundations import memory
from .._foundations.arrays import ArrayLike, home_device
from .._foundations.host import CPU
from .._foundations.linalg import factorise, invert_definite
from .._kernels import build, dispatch
from .._kernels.dispatch import Kernels, takes_cpu_route
from .._kernels.exchange import LARGEST, METHODS
from .._problem.arguments import Arguments, read_arguments
from .._problem.result import Result
from .._problem.settings import Settings
from .by_blocks import solve_by_blocks
from .chains import Chain, chain_for
from .first_use import on_chip_adjoint_works, on_chip_works, tiled_kernels_work
from .in_one_launch import solve_in_one_launch
from .warm_start import dense_dual

# Above this size, the host's bookkeeping costs less than dense dual points would.
_LARGEST_WHOLE = 256


@memory.guarded
def run_pipeline(S: ArrayLike, alpha: ArrayLike, settings: Settings) -> tuple[Result, str | None]:
    """Return the result, and the text of the warning that it calls for."""
    chain = chain_for(settings.solver, home_device(S, settings.device), settings.fallback)
    arguments = read_arguments(S, alpha, settings, chain[0].on_host)
    like, name = arguments.S, chain[0].name
    unobserved = settings.callback is None and not settings.progress and settings.stop == "gap"
    engine = OnChip(name, settings.fallback) if name in METHODS and unobserved else None

    def chain_at_size(size: int) -> Chain | None:
        if engine is not None and _fits_on_chip(like, size) and on_chip_works(name, like, size):
            return (engine,)
        return None

    if on_chip := chain_at_size(like.shape[-1]):
        return solve_in_one_launch(on_chip, arguments, settings)
    if not settings.wait and len(like):
        _refuse_to_wait(name, arguments.home, like.device)
    if isinstance(chain[0], Descent) and settings.init is None and _is_zero(alpha, arguments):
        settings = replace(settings, init=_inverse(like, arguments.labels.batch_shape))
    if unobserved and _suits_one_call(chain[0], like):
        return solve_in_one_launch(chain, arguments, settings)
    if not chain[0].on_host:
        tiled_kernels_work(chain, like)
    return solve_by_blocks(chain, arguments, settings, chain_at_size)


def dual_for_adjoint(result: Result, solver: str) -> Tensor:
    """Return the dual points that a result's backward pass starts from: on the CPU only."""
    precision, dual = result.precision, None
    if takes_cpu_route(precision.device):
        memory.require(precision.nbytes, CPU, "A gradient", "Use a smaller batch, or float32.")
        dual = dense_dual(result, precision, chain_for(solver, CPU)[0].on_host)
    return precision.new_empty(*precision.shape[:-2], 0, 0) if dual is None else dual


def adjoint_engine(solver: str, precision: Tensor) -> Engine:
    """Return the engine for the backward pass of a solver's ``(B, p, p)`` precisions."""
    chain = chain_for(solver, precision.device)
    p = precision.shape[-1]
    if not chain[0].on_host and _fits_on_chip(precision, p) and on_chip_adjoint_works(precision, p):
        return OnChip(chain[0].name)
    # A chain ends in a stepped engine, whose adjoint works anywhere.
    return GLASSO if takes_cpu_route(precision.device) and build.is_available() else chain[-1]


def _is_zero(alpha: ArrayLike, arguments: Arguments) -> bool:
    return alpha == 0 if isinstance(alpha, float) else not arguments.alpha.any()


def _inverse(S: Tensor, batch_shape: tuple[int, ...]) -> Tensor | None:
    """With no penalty the answer is S⁻¹, which as a start needs only its certificate."""
    inverse, logdet = invert_definite(S.double())
    inverse = inverse.to(S.dtype)
    definite = logdet.isfinite().all() and factorise(inverse)[1].isfinite().all()
    return inverse.view(batch_shape + S.shape[1:]) if definite else None


def _suits_one_call(engine: Engine, S: Tensor) -> bool:
    """Can the C++ engine take a batch whole? It then keeps the dual points dense."""
    if not (isinstance(engine, Descent) and engine.algorithm == GLASSO.algorithm):
        return False
    count, p, _ = S.shape
    return count > 0 and p <= _LARGEST_WHOLE and memory.fits(5 * S.nbytes, CPU)


def _fits_on_chip(like: Tensor, size: int) -> bool:
    return len(like) > 0 and size <= LARGEST[like.dtype]


def _refuse_to_wait(name: str, home: torch.device, device: torch.device) -> None:
    """The CPU has no queue to wait for. Where Triton has failed, the user has been warned."""
    if not (takes_cpu_route(home) or dispatch.has_failed(Kernels.ON_CHIP, device)):
        raise ValueError(
            f"wait=False needs the on-chip engine, but {name} would wait for {home} here. That "
            f"engine runs {', '.join(METHODS)} with stop='gap', by Triton on CUDA, for up to "
            f"{LARGEST[torch.float32]} variables in float32 and {LARGEST[torch.float64]} in "
            "float64. Drop wait=False."
        )
