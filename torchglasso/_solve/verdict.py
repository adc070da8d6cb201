"""Tell the user about the problems that have no solution, or that did not reach theirs."""

import numpy as np
import torch

from .._engines.answers import Answers
from .._foundations.errors import Labels, UnboundedError
from .._foundations.host import some
from .._problem.faults import Members
from .._problem.problem import Problem
from .._problem.settings import Settings
from .assembly import Totals


def reject_unbounded(problem: Problem, groups: list[Answers], settings: Settings) -> None:
    """Raise for a member with an unbounded block, or mark it invalid."""
    if not any(some(answers.unbounded) for answers in groups):
        return
    proofs = {
        int(answers.blocks.layout.member[block]): (answers, block)
        for answers in groups
        for block in np.flatnonzero(answers.unbounded).tolist()
    }

    def explain(member: int) -> ValueError:
        answers, block = proofs[member]
        return no_solution(
            problem.labels, member, answers.culprit(block), problem.S.dtype, settings
        )

    problem.reject(np.isin(np.arange(len(problem.valid)), list(proofs)), explain)


def no_solution(
    labels: Labels, member: int, culprit: int, dtype: torch.dtype, settings: Settings
) -> UnboundedError:
    variable = labels.variable(culprit)
    if settings.solver == "refit":
        return UnboundedError(
            f"No estimate exists on this support{labels.in_member(member)}: S is "
            f"singular there, or nearly so, and the precision of {variable} grows without "
            "bound. Use fewer edges or more samples, or add a ridge to S."
        )
    return UnboundedError(
        f"The problem has no solution{labels.in_member(member)}: S is indefinite or "
        f"singular (in {dtype}), and alpha is too small to make up for it, so the "
        f"precision of {variable} grows without bound. A larger alpha helps."
    )


def remedy_for(dtype: torch.dtype) -> str:
    """Advise on a run that stalled."""
    wider = "use dtype=torch.float64, or " if dtype == torch.float32 else ""
    return f"Rounding stopped its progress: {wider}raise tol or alpha."


def shortfall(
    members: Members,
    dtype: torch.dtype,
    totals: Totals,
    settings: Settings,
    max_iter: int,
    interrupted: bool,
) -> str | None:
    """Return one warning for the whole batch, about its worst member."""
    (missed,) = (members.valid & ~totals.converged).nonzero()
    if len(missed) == 0 or not settings.wait:
        return None
    worst = int(missed[totals.gap[missed].argmax()])
    if interrupted:
        remedy = "The callback stopped it: pass the result as init to go on."
    elif totals.n_iter[worst] >= max_iter:
        remedy = "Raise max_iter, or pass the result as init to go on."
    else:
        remedy = remedy_for(dtype)
    if np.isinf(totals.gap[worst]):
        remedy += " S is singular or indefinite, and may have no solution at so small an alpha."
    rule = "tol" if settings.stop == "gap" else "the subgradient rule's tol"
    share = f" ({len(missed)} of {len(members.valid)} missed it)" if len(members.valid) > 1 else ""
    return (
        f"The solve did not reach {rule}={settings.tolerance(dtype):g}{share}: "
        f"the gap is {totals.gap[worst]:.2e} after {totals.n_iter[worst]} iterations"
        f"{members.labels.in_member(worst)}. The precision is still positive definite. {remedy}"
    )
