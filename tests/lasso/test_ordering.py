"""Clustering a large block's variables changes its speed, and nothing that a user sees."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from torchglasso._core.layout import whole_problems
from torchglasso._core.problem import Problem
from torchglasso._core.settings import Settings
from torchglasso._lasso import ordering
from torchglasso._lasso.engines import large

P, GROUPS, ALPHA = 1040, 5, 0.45


def grouped(shuffle):
    """Return the correlations of linked groups of variables, and each variable's group."""
    random = np.random.default_rng(0)
    group = np.arange(P) * GROUPS // P
    group = random.permutation(group) if shuffle else group
    factors = random.normal(size=(150, GROUPS)) + 0.8 * random.normal(size=(150, 1))
    return torch.tensor(np.corrcoef((factors[:, group] + random.normal(size=(150, P))).T)), group


def order_for(S, alpha):
    problem = Problem(S, alpha, Settings(), in_cpp=True).check()
    return ordering.clustered(problem, whole_problems(problem.valid, P))[0]


def test_shuffled_groups_are_brought_together():
    S, group = grouped(shuffle=True)
    order = order_for(S, ALPHA)
    assert sorted(order) == list(range(P))
    assert np.count_nonzero(np.diff(group[order])) == GROUPS - 1


@pytest.mark.parametrize(("shuffle", "alpha"), [(False, ALPHA), (True, 0.7)])
def test_a_good_order_or_a_sparse_graph_is_left_alone(shuffle, alpha):
    assert order_for(grouped(shuffle)[0], alpha).tolist() == list(range(P))


@pytest.mark.parametrize("per_edge", [False, True])
def test_the_answer_its_gradient_and_its_warm_start_are_in_the_users_order(per_edge, monkeypatch):
    S = grouped(shuffle=True)[0]
    units = torch.linspace(0.9, 1.1, P, dtype=S.dtype)
    S, alpha = S * units.outer(units), ALPHA * units.outer(units) if per_edge else ALPHA
    orders = []

    def spy(problem, layouts):
        order = ordering.clustered(problem, layouts)
        orders.append(order[0].tolist())
        return order

    def answers():
        given = S.clone().requires_grad_()
        result = tg.solve(given, alpha, tol=1e-12)
        (gradient,) = torch.autograd.grad(result.precision.diagonal() @ units, given)
        assert tg.solve(S, alpha, init=result).n_iter == 0
        return result.precision.detach(), gradient

    monkeypatch.setattr(large, "clustered", spy)
    found = answers()
    assert orders[0] != list(range(P))
    with pytest.warns(tg.ConvergenceWarning):
        early = tg.solve(S, alpha, max_iter=2)
    assert (early.precision - found[0]).abs().max() < 0.1
    monkeypatch.setattr(ordering, "SMALLEST", P + 1)
    torch.testing.assert_close(found, answers(), rtol=0, atol=1e-4)
