"""Prepare large problems for the C++: screen them here, and try their largest blocks sparsely."""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, triu, vstack

from ..._core.engine import Engine, follow
from ..._core.problem import Problem
from ..._core.state import State
from ..._core.warm_start import WarmStart, checked_start
from ..._foundations import memory
from ..._foundations.host import CPU
from ..._foundations.tiles import bands_of
from ..._kernels.common.exchange import Status
from ..ordering import clustered
from ..splitting import require_room, screen
from .sparse import SparseBlock, embedded, is_large, solve_sparsely


class _Solved(NamedTuple):
    """A block that the sparse engine has worked on."""

    owner: int
    variables: np.ndarray
    state: State


class Large(Engine):
    """To its engines, the variables that the sparse engine has dealt with are isolated."""

    def __init__(self, *engines: Engine) -> None:
        self.engines = engines
        self.name, self.copies = engines[0].name, engines[0].copies

    def run(self, problem: Problem, state: State) -> Iterator[State]:
        problem = copy.copy(problem.check())
        state.point = checked_start(problem, state.point)
        solved = []
        for block in self._try_sparsely(problem, state.point):
            has_stalled = block.state.status[0] == Status.STALLED
            if has_stalled and self._fits(problem, len(block.variables)):
                _hand_over(block, problem, state)
            else:
                solved.append(block)
                _isolate(block, problem)
        layouts = screen(problem)
        require_room(problem, layouts, self.copies)
        problem.order = clustered(problem, layouts)
        for _ in follow(self.engines, problem, state):
            if problem.is_watched:
                yield state
        for block in solved:
            _add(block, problem, state)
        yield state

    def _fits(self, problem: Problem, size: int) -> bool:
        S = problem.S
        return memory.fits(S.nbytes + self.copies * size**2 * S.element_size(), CPU)

    def _try_sparsely(self, problem: Problem, start: WarmStart | None) -> Iterator[_Solved]:
        settings = problem.settings
        is_plain = settings.solver in ("auto", "glasso") and settings.screen
        if not is_plain or problem.is_watched or problem.alpha is None:
            return
        for layout in screen(problem):
            for owner, size, variables in zip(*vars(layout).values(), strict=True):
                if not is_large(size, fits := self._fits(problem, size)):
                    continue
                variables = variables[:size]
                dual = start.sparse_duals.get(owner) if start else None
                dual = None if dual is None else dual[variables][:, variables]
                if found := solve_sparsely(_block_of(problem, owner, variables, fits), dual):
                    yield _Solved(owner, variables, found)


def _block_of(problem: Problem, owner: int, variables: np.ndarray, dense_fits: bool) -> SparseBlock:
    assert problem.alpha is not None
    S, alpha, m = problem.S[owner], float(problem.alpha[owner]), len(variables)

    def links() -> csr_array:
        bands = (np.abs(S.numpy()[variables[band]]) > alpha for band in bands_of(m, 64))
        above = csr_array(vstack(list(map(csr_array, bands))))[:, variables]
        # Rounding can leave the two triangles of S on opposite sides of α.
        upper = triu(above + above.T, 1)
        return csr_array(upper + upper.T)

    sample = np.abs(S.numpy()[variables[:: max(1, m // 32)]]) > alpha
    degree = max(sample.sum(1).mean() - 1, 0)
    scale = problem.diagonal[owner, variables] ** -0.5
    block = SparseBlock(lambda: S, False, variables, scale, alpha, links, degree, dense_fits)
    block.pose_within(problem, np.array([owner]), m)
    return block


def _isolate(block: _Solved, problem: Problem) -> None:
    assert problem.components is not None
    problem.components = problem.components.copy()
    problem.components[block.owner, block.variables] = block.owner * problem.size + block.variables


def _write(matrix: csr_array, block: _Solved, matrices: np.ndarray) -> None:
    entries = matrix.tocoo()
    rows, columns = block.variables[entries.row], block.variables[entries.col]
    matrices[block.owner, rows, columns] = entries.data


def _hand_over(block: _Solved, problem: Problem, state: State) -> None:
    """Make a block's answer the dense engines' start, unless the user has given them one."""
    state.n_iter[block.owner] = max(state.n_iter[block.owner], block.state.n_iter[0])
    if problem.settings.init is None:
        S = problem.S
        if state.point is None:
            state.point = WarmStart(problem.cold_start(), memory.zeros(S.shape, S.dtype, CPU))
        _write(block.state.point.precision, block, state.point.precision.numpy())
        _write(block.state.point.dual, block, state.point.dual.numpy())


def _add(block: _Solved, problem: Problem, state: State) -> None:
    """Put a block's answer in the place of its isolated variables'."""
    b, found, m = block.owner, block.state, len(block.variables)
    _write(found.point.precision, block, state.point.precision.numpy())
    dual = embedded(found.point.dual, block.variables, problem.size)
    duals = state.point.sparse_duals
    duals[b] = duals[b] + dual if b in duals else dual
    state.status[b] = max(state.status[b], found.status[0])
    state.n_iter[b] = max(state.n_iter[b], found.n_iter[0])
    state.gap[b] += found.gap[0] * m / problem.size
    state.linear[b] += found.linear[0] - m
    state.objective[b] = np.nan
    if state.gap[b] <= problem.tol:
        state.status[b] = Status.CONVERGED
