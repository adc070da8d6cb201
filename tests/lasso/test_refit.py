"""The unpenalised estimate on a given graph."""

import numpy as np
import pytest
import torch

import torchglasso as tg
from benchmarks import cases

from ..problems import PROBLEMS, array, assert_certified, factor_model, optimum


@pytest.mark.parametrize("name", ["weak", "strong", "uneven variances"])
def test_it_matches_the_samples_on_the_graph(name, dtype, device):
    S, alpha, _ = PROBLEMS[name]
    lasso = tg.solve(S, 2 * alpha)
    result = tg.refit(S, lasso, dtype=dtype, device=device)
    graph = array(lasso.precision) != 0
    penalty = np.where(graph, 0, np.inf)
    assert_certified(result, S, penalty, optimum(S, penalty))
    np.testing.assert_array_equal(array(result.precision) != 0, graph)
    assert result.solver == "refit"


def test_closed_forms_from_a_batch_of_graphs():
    S = factor_model(4, 30)
    result = tg.refit(S, np.stack([np.zeros((4, 4)), np.triu(np.ones((4, 4)), 1)]), tol=1e-20)
    np.testing.assert_allclose(result.precision, [np.eye(4), np.linalg.inv(S)], atol=1e-8)


def test_a_singular_covariance_with_a_sparse_graph():
    case = cases.load("fmri200")
    lasso = tg.solve(case.S, 0.6)
    result, graph = tg.refit(case.S, lasso, tol=1e-14), array(lasso.precision) != 0
    np.testing.assert_allclose(array(result.covariance)[graph], case.S[graph], atol=1e-5)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_no_estimate_exists_on_a_clique_of_too_few_samples(n, dtype):
    graph = np.eye(12, k=1)
    graph[3:8, 3:8] = 1
    S = np.stack([factor_model(12, 6), factor_model(12, n)])
    with pytest.raises(
        tg.UnboundedError, match="No estimate exists on this support in batch member 1"
    ):
        tg.refit(S, graph, dtype=dtype)
    assert tg.refit(S, graph, on_error="nan").converged.tolist() == [True, False]


def test_gradients():
    half = torch.tensor(factor_model(5, 20) / 2, requires_grad=True)
    graph = np.eye(5, k=1) + np.eye(5, k=4)
    assert torch.autograd.gradcheck(lambda x: tg.refit(x + x.T, graph, tol=1e-26).precision, half)


def test_a_support_of_the_wrong_shape():
    with pytest.raises(ValueError, match="support has shape"):
        tg.refit(np.eye(3), np.eye(4))
