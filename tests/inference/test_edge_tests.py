import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torchglasso as tg
from benchmarks.inference import banded, edge_rates
from torchglasso.inference import edge_tests
from torchglasso.inference._pairs import adjusted, upper

X = tg.datasets.sample(banded(6, 0.4), 300, seed=0)
S = tg.empirical_covariance(X)


def test_the_formulas_are_the_papers(device):
    R = tg.correlation(X)
    found = edge_tests(R.to(device), 300, alpha=0.1, level=0.9, tol=1e-16)
    theta = tg.solve(R, 0.1, penalize_diagonal=False, tol=1e-16).precision.numpy()
    estimate = 2 * theta - theta @ R.numpy() @ theta
    error = np.sqrt((np.outer(theta.diagonal(), theta.diagonal()) + theta**2) / 300)
    lower, higher = scipy.stats.norm.interval(0.9, estimate, error)
    p_values = np.where(np.eye(6), 1, 2 * scipy.stats.norm.sf(abs(estimate / error)))
    own = found.estimate, found.standard_error, found.lower, found.upper, found.p_value
    for ours, expected in zip(own, (estimate, error, lower, higher, p_values), strict=True):
        np.testing.assert_allclose(ours.cpu(), expected, atol=1e-6)
    assert torch.equal(found.significant, found.adjusted_p_value <= 0.1)


def test_corrections():
    p_values = torch.rand(3, 40, generator=torch.Generator().manual_seed(0)).double() ** 4
    expected = scipy.stats.false_discovery_control(p_values, axis=1)
    np.testing.assert_allclose(adjusted(p_values, "fdr"), expected)
    holm = adjusted(torch.tensor([0.04, 0.01, 0.03, 0.5]), "holm")
    np.testing.assert_allclose(holm, [0.09, 0.04, 0.09, 0.5], rtol=1e-6)
    plain = edge_tests(S, correction=None)
    assert torch.equal(plain.p_value, plain.adjusted_p_value)


@pytest.mark.parametrize("truth", [banded(50, 0.4), banded(50, 0.25, 0.1)], ids=["chain", "bands"])
def test_error_rates(truth):
    rates = edge_rates(truth, 1000, 100)
    assert 0.04 < rates["Non-edges rejected"] < 0.06
    assert min(rates["Edges covered"], rates["Non-edges covered"]) > 0.93
    assert rates["FDR"] < 0.055
    assert rates["Power, at that FDR"] > 0.7


def test_units_change_the_estimate_and_no_p_value():
    units = torch.logspace(-4, 4, 6, dtype=torch.float64)
    plain, scaled = edge_tests(S), edge_tests(tg.empirical_covariance(X * units))
    torch.testing.assert_close(scaled.p_value, plain.p_value)
    torch.testing.assert_close(scaled.lower * units * units[:, None], plain.lower)


def test_a_batch_is_its_members(dtype):
    batch = tg.correlation(X.view(2, 150, 6)).to(dtype)
    together = edge_tests(batch, 150)
    torch.testing.assert_close(together.estimate[1], edge_tests(batch[1], 150).estimate)
    with pytest.raises(ValueError, match="batch"):
        together.to_pandas()


def test_a_table_with_gaps_and_ranks():
    table = pd.DataFrame(X.where(X < 2, torch.nan).exp().numpy(), columns=list("abcdef"))
    found = edge_tests(tg.correlation(table, method="spearman", missing="pairwise"))
    assert 250 < found.n_samples < 300
    rows = found.to_pandas()
    assert rows.p_value.is_monotonic_increasing
    assert set(rows.source[:5] + rows.target[:5]) == {"ab", "bc", "cd", "de", "ef"}
    assert f"significant={rows.significant.sum()}/15" in repr(found)


def test_few_samples_warn_and_stay_finite():
    wide = tg.correlation(tg.datasets.sample(banded(40, 0.4), 8, seed=0))
    with pytest.warns(RuntimeWarning, match="8 samples are too few for 40 variables"):
        found = edge_tests(wide)
    assert found.estimate.isfinite().all()
    assert not upper(found.significant).any()


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (S.numpy(), {}, "n_samples is None"),
        (S, {"n_samples": 3}, "too few samples"),
        (S, {"level": 95}, "level is 95"),
        (S, {"correction": "sidak"}, "holm"),
        (S, {"alpha": -1}, "alpha"),
        (X, {"n_samples": 300}, "shape"),
        (S * torch.nan, {"n_samples": 300}, "NaN|finite"),
        (tg.empirical_covariance(X * (torch.arange(6) > 0)), {}, "variable 0"),
    ],
)
def test_bad_input(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        edge_tests(matrix, **options)


def test_rounding_takes_no_adjusted_p_value_below_its_own():
    p_values = torch.rand(200, 36, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert (adjusted(p_values, "fdr") >= p_values).all()
