"""Go on in float64 with the blocks of a float32 problem that have stalled.

In float32 a certificate must allow for the rounding of every entry of W, which ruins it once tr Θ
is large. Rounding Θ alone does far less harm. So the answer is found in float64, rounded as the
user will get it, and certified in float64.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..._core.answers import Answers, Outcome
from ..._core.blocks import Blocks
from ..._core.certificate import least_linear
from ..._core.driver import run_chain
from ..._core.engine import Chain, Engine
from ..._core.warm_start import WarmStart
from ..._foundations import memory
from ..._foundations.host import rows_of, some, to_host
from ..._foundations.linalg import diagonal, symmetric_part
from ..dual_point import LassoBlocks

_LEAST_TOL = torch.finfo(torch.float32).eps ** 2 / 100  # Rounding the answer adds more than this.


@dataclass(frozen=True)
class InFloat64(Engine):
    name: str  # Its first engine's.
    engines_for: Callable[[Tensor], Chain]  # Kernels are tried, and so compiled, only when needed.

    def run(self, answers: Answers, mask: np.ndarray, is_last: bool) -> Iterator[float]:
        blocks = _widened(answers.blocks.take(mask))
        settings = replace(answers.settings, tol=max(answers.tol / 4, _LEAST_TOL))
        wide = Answers(blocks, settings, answers.max_iter)
        wide.n_iter += answers.n_iter[mask]
        if (start := answers.start(mask)) is not None:
            dual = None if start.dual is None else start.dual.double()
            wide.submit(np.arange(len(blocks)), blocks, WarmStart(start.precision.double(), dual))
        for estimate in run_chain(wide, self.engines_for(blocks.problem.S)):
            answers.n_iter[mask] = wide.n_iter
            yield estimate
        answers.n_iter[mask] = wide.n_iter
        answers.solvers += wide.solvers
        _hand_back(wide, answers, np.flatnonzero(mask))


def _widened(blocks: Blocks) -> Blocks:
    """Return the same blocks, of a float64 copy of the problems that they belong to."""
    problem = copy.copy(blocks.problem)
    members, owner = np.unique(blocks.layout.owner, return_inverse=True)
    chosen = np.isin(np.arange(len(problem.S)), members)
    entries = 4 * len(members) * problem.S[0].numel() + Engine.copies * len(blocks) * blocks.size**2
    memory.require(
        8 * entries,
        problem.S.device,
        f"Going on in float64 with {len(members):,} problem(s) that stalled in float32",
        "A larger alpha or tol lets float32 finish.",
    )
    problem.S = symmetric_part(rows_of(problem.S, chosen).double())
    problem.penalty = rows_of(problem.penalty, chosen).double()
    problem.diagonal = problem.diagonal[members]
    problem.alpha = None if problem.alpha is None else problem.alpha[members]
    return LassoBlocks(problem, replace(blocks.layout, owner=owner))


def _hand_back(wide: Answers, answers: Answers, index: np.ndarray) -> None:
    """Record the answers of the blocks at an index, as they are once rounded."""
    blocks, like = wide.blocks, wide.blocks.problem.S
    rounded = wide.write(torch.zeros_like(like)).float()
    dual = WarmStart(like, None, tuple(wide.dual_pieces())).dense_dual()
    start = blocks.cut_start(WarmStart(rounded.double(), dual))
    found, _ = blocks.certify(start, answers.tol).read(blocks)
    # An answer that rests on less than the rounding of S is none.
    (largest,) = to_host(diagonal(start.precision).amax(-1))
    found.unbounded |= wide.unbounded | (
        found.linear <= least_linear(start.precision.float()) * largest
    )
    found.dual = None if found.dual is None else found.dual.float()

    passes = answers.passes(index, found) & ~found.unbounded
    if some(passes):
        values = rows_of(blocks.layout.cut(rounded), passes)
        layout = replace(blocks.layout, owner=answers.blocks.layout.owner[index]).take(passes)
        done = found.take(passes)

        def write(matrices: Tensor) -> None:
            matrices.copy_(layout.paste(values, matrices))

        answers.record(index[passes], Outcome.final(done.linear, done.gap, write, done.dual))
    if some(~passes):
        # These are rescaled in float32 on their way out, so they get float32's certificate.
        narrow = answers.blocks.take(np.isin(np.arange(len(answers.blocks)), index[~passes]))
        rest = WarmStart(start.precision.float(), found.dual).take(~passes)
        outcome, _ = narrow.certify(rest, answers.tol).read(narrow)
        outcome.unbounded |= found.unbounded[~passes]
        answers.record(index[~passes], outcome)
