"""The sparse engine against the dense one, the truth of its gap, and the screen in bytes."""

import contextlib
import io
import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchglasso as tg
from benchmarks import cases
from torchglasso._core.settings import Settings
from torchglasso._foundations.team import Team
from torchglasso._kernels.operators import large
from torchglasso._lasso.engines import sparse
from torchglasso._sting import columns, screen

from ..instruments import Memory
from ..random_problems import campaign


def chained(n, p, rho=0.7, seed=0):
    noise = np.random.default_rng(seed).standard_normal((n, p + 50))
    return scipy.signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 50:]


def lattice(p):
    side = int(p**0.5)
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    return np.eye(side**2) - 0.245 * (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))


TRUTHS = {
    "chain": tg.datasets.chain,
    "planar": lambda p: tg.datasets.planar(p, seed=0),
    "hubs": lambda p: tg.datasets.hubs(p, size=10, value=-0.3),
    "grid": lattice,
    "frustrated": lambda p: tg.datasets.cliques(p, size=5, value=0.6),
}


def draw(kind, p, n=200, seed=0):
    return tg.datasets.sample(TRUTHS[kind](p), n, seed=seed).numpy()


@contextlib.contextmanager
def sparsely(drop=None):
    """Offer every block to the sparse engine, and list the answers that it gives."""
    answers, finish = [], sparse.SparseRun.finish

    def watched(run):
        run.drop = drop or run.drop
        state = finish(run)
        answers.append(state if state.point else None)
        return state

    with (
        mock.patch.multiple(sparse, SMALLEST=2, _BREAK_EVEN=1e-9),
        mock.patch("torchglasso._lasso.routes._LARGE", 256),
        mock.patch.object(sparse.SparseRun, "finish", watched),
    ):
        yield answers


def excess(S, alpha, precision, **options):
    """Return (F(Θ) − optimum) / p, from dense algebra alone."""
    optimum = tg.solve(S, alpha, tol=1e-14, screen=False, **options).precision.numpy()
    penalty = alpha * (1 - (not options.get("penalize_diagonal", True)) * np.eye(len(S)))

    def objective(matrix):
        logdet = 2 * np.log(np.linalg.cholesky(matrix).diagonal()).sum()
        return (S * matrix).sum() + (penalty * abs(matrix)).sum() - logdet

    return (objective(precision.astype(float)) - objective(optimum)) / len(S)


def assert_certified(X, alpha, result, **options):
    dense = result.precision.to_dense().numpy()
    assert np.array_equal(dense, dense.T)
    assert result.converged
    assert -1e-12 < excess(np.corrcoef(X.T), alpha, dense, **options) <= result.gap + 1e-13


@pytest.mark.parametrize("kind", TRUTHS)
@pytest.mark.parametrize("penalize_diagonal", [True, False])
def test_it_agrees_with_the_dense_engine(kind, penalize_diagonal, dtype):
    X, options = draw(kind, 400), {"penalize_diagonal": penalize_diagonal}
    with sparsely() as answers:
        results = (
            tg.sting(X, 0.25, dtype=dtype, **options),
            tg.solve(np.corrcoef(X.T), 0.25, dtype=dtype, **options),
        )
    tol = 1e-8 if dtype == torch.float64 else 1e-5
    assert len(answers) >= 2
    assert all(answer.gap <= tol for answer in answers)
    for result in results:
        assert_certified(X, 0.25, result, **options)


@pytest.mark.parametrize(
    ("name", "alpha"), [("colon", 0.87), ("arcene", 0.95), ("khan_srbct", 0.7)]
)
def test_real_data(name, alpha):
    X = cases.samples(f"{name}.npz")[:, :3000]
    X = X[:, X.std(0) > 0]
    with sparsely() as answers:
        result = tg.sting(X, alpha, tol=1e-7)
    assert all(answer.gap <= 1e-7 for answer in answers)
    assert max(answer.point.precision.shape[0] for answer in answers) > 50
    assert_certified(X, alpha, result)


