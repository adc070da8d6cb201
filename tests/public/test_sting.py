"""``sting`` against ``solve``, its sparse result, and the safety of its screen."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.utils import _pytree

import torchglasso as tg
from benchmarks import cases
from torchglasso._sting import bounds, columns

from ..instruments import Memory
from ..problems import STORED, array


def grouped(n, sizes, seed=0):
    """Variables in a random order. Those of a group share a factor."""
    rng = np.random.default_rng(seed)
    X = np.hstack([rng.normal(size=(n, m)) + 1.2 * rng.normal(size=(n, 1)) for m in sizes])
    return X[:, rng.permutation(X.shape[1])]


X = grouped(120, [1] * 20 + [2, 2, 3, 9, 17, 20, 70])


@pytest.fixture(autouse=True)
def small_tiles(request, monkeypatch):
    """Make small problems cross the edges of tiles and pieces, as large ones do."""
    if "real_data" not in request.node.name:
        monkeypatch.setattr(columns, "tile_width", lambda _: 37)
        monkeypatch.setattr(columns, "PIECE", 4000)
        monkeypatch.setattr(columns, "_RUN", 4000)


def assert_same(result, expected, atol=1e-6):
    assert result.precision.is_sparse
    assert result.precision.is_coalesced()
    assert result.converged
    dense, units = array(result.precision.to_dense()), array(expected.precision).diagonal() ** -0.5
    assert np.array_equal(dense, dense.T)
    assert np.abs((dense - array(expected.precision)) * np.outer(units, units)).max() <= atol
    excess = float(result.objective - expected.objective.to(result.objective)) / len(dense)
    assert abs(excess) <= float(result.gap + expected.gap) + 100 * torch.finfo(result.gap.dtype).eps


@pytest.mark.parametrize("rank", [None, 1, 8, 1000])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_it_gives_solve_s_answer(device, rank, standardize, penalize_diagonal):
    data = grouped(300, [1] * 20 + [2, 2, 3, 9, 17, 20, 70]) * np.linspace(0.5, 2, 143)
    S = tg.correlation(data) if standardize else tg.empirical_covariance(data)
    options = {"penalize_diagonal": penalize_diagonal, "tol": 1e-16, "device": device}
    result = tg.sting(data, 0.5, standardize=standardize, rank=rank, **options)
    assert_same(result, tg.solve(S, 0.5, **options))
    assert 5 < len(result.blocks.unique()) < 100
    assert result.rank == (rank and min(rank, 143))


@pytest.mark.parametrize(("name", "alpha"), [("madelon", 0.5), ("isolet", 0.7), ("colon", 0.9)])
def test_real_data(name, alpha):
    data = cases.samples(f"{name}.npz")
    expected = tg.solve(tg.correlation(data), alpha, tol=1e-14)
    counts = []
    for rank in (None, 20, 100):
        result = tg.sting(data, alpha, rank=rank, tol=1e-14)
        assert_same(result, expected, atol=1e-5)
        counts.append(result.n_covariances)
    assert data.shape[1] * (data.shape[1] - 1) // 2 == counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("rank", [None, 2, 120])
@pytest.mark.parametrize("standardize", [True, False])
def test_an_edge_that_clears_alpha_by_less_than_rounding_is_kept(rank, standardize):
    data = np.random.default_rng(0).normal(size=(120, 60)) + 1e6
    S = array(tg.correlation(data) if standardize else tg.empirical_covariance(data))
    for value in np.sort(np.abs(np.triu(S, 1)), axis=None)[-12:]:
        i, j = np.argwhere(np.abs(S) == value)[0]
        blocks = tg.sting(data, value * (1 - 1e-12), rank=rank, standardize=standardize).blocks
        assert blocks[i] == blocks[j]


def test_the_bounds_hold_for_every_pair():
    data = columns.Columns(X * np.geomspace(1e-3, 1e3, X.shape[1]), False, None, None)
    S = np.cov(data._X.T, bias=True) / data.unit
    for rank in (1, 10, 120):
        coordinates, residuals = bounds.sketch(data, rank, 0.5)
        assert (abs(S - array(coordinates @ coordinates.T)) <= np.outer(residuals, residuals)).all()


def test_real_data_shapes_choose_the_bounds_by_cost():
    rng = np.random.default_rng(0)
    flat = rng.standard_normal((400, 5000), dtype=np.float32)
    steep = 0.1 * flat + rng.standard_normal((400, 8)) @ rng.standard_normal((8, 5000))
    plain, bounded = tg.sting(flat, 0.3), tg.sting(steep, 0.97)
    assert plain.rank is None
    assert bounded.rank is not None
    assert bounded.n_covariances < plain.n_covariances / 100


@pytest.mark.parametrize("scale", [1e-12, 1e12, np.geomspace(1e-3, 1e3, X.shape[1])])
def test_any_units(scale):
    alpha = 0.8 * np.median(scale) ** 2
    expected = tg.solve(tg.empirical_covariance(X * scale), alpha, tol=1e-14)
    assert_same(tg.sting(X * scale, alpha, standardize=False, tol=1e-14), expected, atol=1e-3)
    assert torch.equal(tg.sting(X * scale * 1e200, 0.5).blocks, tg.sting(X, 0.5).blocks)


def memory_map(data, folder):
    np.save(folder / "X.npy", data)
    return np.load(folder / "X.npy", mmap_mode="r")


CONTAINERS = {
    "memory map": memory_map,
    "Fortran order": lambda data, _: np.asfortranarray(data),
    "big-endian": lambda data, _: data.astype(">i4"),
    "reversed": lambda data, _: data[::-1],
    "tensor": lambda data, _: torch.from_numpy(data),
    "float tensor": lambda data, _: torch.from_numpy(data.astype(float)),
    "list": lambda data, _: data.tolist(),
    "frame": lambda data, _: pd.DataFrame(data),
    "sparse": lambda data, _: scipy.sparse.csc_matrix(data),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_of_integers(container, tmp_path):
    counts = (100 * X + 60_000).astype(np.uint16)
    data = CONTAINERS[container](counts.copy(), tmp_path)
    assert_same(tg.sting(data, 0.5, tol=1e-16), tg.solve(tg.correlation(counts), 0.5, tol=1e-16))


def test_x_is_read_again_if_a_copy_would_not_fit(monkeypatch):
    monkeypatch.setattr(columns.Columns, "keep", lambda _: None)
    expected = tg.solve(tg.correlation(X), 0.5, tol=1e-16)
    for rank in (None, 5):
        assert_same(tg.sting(X, 0.5, rank=rank, tol=1e-16), expected)


def test_float32_with_a_large_offset():
    data = (100 * X + 1e6).astype(np.float32)
    result = tg.sting(data, 0.5)
    assert result.precision.dtype == torch.float32
    assert_same(result, tg.solve(tg.correlation(data.astype(float)), 0.5), atol=2e-2)


def test_many_samples_and_a_matrix_solver():
    data = grouped(17_000, [1, 3, 4])
    result = tg.sting(data, 0.3, solver="pista", tol=1e-16)
    assert_same(result, tg.solve(tg.correlation(data), 0.3, tol=1e-16))
    assert "pista" in result.solver


def test_no_tensor_is_near_p_by_p():
    data = grouped(30, [5] * 160)
    with Memory() as memory:
        tg.sting(data, 0.8)
    assert memory.peak < 4 * 800**2 / 4


@pytest.mark.parametrize("standardize", [True, False])
def test_constant_columns_are_isolated_with_one_warning(standardize):
    frame = pd.DataFrame(X).add_prefix("v").assign(v3=0.1, v50=7)
    with pytest.warns(UserWarning, match=r"2 constant column.*'v3'") as caught:
        result = tg.sting(frame, 0.5, standardize=standardize)
    assert len(caught) == 1
    assert result.to_scipy()[[3]].data == pytest.approx([1 / (0.5 + standardize)])
    assert {edge.source for edge in result.edges()} <= set(frame) - {"v3", "v50"}


def test_the_result_s_fields():
    result, dense = tg.sting(X, 0.5, tol=1e-18), tg.solve(tg.correlation(X), 0.5, tol=1e-18)
    assert isinstance(result, tg.Result)
    for field in ("covariance", "partial_correlation"):
        torch.testing.assert_close(getattr(result, field).to_dense(), getattr(dense, field))
    assert {edge[:2] for edge in result.edges()} == {edge[:2] for edge in dense.edges()}
    assert abs(result.to_scipy() - dense.to_scipy()).max() < 1e-7
    assert f"edges={len(dense.edges())}," in repr(result)
    assert tg.solve(tg.correlation(X), 0.5, init=result).n_iter == 0
    assert tg.refit(tg.correlation(X), result).converged


def through_torch(result):
    file = io.BytesIO()
    torch.save(result, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.filterwarnings("ignore:Validating sparse tensor")
@pytest.mark.parametrize(
    "travel",
    [
        through_torch,
        lambda result: pickle.loads(pickle.dumps(result)),
        lambda result: _pytree.tree_map(torch.clone, result),
        lambda _: torch.load(STORED / "sparse-result-1.pt"),
    ],
)
def test_the_result_travels_whole(travel):
    result = tg.sting(X[:, :40], 0.5, rank=120)
    other = travel(result)
    assert (other.rank, other.n_covariances) == (40, result.n_covariances)
    assert torch.equal(other.blocks, result.blocks)
    assert float(other.objective) == pytest.approx(float(result.objective))
    assert len(other.edges()) == len(result.edges()) > 10


def test_a_run_cut_short_warns_once_and_is_certified():
    with pytest.warns(tg.ConvergenceWarning, match="Raise max_iter") as caught:
        result = tg.sting(X, 0.4, max_iter=1)
    excess = (result.objective - tg.sting(X, 0.4).objective) / X.shape[1]
    assert len(caught) == 1
    assert not result.converged
    assert 0 < excess <= result.gap


def test_extremes(capsys):
    assert tg.sting(X, 1.0, progress=True).edges() == []
    assert "screening" in capsys.readouterr().err
    assert tg.sting(X[:, :1], 0.25).to_scipy().toarray() == pytest.approx(0.8)
    assert_same(tg.sting(X[:, :9], 0, tol=1e-16), tg.solve(tg.correlation(X[:, :9]), 0, tol=1e-16))


def test_refusals():
    holed, flat = X.copy(), X.copy()
    holed[70, 90], flat[:, 5] = np.nan, 1
    for call, error, message in [
        (lambda: tg.sting(holed, 0.5), ValueError, "nan in row 70 of variable 90"),
        (lambda: tg.sting(X[:1], 0.5), ValueError, "at least two samples"),
        (lambda: tg.sting(X[None], 0.5), ValueError, "no batch"),
        (lambda: tg.sting(X, -1), ValueError, "0 or more"),
        (lambda: tg.sting(X, np.ones((143, 143))), ValueError, "one number"),
        (lambda: tg.sting(X, 0.5, rank=0), ValueError, "rank is 0"),
        (lambda: tg.sting(X, 0.5, init=X), TypeError, "'init'"),
        (lambda: tg.sting(torch.tensor(X).requires_grad_(), 0.5), ValueError, "no gradient"),
        (lambda: tg.sting(X[:5, :9], 0), tg.UnboundedError, "larger alpha"),
        (
            lambda: tg.sting(flat, 0.5, standardize=False, penalize_diagonal=False),
            tg.UnboundedError,
            "variable 5",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
