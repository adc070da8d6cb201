"""``adaptive``: each step is the weighted lasso that its penalty's slope gives."""

import numpy as np
import pytest
import torch

import torchglasso as tg

from ..families import joint_by_cvxpy
from ..problems import array, assert_certified, factor_model, optimum

# The penalties themselves, of a size x. The tests take their slopes numerically.
PENALTIES = {
    "scad": lambda a, x: np.where(
        x <= a, a * x, (2 * 3.7 * a * x.clip(0, 3.7 * a) - x.clip(0, 3.7 * a) ** 2 - a * a) / 5.4
    ),
    "mcp": lambda a, x: a * x.clip(0, 3 * a) - x.clip(0, 3 * a) ** 2 / 6,
    "atan": lambda a, x: a * (0.01 + 2 / np.pi) * np.arctan(x / 0.01),
    "inverse": lambda a, x: a * np.log(x + 1e-300),
}
each_penalty = pytest.mark.parametrize("penalty", PENALTIES)


@each_penalty
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_step_is_the_lasso_of_the_last_ones_slopes(device, penalty, diagonal):
    S, options = factor_model(7, 60), {"penalty": penalty, "penalize_diagonal": diagonal}
    before, result = (
        tg.models.adaptive(S, 0.08, n_steps=steps, tol=1e-18, device=device, **options)
        for steps in (1, 2)
    )
    size, cost = abs(array(before.precision)), PENALTIES[penalty]
    slopes = (cost(0.08, size + 1e-8) - cost(0.08, size)) / 1e-8
    np.fill_diagonal(slopes, 0.08 * diagonal)
    best = joint_by_cvxpy(S[None], slopes.clip(0, 100), 0, penalize_diagonal=diagonal)[0]
    np.testing.assert_allclose(array(result.precision), best, atol=1e-3)
    final = array(result.final_alpha) * (1 - np.eye(7) * (not diagonal))
    assert_certified(result, S, final, optimum(S, final))
    assert "last convex step" in repr(result)


def test_with_no_steps_it_is_the_lasso():
    S = factor_model(10, 50)
    expected = tg.solve(S, 0.1, penalize_diagonal=False).precision
    assert torch.equal(tg.models.adaptive(S, 0.1, n_steps=0).precision, expected)


@each_penalty
def test_it_has_less_bias_than_the_lasso(penalty):
    truth = tg.datasets.chain(20)
    spread = torch.linalg.inv(truth).diagonal().sqrt()
    truth = truth * spread * spread[:, None]
    S = torch.stack([tg.correlation(tg.datasets.sample(truth, 500, seed=s)) for s in range(20)])

    def bias(result):
        return (result.precision.mean(0) - truth).diagonal(1).abs().mean()

    # The adaptive lasso divides α by an edge's size, so it finds a like graph at a smaller one.
    result = tg.models.adaptive(S, 0.01 if penalty == "inverse" else 0.1, penalty=penalty)
    lasso = tg.solve(S, 0.1, penalize_diagonal=False)
    assert result.precision.count_nonzero() < 2 * lasso.precision.count_nonzero()
    assert bias(result) < 0.3 * bias(lasso)


@each_penalty
def test_gradcheck(penalty):
    def solved(S, alpha):
        return tg.models.adaptive((S + S.mT) / 2, alpha, penalty=penalty, tol=1e-24).precision

    inputs = [torch.tensor(x, requires_grad=True) for x in (factor_model(5, 40), np.array(0.09))]
    assert torch.autograd.gradcheck(solved, inputs, atol=1e-4, fast_mode=True)


@each_penalty
def test_forced_zeros_and_bad_members(penalty):
    S, alpha = np.stack([factor_model(6, 40), np.full((6, 6), np.nan)]), np.full((6, 6), 0.02)
    alpha[0, 1:] = alpha[1:, 0] = np.inf
    result = tg.models.adaptive(S, alpha, penalty=penalty, on_error="nan")
    assert result.converged.tolist() == [True, False]
    assert not result.precision[0, 0, 1:].any()
    assert result[1].precision.isnan().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"penalty": "l0"}, "'mcp'"), ({"gamma": 2}, "above 2"), ({"n_steps": -1}, "at least 0")],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tg.models.adaptive(np.eye(3), 0.1, **options)


def test_a_step_with_no_solution_says_why():
    with pytest.raises(tg.UnboundedError, match="too many edges with no penalty"):
        tg.models.adaptive(factor_model(10, 4), 0.01)