@campaign
@given(
    kind=st.sampled_from(sorted(TRUTHS)),
    p=st.integers(30, 250),
    n=st.integers(20, 300),
    alpha=st.floats(0.15, 0.5),
    sweeps=st.integers(0, 8),
    drop=st.sampled_from([1e-6, 1e-3, 1e-2, 0.1]),
    free=st.booleans(),
)
def test_the_gap_is_never_below_the_excess(kind, p, n, alpha, sweeps, drop, free):
    S = np.corrcoef(draw(kind, p, n, seed=n).T)
    p, links = len(S), scipy.sparse.csr_array(abs(S - np.diag(S.diagonal())) > alpha)
    scale = np.full(p, (1 + alpha * (not free)) ** -0.5)
    data = lambda: torch.tensor(S)  # noqa: E731
    block = sparse.SparseBlock(data, False, np.arange(p), scale, alpha, lambda: links, 0, False)
    block.pose(Settings(tol=1e-12, max_iter=sweeps), 1, p, torch.float64)
    with sparsely(drop):
        found = sparse.solve_sparsely(block, None)
    precision = found.point.precision.toarray()
    assert np.array_equal(precision, precision.T)
    assert excess(S, alpha, precision, penalize_diagonal=not free) <= found.gap + 1e-13


def test_the_bound_is_finite_after_one_sweep_with_a_coarse_drop(monkeypatch):
    X = chained(200, 3000)
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "1e8")
    with sparsely(drop=0.02), pytest.warns(tg.ConvergenceWarning, match="Raise max_iter"):
        result = tg.sting(X, 0.4, max_iter=1)
    monkeypatch.delenv("TORCHGLASSO_MEMORY")
    assert (
        1e-8
        < excess(np.corrcoef(X.T), 0.4, result.precision.to_dense().numpy())
        < result.gap
        < 1e-2
    )


@pytest.mark.parametrize("shift", [-0.02, 0.02])
def test_the_factorisation_tells_definite_from_indefinite(shift):
    matrix = tg.datasets.planar(300, seed=0).numpy() * np.where(
        np.add.outer(*[np.arange(300)] * 2) % 3, 1, -1
    )
    matrix += (shift - np.linalg.eigvalsh(matrix)[0]) * np.eye(300)
    found = large.logdet(scipy.sparse.csr_array(matrix), 1e-7, 1e6)
    assert found == pytest.approx(
        np.linalg.slogdet(matrix)[1] if shift > 0 else np.nan, nan_ok=True
    )


