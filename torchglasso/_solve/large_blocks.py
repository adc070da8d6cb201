"""Offer the large blocks of a dense S to the sparse engine, before dense storage is set aside."""

import numpy as np

from .._engines import sparse
from .._engines.answers import Answers
from .._engines.base import Engine, Turn
from .._engines.monitor import Monitor
from .._foundations import memory
from .._foundations.progress import progress_bar
from .._problem.blocks import Blocks
from .._problem.layout import Layout, batches_of
from .._problem.problem import Problem
from .._problem.settings import Settings


def solve_sparsely(
    problem: Problem, layouts: list[Layout], engine: Engine, copies: int, settings: Settings
) -> tuple[list[Answers], list[Layout]]:
    """Return the answers that the sparse engine has certified, and the blocks that it has left."""
    S, solved, left = problem.S, [], []
    if not (takes_over_from(engine, settings) and problem.alpha is not None):
        return [], layouts
    tol, max_iter = settings.tolerance(S.dtype), settings.budget(engine.default_max_iter)
    for layout in layouts:
        m = layout.variables.shape[1]
        fits = memory.fits(S.nbytes + copies * m * m * S.element_size(), S.device)
        rest = np.ones(len(layout.size), dtype=bool)
        for index, alone in enumerate(batches_of([layout], 0) if sparse.is_large(m, fits) else ()):
            answers = Answers(Blocks(problem, alone), tol, settings.stop)
            if (chosen := sparse.sparse_engine_for(answers, fits)) is None:
                continue
            with progress_bar(engine.name, None, "", settings.progress) as bar:
                turn = Turn(answers, answers.open, max_iter, True, Monitor(settings, bar))
                for estimate in chosen.run(turn):
                    bar.update(0, f"gap ≈ {estimate:.1e}")
            if answers.converged.all():
                solved.append(answers)
                rest[index] = False
        if rest.any():
            left.append(layout if rest.all() else layout.take(rest))
    return solved, left


def takes_over_from(engine: Engine, settings: Settings) -> bool:
    """The sparse engine is GLASSO too, but has no objective to show a callback."""
    return engine.name == "glasso" and settings.callback is None and settings.screen
