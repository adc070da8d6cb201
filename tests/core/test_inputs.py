"""Every form of input is accepted or clearly refused."""

import inspect

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import torchglasso as tg

from ..problems import factor_model

S = factor_model(6, 30)


def read_only(matrix):
    matrix = matrix.copy()
    matrix.flags.writeable = False
    return matrix


FORMS = {
    "list": S.tolist(),
    "frame": pd.DataFrame(S),
    "read-only": read_only(S),
    "fortran": np.asfortranarray(S),
    "negative strides": S[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": S.astype(">f8"),
    "strided": torch.tensor(S).repeat_interleave(2, 1)[:, ::2],
    "expanded": torch.tensor(S).expand(1, 6, 6),
    "list of tensors": [torch.tensor(S)],
    "needs grad": torch.tensor(S, requires_grad=True),
    "scipy": scipy.sparse.csr_array(S),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_s(solver, form):
    precision = solver(FORMS[form], 0.1).precision.detach()
    torch.testing.assert_close(precision.view(6, 6), solver(S, 0.1).precision)


@pytest.mark.parametrize(
    "alpha",
    [
        np.float32(0.125),
        torch.tensor(0.125),
        [[0.125]],
        np.full((6, 1), 0.125),
        np.full((6, 6), 0.125),
    ],
)
def test_forms_of_alpha(solver, alpha):
    assert abs(solver(S, alpha).objective - solver(S, 0.125).objective) < 6e-8


def test_only_the_symmetric_part_of_alpha_counts(solver):
    upper = np.triu(np.full((6, 6), 0.2), 1)
    torch.testing.assert_close(
        solver(S, upper).precision, solver(S, (upper + upper.T) / 2).precision
    )
    upper[0, 1] = np.inf
    assert solver(S, upper).precision[1, 0] == 0 != solver(S, 0.1).precision[1, 0]


@pytest.mark.parametrize(
    ("given", "returned"),
    [
        (torch.int64, torch.float64),
        (torch.uint8, torch.float64),
        (torch.float16, torch.float32),
        (torch.bfloat16, torch.float32),
        (torch.float32, torch.float32),
    ],
)
def test_types(solver, given, returned):
    result = solver(torch.tensor([[6, 2], [2, 1]]).to(given), 0.1)
    assert result.precision.dtype == result.gap.dtype == result.objective.dtype == returned
    assert float(result.covariance[0, 1]) == pytest.approx(1.9, abs=0.05)


def test_torchs_modes_do_not_matter(solver):
    expected = solver(S, 0.1).precision
    with torch.inference_mode():
        torch.testing.assert_close(solver(S, 0.1).precision, expected)
    with torch.device("meta"):
        precision = solver(S, 0.1).precision
    torch.testing.assert_close(precision, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"S": np.ones((30, 6))}, "empirical_covariance"),
        ({"S": np.ones(6)}, "must be a square"),
        ({"S": np.ones((0, 0))}, "p ≥ 1"),
        ({"S": [[1, 2], [3]]}, "rectangular array of numbers"),
        ({"S": [["a"]]}, "rectangular array of numbers"),
        ({"S": S + 0j}, "complex"),
        ({"S": np.ma.masked_greater(S, 0.99)}, r"S\[0, 0\] is nan"),
        ({"S": S * 1e-35, "alpha": 0, "dtype": torch.float32}, "Rescale"),
        ({"alpha": None}, "alpha is None"),
        ({"alpha": [0.1] * 6}, r"alpha\[:, None, None\]"),
        ({"alpha": np.ones((5, 5))}, "does not broadcast"),
        ({"alpha": -0.1}, "alpha is -0.1"),
        ({"alpha": np.where(np.eye(6, k=1), np.nan, 0.1)}, r"alpha\[0, 1\] is nan"),
        ({"alpha": np.inf}, "penalize_diagonal=False"),
        ({"tol": -1}, "tol is -1"),
        ({"tol": np.nan}, "tol is nan"),
        ({"max_iter": 2.5}, "max_iter is 2.5"),
        ({"on_error": "ignore"}, "'raise' or 'nan'"),
        ({"callback": 3}, "callback is 3"),
        ({"dtype": torch.int32}, "torch.float32 or"),
        ({"device": "cuda:99"}, "not available.*device='cpu'"),
        ({"device": "gpu"}, "not available"),
        ({"init": np.eye(5)}, "init has shape"),
        ({"init": np.ones((2, 6, 6))}, "init has shape"),
        ({"init": -np.eye(6)}, "init is not positive definite"),
        ({"init": np.full((6, 6), np.nan)}, "init is not positive definite"),
    ],
)
def test_refusals(solver, arguments, message):
    with pytest.raises(ValueError, match=message):
        solver(**{"S": S, "alpha": 0.1} | arguments)


def test_a_result_in_place_of_a_matrix():
    with pytest.raises(ValueError, match=r"S is a whole Result.*result\.precision"):
        tg.solve(tg.solve(S, 0.1), 0.1)
    with pytest.raises(ValueError, match=r"graph is a whole Path.*path\[0\]"):
        tg.inference.centrality(tg.path(S, [0.3, 0.2]))


def test_unknown_names():
    with pytest.raises(ValueError, match="dual_gradient"):
        tg.solve(S, 0.1, solver="quic")
    with pytest.raises(ValueError, match="'gap' or 'subgradient'"):
        tg.pista(S, 0.1, stop="kkt")
    with pytest.raises(TypeError, match=r"'maxiter'.*max_iter"):
        tg.pista(S, 0.1, maxiter=3)


def test_errors_name_the_member_and_the_column():
    batch = np.stack([S] * 6).reshape(2, 3, 6, 6)
    batch[1, 2, 4, 4] = -1
    with pytest.raises(tg.UnboundedError, match=r"variable 4 in batch member \(1, 2\).*on_error"):
        tg.solve(batch, 0.1)
    with pytest.raises(tg.UnboundedError, match=r"variable 4 \('e'\)"):
        tg.solve(pd.DataFrame(batch[1, 2], columns=list("abcdef")), 0.1)


def test_help_shows_every_option():
    for name in inspect.signature(tg.pista).parameters:
        assert name in tg.pista.__doc__
    assert inspect.signature(tg.pista).parameters["penalize_diagonal"].default is True