def test_a_block_too_large_for_dense_storage_stays_usable(monkeypatch):
    X = chained(150, 6000, 0.8)
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "1e8")
    with Memory() as memory:
        result = tg.sting(X, 0.5)
        objective, scores = result.objective, result.log_prob(X[:2])
    assert memory.peak < 6000**2
    assert (int(result.blocks.max()), bool(result.converged)) == (0, True)
    matrix = result.to_scipy()
    logdet = np.log(
        scipy.sparse.linalg.splu(matrix.tocsc(), diag_pivot_thresh=0).U.diagonal()
    ).sum()
    assert float(objective) == pytest.approx(
        float(result._linear) - logdet, rel=0, abs=6000 * 1e-10
    )
    expected = (logdet - (X[:2] @ matrix * X[:2]).sum(1) - 6000 * np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(scores, expected, rtol=1e-9)
    with pytest.raises(MemoryError, match="to_scipy"):
        _ = result.covariance
    torch.save(result, file := io.BytesIO())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Validating sparse tensor")
        again = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert (again.objective, again.edges()) == (objective, result.edges())
    assert len(file.getvalue()) < 200 * 6000


def test_a_block_whose_covariances_do_not_decay_goes_dense_or_is_refused(monkeypatch):
    X = chained(200, 2100)
    monkeypatch.setattr(sparse, "_LONGEST_ROW", 8)
    with sparsely() as answers:
        assert tg.sting(X, 0.4).converged
        monkeypatch.setenv("TORCHGLASSO_MEMORY", "1e8")
        with pytest.raises(MemoryError, match=r"alpha=\S+ splits"):
            tg.sting(X, 0.4)
    assert set(answers) == {None}


@pytest.mark.parametrize(("kind", "tol"), [("planar", 0), ("chain", 1e-16)])
def test_a_tolerance_out_of_reach_ends_in_a_warning_and_an_answer(kind, tol, monkeypatch):
    X = draw(kind, 2100)
    monkeypatch.setenv("TORCHGLASSO_MEMORY", "3e7")
    with pytest.warns(tg.ConvergenceWarning):
        result = tg.sting(X, 0.35, tol=tol, dtype=torch.float32)
    assert result.gap < 1e-7
    assert result.n_iter < 200


def test_a_sparse_answer_has_the_dense_one_s_gradient():
    S = tg.correlation(draw("planar", 300)).requires_grad_()
    upstream = torch.randn(S.shape, dtype=S.dtype, generator=torch.Generator().manual_seed(0))
    with sparsely() as answers:
        found = torch.autograd.grad(tg.solve(S, 0.3).precision, S, upstream)
    assert answers
    expected = torch.autograd.grad(tg.solve(S, 0.3).precision, S, upstream)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def test_threads_and_slices_change_nothing(threads, monkeypatch):
    X, found = draw("planar", 500), []
    for count, columns_at_once in [(1, 2**14), (3, 70)]:
        threads(count)
        monkeypatch.setattr(sparse, "_SLICE", columns_at_once)
        with sparsely():
            found.append(tg.sting(X, 0.3).to_scipy())
    assert (found[0] != found[1]).nnz == 0


@pytest.mark.parametrize("engine", [sparsely, contextlib.nullcontext])
@pytest.mark.parametrize("most_links", [None, 1])
def test_a_grid_screens_once_and_a_start_saves_sweeps(engine, most_links, monkeypatch):
    X, grid, scans, scan = draw("planar", 250), [0.3, 0.5, 0.28], [], screen.Screen.scan
    monkeypatch.setattr(screen.Screen, "scan", lambda *both: scans.append(1) or scan(*both))
    if most_links:
        monkeypatch.setattr("torchglasso._sting.capacity.Capacity.most_links", lambda _: most_links)
    with engine():
        path = tg.sting(X, grid)
        assert (len(scans), path.alphas.tolist()) == (1, grid)
        cold = tg.sting(X, 0.3)
        assert most_links or tg.sting(X, 0.3, init=cold).n_iter < cold.n_iter
    for alpha, result in zip(grid, path, strict=True):
        assert result.precision.is_sparse
        assert_certified(X, alpha, result)
    with pytest.raises(ValueError, match="same variables"):
        tg.sting(X[:, 1:], 0.3, init=cold)


@pytest.mark.parametrize("n", [2, 7, 100, 1001])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_screen_in_bytes_misses_no_pair(n, standardize, monkeypatch):
    rng = np.random.default_rng(n)
    X = chained(n, 333) * rng.uniform(0.7, 1, 333)
    X[0, :40] *= 30 if standardize else 1  # These are clipped.
    X[:, 50], X[:, 51] = X[:, 49], -X[:, 49]
    monkeypatch.setattr(columns, "tile_width", lambda _: 37)
    monkeypatch.setattr(screen, "_NARROW_FROM", 0)
    monkeypatch.setattr(screen, "_STRIP", 3)
    data = columns.Columns(X, standardize, None, None)
    data.keep()
    S = np.triu(abs(np.corrcoef(X.T) if standardize else np.cov(X.T, bias=True)), 1) / data.unit
    for place, doubt in itertools.product([1, 30, 300, 3000], [1 / 32, 1]):
        monkeypatch.setattr(screen, "_MOST_IN_DOUBT", doubt)
        threshold = np.sort(S, axis=None)[-place] * (1 - 1e-12)
        scanner = screen.Screen(data, threshold, None, True, 10**6)
        list(scanner.scan(Team(alone=True)))
        ends, sizes = screen.Links.joined(scanner.found)
        found = np.zeros_like(S)
        found[tuple(ends)] = sizes
        assert (found >= S)[threshold < S].all()
        assert len(sizes) == np.count_nonzero(found) <= (threshold - 1e-3 < S).sum()
        assert scanner.n_covariances == 333 * 332 // 2
