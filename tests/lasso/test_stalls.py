"""A solve that stalls goes on in float64 or by Newton's method, and a warning says why not."""

import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from .. import emulator
from ..problems import near_copies, shuffled_blocks
from . import gradient_campaign as campaign


def assert_certified(result, S, alpha, penalize_diagonal=True):
    """Each gap must bound the excess of the precision as it was returned, for S as it was given."""
    assert result.converged.all()
    with campaign.without_triton():
        best = tg.solve(S.double(), alpha, penalize_diagonal=penalize_diagonal, tol=1e-13)
    penalty = alpha * (1 - torch.eye(S.shape[-1]).double() * (not penalize_diagonal))

    def objective(precision):
        return (S * precision + penalty * precision.abs()).sum((-2, -1)) - precision.logdet()

    excess = objective(result.precision.double()) - objective(best.precision)
    assert (excess / S.shape[-1] <= result.gap + 1e-11).all()
    torch.testing.assert_close(result.objective, best.objective.to(S.dtype), rtol=0, atol=1e-2)


@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_near_copies_converge(solver, dtype, penalize_diagonal):
    S, alpha = near_copies(40, 8, 2, 1e-3).to(dtype), 2.0**-13
    result = solver(S, alpha, penalize_diagonal=penalize_diagonal)
    assert_certified(result, S.to(result.gap.device), alpha, penalize_diagonal)


def test_newton_s_method_keeps_zero_and_infinite_penalties():
    S, alpha = near_copies(20, 30, 4, 1e-3), torch.full((8, 8), 1e-4, dtype=torch.float64)
    alpha[0, 1] = alpha[1, 0] = 0
    alpha[2, 3] = alpha[3, 2] = torch.inf
    result = tg.solve(S, alpha, tol=1e-14)
    assert result.solver.endswith("newton")
    assert result.converged.all()
    assert not result.precision[:, 2, 3].any()
    torch.testing.assert_close(result.covariance[:, 0, 1], S[:, 0, 1], rtol=0, atol=1e-6)


def test_float32_goes_on_in_float64():
    S = torch.tensor(cases.fmri_subjects()[0, :128, :128], dtype=torch.float32)
    alpha = float(1e-4 * tg.alpha_max(S))
    result = tg.glasso(S, alpha)
    assert result.precision.dtype == torch.float32
    if not emulator.CAPABILITY:  # A GPU leaves so dense a graph to dual_gradient.
        assert result.solver == "glasso"
        assert result.n_iter < 60
    assert_certified(result, S, alpha)


def test_only_some_blocks_of_some_problems_need_float64(solver):
    easy, hard = torch.tensor(shuffled_blocks([2, 3])), near_copies(2, 8, 2, 1e-3)
    S = torch.stack([torch.block_diag(easy, 7 * x) for x in (hard[0], torch.eye(4), hard[1])])
    result = solver(S.float(), 2.0**-13)
    assert_certified(result, S.float().to(result.gap.device), 2.0**-13)
    assert solver(S.float(), 2.0**-13, init=result).converged.all()


@pytest.mark.slow
def test_a_stall_that_is_too_large_for_newton_s_method_does_not_blame_rounding():
    with campaign.without_triton(), pytest.warns(tg.ConvergenceWarning, match="nearly copy"):
        tg.solve(near_copies(1, 200, 52, 1e-3), 1e-4, penalize_diagonal=False)


def test_a_stall_names_rounding_where_that_is_the_cause():
    with pytest.warns(tg.ConvergenceWarning, match="Rounding .* use dtype=torch.float64"):
        tg.solve(near_copies(10, 8, 2, 1e-3).float(), 1e-4, tol=1e-12)
